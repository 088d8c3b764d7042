"""What each suite puts in force, as far as a controller may know it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from envs.definition.parameters import Parameter
from envs.definition.sensing import NOISE_CLIP, Sensing
from envs.definition.stress import Stress
from envs.utils import checks
from envs.utils.types import Array

SUITES = {
    "paper": "the published starts",
    "starts": "random starts",
    "noise": "random starts, and noise on the observed state",
    "delay": "random starts, and inputs that arrive 2 periods late",
    "slow": "random starts, and a period 5 times as long",
    "mismatch": "random starts, and a hidden gain on each input",
}
HARD_SUITES = {
    "parameters": "random starts, and true parameters anywhere in their ranges",
    "gusts": "random starts, and an unmeasured push",
    "jitter": "random starts, and inputs that arrive 0 to 3 periods late, or never",
    "sensors": "random starts, and a state that is estimated from a few noisy sensors",
    "rough": "random starts, with wrong parameters, gusts, jitter and sensors, each at half strength",
}
EVERY_SUITE = SUITES | HARD_SUITES
SUITE_GROUPS = {"all": tuple(SUITES), "hard": tuple(HARD_SUITES)}

MOST_LATE = 3  # periods: a loop closed over a busy wireless link
_LOSS = 0.05
_ROUGH = 0.5


@dataclass(frozen=True)
class Uncertainty:
    """What a controller may know of the disturbances in force: their bounds, never the draws."""

    delay: int = 0  # periods until an input arrives
    noise: float | Array = 0.0  # the largest error in an observed state: one number, or one per state
    gain: float = 0.0  # each input is scaled by a factor within 1 ± gain
    # (low, high) for each parameter that is not at its nominal value, in the order of `model.varied`
    parameters: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    gust: float | Array = 0.0  # the largest push on each state's rate
    jitter: int = 0  # the most periods by which an input is late
    loss: float = 0.0  # the chance that an input never arrives
    # The error to expect at most in each estimated state. It comes from a linearisation, and is no guarantee.
    estimate: float | Array = 0.0

    @property
    def random(self) -> bool:
        """Whether anything is in force that a controller cannot predict. A fixed delay is not."""
        bounds = (
            self.noise,
            self.gain,
            len(self.parameters),
            self.gust,
            self.jitter,
            self.loss,
            self.estimate,
        )
        return any(map(np.any, bounds))


def strength(suite: str, effect: str) -> float:
    """How much of the hard suite `effect` is in force in `suite`."""
    return 1.0 if suite == effect else _ROUGH if suite == "rough" else 0.0


def conditions(
    suite: str, dt: float, stress: Stress, varied: Mapping[str, Parameter], gust: Array, sensing: Sensing
) -> tuple[float, Uncertainty]:
    """The period and the uncertainty."""
    checks.choice("suite", suite, EVERY_SUITE)
    wrong, gusty, late, sensed = (
        strength(suite, name) for name in ("parameters", "gusts", "jitter", "sensors")
    )
    return dt * (5 if suite == "slow" else 1), Uncertainty(
        delay=2 if suite == "delay" else 0,
        noise=NOISE_CLIP * stress.noise_std if suite == "noise" else 0.0,
        gain=stress.gain_error * (1.0 if suite == "mismatch" else 0.0 if varied else wrong),
        parameters={name: parameter.narrowed(wrong) for name, parameter in varied.items() if wrong},
        gust=gusty * gust if gusty else 0.0,
        jitter=math.ceil(late * MOST_LATE),
        loss=late * _LOSS,
        estimate=sensing.error_bound(sensed, gusty * gust) if sensed else 0.0,
    )
