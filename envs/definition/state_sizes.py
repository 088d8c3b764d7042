"""The size of each state: what it takes to move the outputs over their range at the task's pace."""

from __future__ import annotations

import numpy as np

from envs.definition.probe import Point, Probe, finite
from envs.utils.types import Array

SLACK = 2.0  # a size may be this many times the room for it: a reference often asks for more than is allowed
_MISLEADING = 4.0  # a slope is dismissed if a move of that size does this many times more, or less
_OUTWEIGHED = 100.0  # the pace is dismissed if the plant's own forces are this many times larger
_WEAK = 20.0  # a slope is dismissed if it asks for a state this many times larger than another slope does
_LADDER = 2.0 ** np.arange(-24, 6, 0.25)
_POINTS = 4


class Walk:
    """Walk back from the outputs: a state is as large as it must be to move the one before it at `pace`.

    `reach` and `room` are the widths that each state can span, by the inputs alone and within its constraints
    too. The slopes at the start decide, except where:

    - a move of that size does far more or less than the slope says. The size is then the least move that
      really does it, or that does half of what any move can;
    - the state has no effect at the start, or far less than later. Points around the start decide;
    - it acts only weakly, as through a light damper. Its stronger effect on a neighbouring state decides;
    - the plant's own forces are far more than the pace needs. The size is what it takes to balance them;
    - it moves no output. The size is how far it goes at the pace, at most to its nearest constraint.
    """

    def __init__(self, probe: Probe, output: Array, pace: float, reach: Array, room: Array) -> None:
        self._probe, self._output, self._pace, self._reach, self._room = probe, output, pace, reach, room
        self._A, C = probe.slopes(probe.home)
        self.measured = np.asarray(C.any(axis=0))
        self.size = np.full(len(room), np.inf)
        while np.isinf(self.size).any():
            found = self._next_sizes(probe.home)
            # An epidemic's susceptibles hardly act while the infected are still few.
            if np.isfinite(self.size).any() and not probe.linear:
                sides = [probe.home.x + side * finite(self.size) for side in (-0.5, 0.5)]
                later = np.max([self._next_sizes(probe.home._replace(x=x)) for x in sides], axis=0)
                found = np.where(np.isfinite(found) & (found > _WEAK * later), later, found)
            if np.isinf(found).all():
                # A heading does nothing while the robot stands still.
                points = probe.scattered(self.with_the_rest() / 2, _POINTS)
                found = np.min([self._next_sizes(point) for point in points], axis=0)
            if np.isinf(found).all():
                break
            self.size = np.where(np.isfinite(found), within(found, room), self.size)

    def with_the_rest(self) -> Array:
        """The sizes, where a state that moves no output is as large as the others make it at the pace."""
        probe, home = self._probe, self._probe.home
        drift = finite(np.abs(probe.rates(home.x, home.u, probe.times))).max(axis=0)
        own = drift + np.abs(probe.pushes(home)).sum(axis=1)
        decay = np.maximum(-np.diag(self._A), self._pace)
        size = finite(self.size)
        while not size.all():
            driven = within((own + np.abs(self._A) @ size) / decay, self._room)
            if not driven[size == 0].any():
                break
            size = np.where(size == 0, driven, size)
        return size

    def _next_sizes(self, point: Point) -> Array:
        """The sizes of the states that act at `point` on an output or a sized state; else infinity."""
        A, C = self._probe.slopes(point)
        paced = self._pace * self.size
        opposed = (np.abs(A) * finite(self.size)).max(axis=1)
        needs = np.concatenate([self._output, np.where(opposed > _OUTWEIGHED * paced, opposed, paced)])
        with np.errstate(divide="ignore", over="ignore"):
            asked = needs[:, None] / np.abs(np.vstack([C, A]))
        asked[:, np.isfinite(self.size)] = np.inf
        found, source = asked.min(axis=0), asked.argmin(axis=0)
        new = np.flatnonzero(np.isfinite(found))
        for j in new:
            found[j] = self._by_real_effect(point, int(j), found[j], needs)
        for j in new:
            # A weak damper beside a spring says little about the velocity; the position says more.
            for i in new[(source[new] == source[j]) & (A[new, j] != 0) & (new != j)]:
                rate = max(self._pace, abs(A[i, i]), np.sqrt(abs(A[i, j] * A[j, i])))
                if found[j] * abs(A[i, j]) > _WEAK * rate * found[i]:
                    found[j] = rate * found[i] / abs(A[i, j])
        return found

    def _by_real_effect(self, point: Point, j: int, by_slope: float, needs: Array) -> float:
        """The slope's answer if it holds. Else the least move that does what is needed, or all it can."""
        if 1 / _MISLEADING < self._effects(point, j, np.array([by_slope]), needs)[0] < _MISLEADING:
            return by_slope
        anchors = [by_slope, self._reach[j]] if 0 < self._reach[j] < np.inf else [by_slope]
        moves = np.unique(np.outer(anchors, _LADDER))
        effects = self._effects(point, j, moves, needs)
        if not effects.any():
            return by_slope
        enough = min(1.0, effects.max() / 2)
        k = max(1, int(np.argmax(effects >= enough)))
        return float(np.interp(enough, effects[k - 1 : k + 1], moves[k - 1 : k + 1]))

    def _effects(self, point: Point, j: int, moves: Array, needs: Array) -> Array:
        """What each move of state `j` does in its better direction, as a fraction of what is needed."""
        states = np.tile(point.x, (2 * len(moves) + 1, 1))
        states[1:, j] += np.concatenate([moves, -moves])
        outputs, rates = (
            self._probe.output_changes(states, point.v),
            self._probe.rates(states, point.u, point.v),
        )
        with np.errstate(invalid="ignore", over="ignore"):
            changes = finite(np.abs(np.hstack([outputs, rates - rates[0]])[1:]) / needs)
        return changes.max(axis=1).reshape(2, -1).max(axis=0)


def within(size: Array, room: Array) -> Array:
    """Each size, or the room for it if that is much smaller. A room of zero says nothing."""
    return np.where((size > SLACK * room) & (room > 0), room, size)
