"""The tutorial's plant and controller, and a metric, for study.toml."""

from controllers import Controller
from envs import Parameter, Scenario, references

cart = Scenario(
    name="cart",
    states=["position [m]", "speed [m/s]"],
    inputs=["force [N]"],
    outputs=["position [m]"],
    parameters={"mass": Parameter(1.0, low=0.8, high=1.3)},
    dynamics=lambda x, u, p: [x[1], (u[0] - 0.5 * x[1]) / p["mass"]],
    output=lambda x: [x[0]],
    reference=references.steps([0, 3], [[1.0], [0.0]]),
    constraints={"wall": lambda x: 1.1 - x[0]},
    x0=[0, 0],
    u_min=[-10],
    u_max=[10],
    duration=6.0,
    dt=0.02,
)


class PD(Controller):
    def __init__(self, scenario, kp=40.0):
        self.scenario, self.kp = scenario, kp

    def act(self, obs):
        x, v = self.scenario.split(obs)
        return -self.kp * self.scenario.model.error(x, v) - 8 * x[1]


def peak_speed(frame):
    return frame.speed.abs().max()
