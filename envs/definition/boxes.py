"""Boxes around the state."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from envs.utils.types import Array, Expression


def checked_box(name: str, box: Any, nx: int) -> tuple[Array, Array]:
    try:
        low, high = np.array(box, dtype=np.float64).reshape(2, nx)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a function or (low, high), each of {nx} numbers") from None
    if not (low <= high).all():
        raise ValueError(f"{name}: low {low} must not exceed high {high}")
    return low, high


def workspace_margins(workspace: Any, nx: int) -> Callable[[Expression], Any]:
    """The workspace as a function that is positive inside it."""
    if callable(workspace):
        return workspace
    if workspace is None:
        return lambda x: []
    low, high = checked_box("workspace", workspace, nx)
    return lambda x: [
        *(x[i] - low[i] for i in range(nx) if np.isfinite(low[i])),
        *(high[i] - x[i] for i in range(nx) if np.isfinite(high[i])),
    ]
