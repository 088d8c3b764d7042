"""The input nearest to a wanted one under linear constraints, or as nearly under them as possible."""

from __future__ import annotations

from typing import Any

import daqp
import numpy as np

from envs.utils.types import Array

UNBOUNDED = 1e30
_VIOLATION_WEIGHT = 1e6


def project(
    wanted: Array, metric: Array, rows: Array, lower: Array, box: tuple[Any, Any] = (-1.0, 1.0)
) -> Array | None:
    """Minimise (u − wanted)ᵀ·metric·(u − wanted) within the box, subject to rows·u ≥ lower.

    When that is infeasible, the largest violation is minimised first. None if the solver fails.
    """
    count, size = rows.shape
    low, high, cost = np.empty(size + count), np.empty(size + count), -(metric @ wanted)
    low[:size], low[size:], high[:size], high[size:] = box[0], lower, box[1], UNBOUNDED
    u, _, status, _ = daqp.solve(metric, cost, rows, high, low)
    if status != 1:
        weights = _VIOLATION_WEIGHT * np.eye(size + 1)
        weights[:size, :size] = metric
        with_slack = np.hstack([rows, np.ones((count, 1))])
        low, high = np.insert(low, size, 0.0), np.insert(high, size, UNBOUNDED)
        u, _, status, _ = daqp.solve(weights, np.append(cost, 0.0), with_slack, high, low)
    return u[:size] if status == 1 and np.isfinite(u).all() else None
