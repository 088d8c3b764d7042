"""Whether a start is doomed: whether some constraint will be broken whatever the inputs do."""

from __future__ import annotations

import numpy as np

from envs.definition.probe import Mask, Probe, finite
from envs.utils.types import Array

_TIMES = 48  # evenly spaced on a log scale: a doomed start shows it early
_GROWTH = 4.0  # time constants of the fastest unstable mode, after which a linear model says nothing
_STRENGTHS = (0.8, 1.0)  # of the inputs. A start that needs all they have leaves a controller no chance


class Escape:
    """For each margin and each time, the inputs that do most for it, on the plant linearised at its start.

    A start that fails is doomed, or nearly. One that passes may still be, if margins need opposite inputs.
    A margin and time at which the published start fails too is left out: the linear model may be wrong there.
    """

    def __init__(
        self, probe: Probe, size: Array, path: Array, timing: tuple[float, float], rates: tuple[Array, Array]
    ) -> None:
        """`timing` is the period and the duration; `rates` is the first input and its largest rate."""
        from scipy.linalg import expm

        self._probe, (dt, duration), home = probe, timing, probe.home
        A, nx = probe.slopes(home)[0], len(size)
        A = A * size / size[:, None]
        growth = np.linalg.eigvals(A).real.max()
        horizon = duration / max(1.0, growth * duration / _GROWTH)
        times = np.geomspace(min(dt, horizon) / 2, horizon, _TIMES)
        self._references = path[np.rint(times / duration * (len(path) - 1)).astype(int)]

        sources = np.hstack([probe.pushes(home), finite(probe.rates(*home)).T]) / size[:, None]
        generator = np.zeros((nx + sources.shape[1],) * 2)
        generator[:nx] = np.hstack([A, sources])
        flows = finite(expm(generator * times[:, None, None]))[:, :nx] * size[:, None]
        self._flows, self._drifts = flows[:, :, :nx] / size, flows[:, :, -1]
        # What a full input does if it is held from one of the times before to the next.
        self._pulses = np.diff(flows[:, :, nx:-1], axis=0, prepend=0.0)

        # The inputs, scaled to ±1, that are open at [time k, pulse l], which acts times[l] before times[k].
        half = (probe.limits[1] - probe.limits[0]) / 2
        elapsed = np.maximum(times[:, None] - times, 0.0) + dt
        first, change = (rates[0] - home.u) / half, elapsed[:, :, None] * rates[1] / half
        past = np.tri(_TIMES)[:, :, None]
        self._open = past * np.maximum(first - change, -1), past * np.minimum(first + change, 1)

        self._strength = np.zeros((_TIMES, len(probe.margin_uses)))
        for strength in _STRENGTHS:
            untried = self._strength == 0
            self._strength[untried & ~self._lost(home.x, strength * untried)] = strength

    @property
    def hopeless(self) -> Mask:
        """The margins that cannot be kept from the published start, going by the linear model."""
        return np.asarray((self._strength == 0).any(axis=0))

    def possible(self, x: Array) -> bool:
        return not self._lost(x, self._strength).any()

    def _lost(self, x: Array, strength: Array) -> Mask:
        """At which times which margins cannot be kept positive, of those that have a `strength`."""
        probe = self._probe
        coasting = probe.home.x + self._flows @ (x - probe.home.x) + self._drifts
        margins = probe.margins(coasting, self._references)
        lost = (margins <= 0) & (strength > 0)
        if not lost.any():
            return lost
        when, which = np.nonzero(lost)
        slopes = probe.margin_slopes(coasting, self._references)[when, which]
        helps = np.einsum("pi,lij->plj", slopes, self._pulses) > 0
        inputs = np.where(helps, self._open[1][when], self._open[0][when]) * strength[lost][:, None, None]
        push = np.einsum("plj,lij->pi", inputs, self._pulses)
        pushed = probe.margins(coasting[when] + push, self._references[when])[np.arange(len(when)), which]
        # The tangent says too little at a round obstacle, and the push itself overshoots a corridor.
        lost[when, which] = np.fmax(pushed, margins[lost] + (slopes * push).sum(axis=1)) <= 0
        return lost
