"""What the dynamics never change, whatever the inputs: a state's sign, a total, a quaternion's norm."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from envs.definition.labels import Label
from envs.definition.probe import Mask, Probe
from envs.utils.types import Array

_SAMPLES = 200
_MOST_PAIRED = 24  # states. With more, only their squares are tried, and not their products
_CONSERVED = 1e-10  # a singular value below this share of the largest is zero
_PROJECTIONS, _ON_IT = 30, 1e-11
_UNIT_LENGTHS, _TYPED = (2, 3, 4), 1e-2  # entries of a unit vector, and how exactly a start gives its norm
_PLACES = ("m", "km", "cm", "mm", "rad", "deg")


class Invariants:
    """They are found from the rates at sampled states, inputs and times around the first start."""

    def __init__(self, probe: Probe, size: Array, labels: Sequence[Label]) -> None:
        self._probe, self._size, self._x0 = probe, size, probe.home.x
        self._rng = np.random.default_rng(0)
        acts = probe.slopes(probe.scattered(size / 2, 2)[0])[0].any(axis=0)
        # A vehicle that cannot reverse may still start further back.
        places = np.array([label.unit in _PLACES for label in labels]) & ~acts
        self._amounts = self._never_negative((self._x0 >= 0) & ~places)
        moving = np.flatnonzero(np.nan_to_num(self._rates(self._around(_SAMPLES))).any(axis=0))
        self._moving, count = moving, len(moving)
        self._pairs = np.triu_indices(count) if count <= _MOST_PAIRED else np.diag_indices(count)
        self._conserved = np.vstack([self._conserved_sums(), *self._unit_norms()])

    def restore(self, x: Array) -> Array | None:
        """`x` itself if the plant can be there; else a state near it that it can have, if one is found."""
        for _ in range(_PROJECTIONS):
            x = np.where(self._amounts & (x < 0), -x, x)
            z = ((x - self._x0) / self._size)[self._moving]
            drift = self._conserved @ np.concatenate([z, z[self._pairs[0]] * z[self._pairs[1]]])
            if np.abs(drift).max(initial=0.0) < _ON_IT:
                return x
            slopes = self._conserved @ self._term_rates(np.tile(z, (len(z), 1)), np.eye(len(z))).T
            x[self._moving] -= self._size[self._moving] * np.linalg.lstsq(slopes, drift, rcond=1e-8)[0]
        return None

    def _around(self, count: int) -> Array:
        return np.asarray(self._x0 + self._size * self._rng.uniform(-1, 1, (count, len(self._x0))))

    def _rates(self, x: Array) -> Array:
        """Under inputs of which half are at a limit, at any time."""
        (low, high), times = self._probe.limits, self._probe.times
        u = low + (high - low) * self._rng.uniform(-0.5, 1.5, (len(x), len(low))).clip(0, 1)
        return self._probe.rates(x, u, times[self._rng.integers(len(times), size=len(x))])

    def _never_negative(self, amounts: Mask) -> Mask:
        """The most states of `amounts` that cannot fall through zero while none of them is below it."""
        fed = self._x0 > 0
        while True:
            kept = amounts.copy()
            for i in np.flatnonzero(amounts):
                x = self._around(_SAMPLES)
                x = np.where(amounts, np.abs(x) * (self._rng.random(x.shape) < 0.7), x)
                x[:, i] = 0.0
                rates = self._rates(x)[:, i]
                kept[i] = not (rates < 0).any()
                fed[i] |= (rates > 0).any()
            if (kept == amounts).all():
                return np.asarray(amounts & fed)  # a state that only rests at zero has no side
            amounts = kept

    def _term_rates(self, z: Array, rates: Array) -> Array:
        """Of each state, and then of each product of two."""
        i, j = self._pairs
        return np.hstack([rates, z[:, i] * rates[:, j] + z[:, j] * rates[:, i]])

    def _conserved_sums(self) -> Array:
        """Rows of weights, for the sums of those terms whose rate is zero everywhere."""
        count = len(self._moving) + len(self._pairs[0])
        x = self._around(_SAMPLES + 4 * count)
        z, rates = ((values / self._size)[:, self._moving] for values in (x - self._x0, self._rates(x)))
        terms = self._term_rates(z, rates)
        terms = terms[np.isfinite(terms).all(axis=1) & terms.any(axis=1)]
        if not 0 < count < len(terms):
            return np.zeros((0, count))
        # Else a rate that is huge at a few samples, or for one state, would drown the others.
        terms /= np.linalg.norm(terms, axis=1, keepdims=True)
        norms = np.maximum(np.linalg.norm(terms, axis=0), np.finfo(float).tiny)
        _, weights, sums = np.linalg.svd(terms / norms, full_matrices=False)
        sums = sums[weights < _CONSERVED * weights[0]] / norms
        return np.asarray(sums / np.linalg.norm(sums, axis=1, keepdims=True))

    def _unit_norms(self) -> Iterator[Array]:
        """The same for neighbouring states whose norm is kept only where it is 1, as by a restoring term."""
        x0, size, (i, j) = self._x0[self._moving], self._size[self._moving], self._pairs
        for first, length in itertools.product(range(len(x0)), _UNIT_LENGTHS):
            member = np.isin(np.arange(len(x0)), range(first, first + length))
            if member.sum() < length or abs(np.linalg.norm(x0[member]) - 1) > _TYPED:
                continue
            x, states = self._around(_SAMPLES), self._moving[member]
            x[:, states] /= np.linalg.norm(x[:, states], axis=1, keepdims=True)
            rates = self._rates(x)[:, states]
            if np.abs((x[:, states] * rates).sum(axis=1)).max() < _CONSERVED * np.abs(rates).max():
                yield np.concatenate([2 * member * x0 * size, (i == j) * member[i] * size[i] ** 2])
