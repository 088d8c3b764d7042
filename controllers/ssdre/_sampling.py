"""How high an error weight the period allows. The method itself works in continuous time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from controllers.riccati.schur import RiccatiError, solve_cold
from controllers.ssdre._frozen import FrozenModel
from controllers.ssdre._rate_limits import slow_inputs
from envs.utils.types import Array

_GAIN_MARGIN = 2.0  # an integrator is then dead-beat
_STRIDE, _STRIDES, _BISECTIONS = 64.0, 8, 5


def most_weight(frozen: FrozenModel, gamma: float) -> float:
    """The largest Q = q·I that leaves the sampled loop its gain margin, at the start and the target."""
    analyses, scales, scenario = frozen.analyses, frozen.plant.scales, frozen.plant.scenario
    period = scenario.dt * (1 + 2 * scenario.uncertainty.delay)
    slow, loops = slow_inputs(scenario), []
    for x in (scenario.x0, analyses.target.points[0][0]):
        A, B, H = (np.nan_to_num(analyses.at_first_step(m, x)) for m in (frozen.A, frozen.g, frozen.H))
        A, B = A * scales.state / scales.state[:, None], B * scales.input / scales.state[:, None]
        # As in `with_input_states`, with each quantity in units of its size.
        A = np.block([[A, B[:, slow]], [np.zeros((len(slow), len(A) + len(slow)))]])
        B[:, slow] = 0
        B = np.vstack([B, np.eye(scenario.nu)[slow] * (scenario.du_max / scales.input)[slow, None]])
        H = np.pad(H * scales.state, ((0, 0), (0, len(slow))))
        loops.append(_SampledLoop(A - gamma * np.eye(len(A)), B, H, period))
    guess = 1 / float(scales.output @ scales.output)
    return _largest(lambda weight: all(loop.has_margin(weight) for loop in loops), guess)


def _largest(fits: Callable[[float], bool], guess: float) -> float:
    """The edge between the values that fit and those above, on a log scale. `guess` if none fits."""
    rising = fits(guess)
    stride, value = _STRIDE if rising else 1 / _STRIDE, guess
    for _ in range(_STRIDES):
        if fits(value * stride) != rising:
            break
        value *= stride
    else:
        return value if rising else guess
    low, high = sorted((value, value * stride))
    for _ in range(_BISECTIONS):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low


class _SampledLoop:
    def __init__(self, A: Array, B: Array, H: Array, period: float) -> None:
        self._A, self._B, self._Q = A, B, H.T @ H
        held = linalg.expm(period * np.block([[A, B], [np.zeros((B.shape[1], sum(B.shape)))]]))
        self._free, self._forced = np.split(held[: len(A)], [len(A)], axis=1)

    def has_margin(self, weight: float) -> bool:
        try:
            gain = self._B.T @ solve_cold(self._A, self._B, weight * self._Q, np.eye(self._B.shape[1]))
        except RiccatiError:
            return False
        return bool(np.abs(np.linalg.eigvals(self._free - _GAIN_MARGIN * self._forced @ gain)).max() < 1)
