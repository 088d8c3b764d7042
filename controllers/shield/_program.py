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
_STEEPEST = 1e5  # a steeper slope comes from a jump


class Goal(NamedTuple):
    """An input between `low` and `high` that keeps the margins, near to `wanted` in the `metric`."""

    wanted: Array
    metric: Array
    slew: Array
    low: Array
    high: Array
    required: float  # a typical required margin
    backoff: float
    rows: int  # of the look-ahead

    def distance(self, u: Array) -> float:
        """Squared."""
        change = u - self.wanted
        return float(change.dot(self.metric).dot(change))

    def snapped(self, u: Array, within: float = 1e-6) -> Array:
        """An input very near to the wanted one is that."""
        return self.wanted if self.distance(u) < within**2 else u.copy()

    def rank(self, verdict: Verdict) -> tuple[bool, bool, bool, bool, float]:
        """Less is better."""
        penalty = 0.0 if verdict.suffices else verdict.shortfall / (_SOFTNESS * self.required) ** 2
        # A loss at the look-ahead's far end is not worth trading for a nearer one.
        near = verdict.safe_for < self.rows // 2
        # Nor is a lack of allowance, which may do no harm, worth trading for a violation.
        violates = not verdict.safe and bool(verdict.margins.min() <= 0)
        return not verdict.suffices, not verdict.safe, violates, near, self.distance(verdict.u) + penalty

    def solve(self, needs: Array, slopes: Array, inputs: Array, lengths: Array | None = None) -> Array:
        """The inputs that meet `needs` to first order, or as nearly as is worth it.

        `inputs` are the candidate, and in a plan the mean input of each later block of `lengths` rows.
        """
        nu, count, planned = len(self.wanted), inputs.size, lengths is not None
        aims, softness = (_AIM * self.backoff, _PLAN_AIM * self.backoff * planned), _SOFTNESS * self.required
        rows, lower = _conditions(needs, slopes, inputs.ravel(), *aims, softness)
        size = rows.shape[1]
        cost, (aim, low, high) = np.eye(size), np.repeat([[0.0], [-UNBOUNDED], [UNBOUNDED]], size, axis=1)
        if lengths is not None:
            # A block cannot move further than its input can ramp while it lasts.
            ramps = np.outer(lengths, self.slew).ravel()
            aim[:count], cost[range(count), range(count)] = (
                inputs.ravel(),
                _OFFSET_WEIGHT * lengths.repeat(nu),
            )
            low[:count], high[:count] = np.clip([aim[:count] - ramps / 2, aim[:count] + ramps / 2], -1, 1)
        cost[:nu, :nu], aim[:nu], low[:nu], high[:nu] = self.metric, self.wanted, self.low, self.high
        found = project(aim, cost, rows, lower, (low, high))
        return inputs if found is None else np.minimum(np.maximum(found, low), high)[:count].reshape(-1, nu)


@jit("(f8[:, ::1], f8[:, :, ::1], f8[::1], f8, f8, f8)")
def _conditions(
    needs: Array, slopes: Array, inputs: Array, aim: float, later_aim: float, softness: float
) -> tuple[Array, Array]:
    """rows·[inputs, slacks] ≥ lower. A margin enters once for each window, with a slack if it is short."""
    count, length = len(inputs), min(len(needs), len(slopes))
    most = min(length, WINDOW * 12) * needs.shape[1]
    rows, lower = np.zeros((most, count + _MOST_SLACKS)), np.zeros(most)
    used, first, size = 0, 0, count
    while first < length:
        end = min(first + 1 + first // WINDOW, length)
        for i in range(needs.shape[1]):
            k = first
            for other in range(first + 1, end):
                k = other if needs[other, i] > needs[k, i] else k
            need = needs[k, i] + aim + later_aim * k / (k + _PLAN_ROWS)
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
    return rows[:used, :size].copy(), lower[:used]
