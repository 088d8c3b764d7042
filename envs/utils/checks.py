"""Checks of users' values, made once at the boundary. Each error names the value at fault."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from envs.utils.types import Array

_LONGEST = 200  # characters of a value in a message; a list of choices may have five times as many


def brief(value: object) -> str:
    """`repr(value)`, without its middle if it is long."""
    return _shortened(repr(value), _LONGEST)


def _shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most // 2]} ... {text[-most // 2 :]}"


def unknown(kind: str, name: object, valid: Iterable[str]) -> str:
    """The message for a name that does not exist, with the nearest one that does."""
    choices = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = _shortened(", ".join(choices), 5 * _LONGEST) or "(none)"
    return f"unknown {kind} {brief(name)}.{hint} Choose from: {listed}."


def choice(kind: str, name: Any, valid: Iterable[str]) -> str:
    choices = list(valid)
    if not isinstance(name, str) or name not in choices:
        raise ValueError(unknown(kind, name, choices))
    return name


def array(name: str, value: Any) -> Array:
    """A finite float64 copy of `value`."""
    try:
        if np.iscomplexobj(value):
            raise TypeError
        result = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold real numbers, not {brief(value)}") from None
    if not np.isfinite(result).all():
        raise ValueError(f"{name} must be finite, without NaN or infinity, but is {brief(value)}")
    return result


def vector(name: str, value: Any, size: int | None = None) -> Array:
    result = array(name, value)
    if result.ndim != 1 or size not in (None, len(result)):
        expected = "be a list of numbers" if size is None else f"have shape ({size},)"
        raise ValueError(f"{name} must {expected}, but has shape {result.shape}")
    return result


def limits(name: str, value: Any, size: int, none: float) -> Array:
    """`size` limits, from that many or from one for all. None stands for `none`, an infinity."""
    entries = list(value) if np.iterable(value) and not isinstance(value, str | Mapping) else [value] * size
    try:
        result = np.array([none if entry is None else entry for entry in entries], dtype=np.float64)
    except (TypeError, ValueError):
        result = np.array(np.nan)
    if result.shape != (size,) or np.isnan(result).any():
        raise ValueError(
            f"{name} must be {size} number(s), with {none} where there is no limit, not {brief(value)}"
        )
    result.flags.writeable = False
    return result


def per_item(name: str, value: Any, size: int) -> Array:
    """`size` non-negative numbers, from that many or from one for all."""
    result = array(name, value)
    if result.shape not in ((), (1,), (size,)) or (result < 0).any():
        raise ValueError(f"{name} must be one non-negative number or {size} of them, not {brief(value)}")
    return np.broadcast_to(result, size).copy()


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or value < 0 or (value == 0 and not or_zero):
        raise ValueError(
            f"{name} must be a {'non-negative' if or_zero else 'positive'} number, not {brief(value)}"
        )
    return float(value)


def integer(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}, not {brief(value)}")
    return int(value)


def weight(name: str, value: Any, size: int, *, definite: bool) -> Array:
    """A symmetric weight matrix, from a matrix, its diagonal or one number."""
    matrix = array(name, value)
    if matrix.shape in ((), (size,)):
        matrix = np.eye(size) * matrix
    if matrix.shape != (size, size):
        raise ValueError(
            f"{name} must be {size}×{size}, its diagonal or a number, but has shape {matrix.shape}"
        )
    # A unit diagonal makes both tests independent of the units.
    root = np.sqrt(np.abs(np.diag(matrix)))
    root[root == 0] = root.max(initial=0.0) or 1.0
    unit = matrix / np.outer(root, root)
    if not np.allclose(unit, unit.T, rtol=0, atol=1e-8):
        raise ValueError(f"{name} must be symmetric")
    if np.linalg.eigvalsh(unit).min() <= (0.0 if definite else -1e-8):
        raise ValueError(f"{name} must be positive {'definite' if definite else 'semi-definite'}")
    return (matrix + matrix.T) / 2
