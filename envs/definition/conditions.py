"""What a controller is told of the suite in force."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from envs.utils.types import Array


@dataclass(frozen=True)
class Uncertainty:
    """What a controller may know of the disturbances in force: their bounds, never the draws.

    - `delay`: the periods by which every input is late, with the `dead_time` rounded up.
    - `noise`: the largest error in an observed state, 3σ: one number, or one per state.
    - `gain`: each input is scaled by a factor within 1 ± this.
    - `parameters`: `(low, high)` for each that is not at its nominal value, in the order of `model.varied`.
    - `gust`: the largest push on each state's rate.
    - `jitter`, `loss`: the most periods by which an input is late, and the chance that it never arrives.
    - `estimate`: the error to expect at most in each estimated state: 3σ, plus the bias from a steady gust.
      It comes from a linearisation at the start, leaves out wrong parameters and late inputs, and is no
      guarantee.
    - `model_error`: the scenario's own bound on the model's error in each state's rate, in every suite.
    """

    delay: int = 0
    noise: float | Array = 0.0
    gain: float = 0.0
    parameters: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    gust: float | Array = 0.0
    jitter: int = 0
    loss: float = 0.0
    estimate: float | Array = 0.0
    model_error: float | Array = 0.0

    @property
    def random(self) -> bool:
        """Whether anything is in force that a controller cannot predict. A fixed delay is not."""
        bounds = (self.noise, self.gain, len(self.parameters), self.gust, self.jitter, self.estimate)
        return any(map(np.any, bounds))
