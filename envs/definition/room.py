"""How far each state can range: as far as the inputs take it, and no further than its constraints allow."""

from __future__ import annotations

import numpy as np

from envs.definition.probe import Mask, Point, Probe, finite
from envs.utils.types import Array

_DOUBLINGS = 40  # from a first step of 1e-12 of the episode, which no plant is too stiff for
_HUGE = 1e60  # an unstable mode stops growing here, so that it cannot turn the zeros beside it into NaN
# Distances at which to look for a wall, relative to a guess that may be far out either way.
_LADDER = 16.0 ** np.arange(-15, 16)
_REFINEMENTS, _PARTS = 4, 16
_WALL_TIMES = 10


class Reach:
    """An upper estimate of the width that the states and the outputs can span, as time goes on.

    It is the largest over the plant linearised at each point. For one linear plant and each span of time
    from t to 2t, ∫|exp(As)B| ds ≤ √(t ∫|exp(As)B|² ds), and the Gramians on the right come by doubling.
    """

    def __init__(self, probe: Probe, duration: float) -> None:
        self._probe = probe
        self.times = duration * 2.0 ** np.arange(1 - _DOUBLINGS, 1)
        self.state: Array = np.zeros(len(probe.home.x))
        self.output: Array = np.zeros((_DOUBLINGS, 1))  # one row for each of `times`
        self.add(probe.home)

    def add(self, point: Point) -> None:
        """Widen the estimate by the plant linearised at `point`."""
        probe = self._probe
        A, C = probe.slopes(point)
        drifts = finite(probe.rates(point.x, probe.home.u, probe.times) + A @ (probe.home.x - point.x))
        B = np.hstack([probe.pushes(point), np.diag(np.ptp(drifts, axis=0) / 2)])
        widths = self._widths(A, B, C, (drifts.max(axis=0) + drifts.min(axis=0)) / 2)
        widths[widths > np.sqrt(_HUGE)] = np.inf
        self.state = np.maximum(self.state, widths[-1, : len(A)])
        self.output = np.maximum(self.output, widths[:, len(A) :])

    def _widths(self, A: Array, B: Array, C: Array, drift: Array) -> Array:
        identity = np.eye(len(A))
        seen = np.vstack([identity, C])
        sources = (np.abs(seen) @ spread_through(A != 0, B != 0) > 0).sum(axis=1)
        h = self.times[0] / 2
        # E is exp(Ah) − I, which keeps the slow modes from being rounded away.
        E, gramian, drifted = A * h, B @ B.T * h, drift * h
        spread, furthest, widths = np.zeros(len(seen)), np.zeros(len(seen)), []
        for t in self.times:
            flow = identity + E
            later = (flow @ gramian @ flow.T).clip(-(_HUGE**2), _HUGE**2)
            squares = np.concatenate([np.diag(later), ((C @ later) * C).sum(axis=1)])
            spread = spread + np.sqrt(sources * t / 2 * np.abs(squares))
            gramian, drifted = gramian + later, (drifted + flow @ drifted).clip(-_HUGE, _HUGE)
            E = (2 * E + E @ E).clip(-_HUGE, _HUGE)
            furthest = np.maximum(furthest, np.abs(seen @ drifted))
            widths.append(spread + np.maximum(spread, furthest))
        return np.array(widths)

    def crossing_times(self, widths: Array) -> Array:
        """The time that each output needs to move by its width, or infinity if it never does."""
        found = np.full(len(widths), np.inf)
        for i, width in enumerate(widths):
            moved = np.log(np.clip(self.output[:, i] / (2 * width), 1 / _HUGE, _HUGE))
            found[i] = np.exp(np.interp(0.0, moved, np.log(self.times), right=np.inf))
        return found


def spread_through(couplings: Mask, sources: Mask) -> Mask:
    """Which states each source reaches, from which it acts on directly and which states act on which."""
    links = np.eye(len(couplings)) + couplings
    for _ in range(len(links).bit_length()):  # each squaring doubles the length of the paths
        links = np.minimum(links @ links, 1.0)
    return links @ sources > 0


def walls(probe: Probe, guess: Array, which: Mask) -> Array:
    """How far each state can go from the start, down and up, before the margins `which` shut it out for good.

    An obstacle that has safe ground behind it is no wall, and a wall that moves counts at its furthest.
    """
    found = np.full((2, len(guess)), np.inf)
    for j in np.flatnonzero(probe.margin_uses[which, :-1].any(axis=0)):
        mine = which & probe.margin_uses[:, j]
        for side, sign in enumerate((-1, 1)):
            found[side, j] = _wall(probe, sign * np.eye(len(guess))[j], guess[j], mine)
    return found


def _wall(probe: Probe, direction: Array, guess: float, which: Mask) -> float:
    timed = probe.margin_uses[which, -1].any()
    times = probe.times[:: max(1, len(probe.times) // _WALL_TIMES)] if timed else probe.times[:1]
    distances = np.append(0.0, guess * _LADDER)
    for _ in range(_REFINEMENTS + 1):
        states = probe.home.x + np.outer(distances, direction)
        margins = probe.margins(np.tile(states, (len(times), 1)), np.repeat(times, len(states), axis=0))
        inside = np.asarray((margins[:, which] > 0).all(axis=1))
        safe = np.asarray(inside.reshape(len(times), -1).any(axis=0))
        if safe[-1]:
            return np.inf
        last = np.flatnonzero(safe).max(initial=0)
        distances = np.linspace(distances[last], distances[last + 1], _PARTS + 1)
    return float(distances[-1])
