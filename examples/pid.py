"""A PID controller for plants with one force per output, such as `mechanical` and the pendulum.

python -m benchmark run -s mechanical -c examples/pid.py:PID -c "examples/pid.py:PID[kp=80]+shield"
"""

import numpy as np
from numpy.typing import NDArray

from controllers import Controller, Range, Unsupported
from envs import Scenario


class PID(Controller):
    def __init__(self, scenario: Scenario, kp: float = 60.0, ki: float = 5.0, kd: float = 12.0) -> None:
        if scenario.nu != scenario.ny:
            raise Unsupported(
                f"PID pairs each output with an input, but there are {scenario.ny} and {scenario.nu}"
            )
        self.scenario, self.kp, self.ki, self.kd = scenario, kp, ki, kd
        self.reset()

    def reset(self, seed: int | None = None) -> None:
        self.integral = np.zeros(self.scenario.ny)
        self.previous: NDArray[np.float64] | None = None

    def act(self, obs: NDArray[np.float64]) -> NDArray[np.float64]:
        scenario = self.scenario
        error = scenario.model.error(*scenario.split(obs))
        rate = 0.0 if self.previous is None else (error - self.previous) / scenario.dt
        self.previous = error
        u = -(self.kp * error + self.ki * self.integral + self.kd * rate)
        unsaturated = (scenario.u_min < u) & (u < scenario.u_max)  # no wind-up
        self.integral += unsaturated * error * scenario.dt
        return u

    @classmethod
    def search_space(cls, scenario: Scenario) -> dict[str, Range]:
        return {
            "kp": Range(1, 1000, log=True),
            "ki": Range(0.1, 100, log=True),
            "kd": Range(0.01, 100, log=True),
        }
