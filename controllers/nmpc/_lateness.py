"""What NMPC makes of skipped samples: the lateness to expect, and the course of the command that holds."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import casadi as ca

from controllers.plant.analysis import Plant
from controllers.plant.prediction import Stepping, joint_rate
from envs.symbolic.native import Compiled
from envs.utils.types import Array

_MEMORY = 50  # steps: the long ones come in bursts, as constraints are met
_LEAST_FEARED = 1  # period: where one step was late, the next that meets a constraint is likely to be
_FIRST_STEP = 10  # it solves from nothing, which takes about this many times as long as a later one


class Pace(NamedTuple):
    """What a step expects of its own timing, in periods."""

    late: int = 0  # until its input is sent
    hold: int = 1  # how long that input may then be held
    spread: int = 0  # by how much either may be wrong


PROMPT = Pace()


class Lateness:
    """How late the last steps were."""

    def __init__(self) -> None:
        self._recent: deque[int] = deque(maxlen=_MEMORY)
        self._first, self._met = True, False

    def record(self, periods: int) -> Pace:
        """Note the last step's lateness, and say what the next should expect."""
        if self._first:
            self._first, periods = False, math.ceil(periods / _FIRST_STEP)
        self._recent.append(periods)
        if not (periods or self._met):
            return PROMPT
        self._met = True
        ordered = sorted(self._recent)
        usual, longest = ordered[len(ordered) // 2], max(ordered[-1], _LEAST_FEARED)
        # An input that is held longer than was planned overshoots, where one cut short is merely gentle.
        return Pace(usual, longest + 1, longest - ordered[0])


class Holding:
    """The actuator and the plant while one command holds."""

    def __init__(self, plant: Plant) -> None:
        self._scenario = scenario = plant.scenario
        u = ca.SX.sym("held", scenario.nu)
        after = Stepping.over(plant, scenario.dt).states(joint_rate(plant, u), plant.obs, scenario.dt)[-1]
        self._period = Compiled({"obs": plant.obs, "held": u}, {"after": after})

    def after(self, obs: Array, command: Array, actuator: Array, periods: int) -> tuple[Array, Array]:
        """The observation and the actuator's position after `periods` of `command`."""
        scenario = self._scenario
        for _ in range(periods):
            actuator = scenario.limit_input(command, actuator) if scenario.rate_limited else command
            obs = self._period(obs, actuator)[0]
        return obs, actuator
