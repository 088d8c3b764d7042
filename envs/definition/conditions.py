"""What a controller is told of the suite in force."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from envs.utils.types import Array


@dataclass(frozen=True)
class Uncertainty:
    """What a controller may know of the disturbances in force: their bounds, never the draws.

    docs/scenarios.md lists them.
    """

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
    model_error: float | Array = 0.0  # the largest error of the model in each state's rate

    @property
    def random(self) -> bool:
        """Whether anything is in force that a controller cannot predict. A fixed delay is not."""
        bounds = (self.noise, self.gain, len(self.parameters), self.gust, self.jitter, self.estimate)
        return any(map(np.any, bounds))
