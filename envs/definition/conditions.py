"""What each suite puts in force, as far as a controller may know it."""

from __future__ import annotations

from dataclasses import dataclass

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
NOISE_CLIP = 3.0  # standard deviations, so that the noise has a bound to declare


@dataclass(frozen=True)
class Uncertainty:
    """What a controller may know of the disturbances in force: their bounds, never the draws."""

    delay: int = 0  # periods until an input arrives
    noise: float | Array = 0.0  # the largest error in an observed state: one number, or one per state
    gain: float = 0.0  # each input is scaled by a factor within 1 ± gain


def conditions(suite: str, dt: float, stress: Stress) -> tuple[float, Uncertainty]:
    """The period and the uncertainty."""
    checks.choice("suite", suite, SUITES)
    return dt * (5 if suite == "slow" else 1), Uncertainty(
        delay=2 if suite == "delay" else 0,
        noise=NOISE_CLIP * stress.noise_std if suite == "noise" else 0.0,
        gain=stress.gain_error if suite == "mismatch" else 0.0,
    )
