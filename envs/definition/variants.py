"""The keywords of a scenario that is made from another."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from envs.definition.reference import SYSTEM_KEYWORDS
from envs.physics.truths import Traced
from envs.references import Schedule
from envs.symbolic.graphs import form_digest
from envs.utils import checks


def own_copies(keywords: dict[str, Any]) -> dict[str, Any]:
    """So that a variant does not see what the caller later does to a list, an array or a dict."""
    lists = copy.deepcopy({key: each for key, each in keywords.items() if type(each) in (list, np.ndarray)})
    return keywords | lists | {key: dict(each) for key, each in keywords.items() if type(each) is dict}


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


def warn_of_drift(original: Any, variant: Any, changes: Mapping[str, Any]) -> None:
    """A variant calls the original's functions again, and a variable that they read may have changed."""
    suspects = [name for name in _differing(original, variant) if name not in changes]
    if not suspects:
        return
    # The changes may explain the difference, as a parameter's does. The old keywords alone cannot.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            again = type(variant)(**original.keywords)
        except (TypeError, ValueError):
            again = variant
    if drifted := [name for name in _differing(original, again) if name in suspects]:
        warnings.warn(
            f"{', '.join(drifted)} of {original.name} no longer gives what it gave when that scenario was "
            "made, and the variant has what it gives now. A variable that it reads has changed, as in a "
            "loop. Bind the value, as in lambda x, u, mass=mass: ..., or use `parameters`",
            stacklevel=3,
        )


def _differing(one: Any, other: Any) -> list[str]:
    theirs = _functions(other)
    return [
        name
        for name, functions in _functions(one).items()
        if name in theirs
        and any(
            a.serialize() != b.serialize() and form_digest(a) != form_digest(b)
            for a, b in zip(functions, theirs[name], strict=True)
        )
    ]


def _functions(scenario: Any) -> dict[str, list[Any]]:
    """What became of each keyword that was given as a function."""
    model, given = scenario.model, scenario.keywords
    found = {
        "dynamics": [model.dynamics.function],
        "output": [model.output.function],
        "reference": [model.reference_output.function],
        "reference_output": [model.reference_output.function],
        "reference_dynamics": [model.reference.function],
        "workspace": [model.workspace.function],
        "idle_input": [scenario.idle_input.function],
        "measure": [scenario.sensing.given],
        "Q": [scenario.score.Q],
    }
    found = {name: each for name, each in found.items() if callable(given[name])}
    if isinstance(given["reference"], Schedule):
        del found["reference"]
    if given["constraints"]:
        found["constraints"] = [model.margins.function, model.input_margins.function]
    if isinstance(scenario.truth, Traced):
        found["truth"] = [scenario.truth.rate.function]
    return found
