"""The range of each output, and the pace at which the task moves them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from envs.definition.probe import Mask, Probe, finite
from envs.definition.state_sizes import within
from envs.utils.types import Array

CROSSINGS = 5  # the gentlest pace crosses the outputs' range this often in an episode
_JUMP = 3.0  # a move of the reference this many times those before and after it is a jump, not a speed
OUTRUN = 4.0  # so is a speed this many times what the plant can follow
_LEVEL = 0.1  # of an output's value: its range if the task is to hold it there
_STILL = 1e-4  # of an output's value: a span below this is rounding, not a task
_ROUNDING = 1e-12  # the same, for an output whose value means nothing to the plant
_OFFSET = 3.0  # a level that asks for this many times the span is an offset, as in kelvin
_TINY = 0.05  # of the room or the drift: a range of 1 that is below this is in the wrong unit


class Outputs:
    """What the outputs span over the reference's `targets` and their values at the starts.

    One that spans less than a tenth of its value gets that tenth, but no more than about the room for it.
    The span stands if the value is an offset: if the span is between a ten-thousandth and a thirtieth of
    it, or the dynamics do not read the output's states. What time alone does to an output counts as a move
    of its reference. If all outputs are to stay at zero, the range is 1, unless their bounds or their first
    speeds show that 1 is in the wrong unit.
    """

    def __init__(
        self, targets: Array, at_starts: Array, angles: Sequence[int], unanchored: Mask, duration: float
    ) -> None:
        targets, at_starts, wrapped = targets.copy(), at_starts.copy(), list(angles)
        # An angle has no level, and goes the short way round.
        at_starts[:, wrapped] = (at_starts - targets[0] + np.pi)[:, wrapped] % (2 * np.pi) - np.pi
        targets[:, wrapped] = np.unwrap((targets - targets[0])[:, wrapped], axis=0)
        self._targets, self._duration = targets, duration
        values = np.vstack([targets, at_starts])
        self._span, level = np.ptp(values, axis=0), np.abs(values).max(axis=0)
        self._span[wrapped], level[wrapped] = np.minimum(self._span[wrapped], 2 * np.pi), 0.0
        self._span[unanchored & (self._span < _ROUNDING * level)] = 0.0
        moved = (self._span > _STILL * level) | (np.ptp(targets, axis=0) > _STILL**2 * level)
        offset = unanchored | (moved & (_LEVEL * level > _OFFSET * self._span))
        self.range = np.where(offset, self._span, np.maximum(self._span, _LEVEL * level))
        self._arbitrary = not self.range.any()
        self.range[self.range == 0] = self.range.max() or 1.0

    def fit(self, probe: Probe, room: Array, walled: Array) -> None:
        """Fit the ranges that the task does not set to the states' `room`, and the widths between walls."""
        C = probe.slopes(probe.home)[1]
        elsewhere = probe.slopes(probe.scattered(finite(room) / 4, 2)[0])[1]
        straight = np.isclose(elsewhere, C, atol=0).all(axis=1)

        def of_outputs(widths: Array) -> Array:
            return np.where(straight, (np.abs(C) * np.where(C != 0, widths, 0.0)).sum(axis=1), np.inf)

        if self._arbitrary:
            drift = np.abs(C @ finite(probe.rates(*probe.home)[0])) * self._duration / CROSSINGS
            hint = np.where(np.isfinite(of_outputs(walled)), of_outputs(walled) / 2, drift).max()
            self.range = np.where(self.range < _TINY * hint, hint, self.range)
        self.range = np.maximum(self._span, within(self.range, of_outputs(room)))

    @property
    def asked_pace(self) -> Array:
        """The top speed of each target, leaving out its jumps, in ranges per unit of time."""
        moves = np.abs(np.diff(self._targets, axis=0))
        around = np.pad(moves, ((1, 1), (0, 0)))
        moves[moves > _JUMP * np.maximum(around[:-2], around[2:])] = 0.0
        return moves.max(axis=0) * len(moves) / self._duration / self.range

    def pace(self, crossing_times: Array) -> float:
        """How often per unit of time the ranges are crossed; the plant needs `crossing_times` for it."""
        asked, possible = self.asked_pace, 1 / crossing_times
        followed = np.where(asked > OUTRUN * possible, possible, asked)
        return float(max(followed.max(), CROSSINGS / self._duration))
