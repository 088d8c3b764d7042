"""What a search is after, and the quadratic program that pursues it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from controllers._jit import jit
from controllers._projection import UNBOUNDED, project
from controllers.shield._certifier import WINDOW, Verdict
from envs.utils.types import Array

_AIM = 0.1  # of the backoff, beyond what is required
_PLAN_AIM, _PLAN_ROWS = 2.0, 20  # a plan aims further over about so many rows, so that it lasts a while
_SOFTNESS = 0.03  # of the required margin: to miss it by this much is as bad as to change an input by half
_LEAST_SOFTNESS = 2e-3  # of what the inputs can do to a margin, or the program is ill conditioned
_MOST_SLACKS = 24
_OFFSET_WEIGHT = 1e-5  # per row, against 1 for the input that is applied now
_SNAP = 1e-6  # of an input's half range
_STEEPEST = 1e5  # a steeper slope comes from a jump


class Goal(NamedTuple):
    """An input between `low` and `high` that keeps the margins, near to `wanted` in the `metric`."""

    wanted: Array
    metric: Array
    low: Array
    high: Array
    required: float  # a typical required margin
    backoff: float

    def distance(self, u: Array) -> float:
        """Squared."""
        change = u - self.wanted
        return float(change.dot(self.metric).dot(change))

    def rank(self, verdict: Verdict) -> tuple[bool, bool, float]:
        """Less is better."""
        penalty = 0.0 if verdict.suffices else verdict.shortfall / (_SOFTNESS * self.required) ** 2
        return not verdict.suffices, not verdict.safe, self.distance(verdict.u) + penalty

    def solve(self, needs: Array, slopes: Array, inputs: Array, lengths: Array | None = None) -> Array:
        """The inputs that meet `needs` to first order, or as nearly as is worth it.

        `inputs` are the candidate, and in a plan the mean input of each later block of `lengths` rows.
        """
        nu, count = len(self.wanted), inputs.size
        weights = np.zeros(count) if lengths is None else _OFFSET_WEIGHT * np.repeat(lengths, nu)
        aims = np.array([_AIM, _PLAN_AIM * (lengths is not None)]) * self.backoff
        *program, low, high = _program(
            needs, slopes, inputs.ravel(), weights, self.wanted, self.metric, self.low, self.high, aims,
            _SOFTNESS * self.required,
        )  # fmt: skip
        found = project(*program, (low, high))
        if found is None:
            return inputs
        return np.minimum(np.maximum(found[:count], low[:count]), high[:count]).reshape(-1, nu)

    def snapped(self, u: Array, within: float = _SNAP) -> Array:
        """An input very near to the wanted one is that."""
        return self.wanted if self.distance(u) < within**2 else u.copy()


@jit("(f8[:, ::1], f8[:, :, ::1], f8[::1], f8[::1], f8[::1], f8[:, ::1], f8[::1], f8[::1], f8[::1], f8)")
def _program(
    needs: Array, slopes: Array, inputs: Array, weights: Array, wanted: Array, metric: Array, low: Array,
    high: Array, aims: Array, softness: float,
) -> tuple[Array, Array, Array, Array, Array, Array]:  # fmt: skip
    """The arguments of `project`. Each margin enters once for each window, and has a slack if it is short."""
    count, nu, length = len(inputs), len(wanted), min(len(needs), len(slopes))
    size, most = count + _MOST_SLACKS, min(length, WINDOW * 12) * needs.shape[1]
    rows, lower = np.zeros((most, size)), np.zeros(most)
    used = first = 0
    size = count
    while first < length:
        end = min(first + 1 + first // WINDOW, length)
        for i in range(needs.shape[1]):
            k = first
            for other in range(first + 1, end):
                k = other if needs[other, i] > needs[k, i] else k
            need = needs[k, i] + aims[0] + aims[1] * k / (k + _PLAN_ROWS)
            bound, reach = need, 0.0
            for j in range(count):
                bound += slopes[k, i, j] * inputs[j]
                reach += abs(slopes[k, i, j])
            if not (-reach < bound and 1e-12 < reach < _STEEPEST):
                continue
            unit = max(softness, _LEAST_SOFTNESS * reach)
            for j in range(count):
                rows[used, j] = slopes[k, i, j] / unit
            if need > 0:  # the latest ones share the last slack
                size = min(size + 1, rows.shape[1])
                rows[used, size - 1] = 1.0
            lower[used] = bound / unit
            used += 1
        first = end
    aim, cost = np.zeros(size), np.zeros((size, size))
    least, greatest = np.full(size, -UNBOUNDED), np.full(size, UNBOUNDED)
    for j in range(count, size):
        cost[j, j] = 1.0
    for j in range(count):
        aim[j], cost[j, j], least[j], greatest[j] = inputs[j], weights[j], -1.0, 1.0
    for j in range(nu):
        aim[j], least[j], greatest[j] = wanted[j], low[j], high[j]
        for i in range(nu):
            cost[j, i] = metric[j, i]
    return aim, cost, rows[:used, :size].copy(), lower[:used], least, greatest
