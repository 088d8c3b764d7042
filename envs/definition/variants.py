"""The keywords of a scenario that is made from another."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from envs.definition.reference import SYSTEM_KEYWORDS
from envs.utils import checks


def changed_keywords(old: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    for name in changes:
        if name not in old:
            raise TypeError(checks.unknown("keyword", name, old))
    new = dict(old)
    # A reference of one kind takes the place of one of the other.
    if changes.get("reference") is not None:
        new |= dict.fromkeys(SYSTEM_KEYWORDS)
    elif all(changes.get(name) is not None for name in SYSTEM_KEYWORDS):
        new["reference"] = None
    # What describes each state, input or output does not fit another number of them.
    if _width(changes.get("x0", old["x0"])) != _width(old["x0"]):
        new |= dict.fromkeys(("states", "measure", "gust", "model_error"))
    if _width(changes.get("u_min", old["u_min"])) != _width(old["u_min"]):
        new["inputs"] = None
    if "output" in changes:
        new["outputs"] = None
    new |= changes
    # The same dynamics still need the parameters that are not mentioned.
    if isinstance(changes.get("parameters"), Mapping) and "dynamics" not in changes:
        known = old["parameters"] or {}
        if not changes.keys() & {"constraints", "output", "truth"}:
            for name in changes["parameters"]:
                checks.choice("parameter", name, known)
        new["parameters"] = {**known, **changes["parameters"]}
    return new


def _width(values: Any) -> tuple[int, ...]:
    return np.array(values, dtype=object).shape[-1:]
