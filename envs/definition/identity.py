"""A digest of the task that a scenario sets, by which results are known to be comparable."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from envs.symbolic.graphs import form_digest, rounded
from envs.utils.digests import digest_of

_SAMPLED_STARTS = 8


def task_digest(functions: Iterable[ca.Function], values: Mapping[str, Any]) -> str:
    """Values that are None do not count, so that a new keyword leaves every older digest as it was."""
    parts = [form_digest(function) for function in functions]
    parts += [f"{name}={_text(value)}" for name, value in sorted(values.items()) if value is not None]
    return digest_of("\n".join(parts), 16)


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, ca.Function):
        return form_digest(value)
    if callable(value):  # a sampler is known by what it draws
        rng = np.random.default_rng(0)
        value = [value(rng) for _ in range(_SAMPLED_STARTS)]
    return " ".join(map(rounded, np.asarray(value, dtype=np.float64).ravel().tolist()))
