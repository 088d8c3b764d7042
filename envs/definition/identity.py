"""A digest of the task that a scenario sets, by which results are known to be comparable."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from envs.physics.truths import Traced
from envs.symbolic.graphs import form_digest, rounded
from envs.utils.digests import digest_of

_SAMPLED_STARTS = 8


def definition_of(scenario: Any) -> str:
    model, given = scenario.model, scenario.keywords
    equations = [model.dynamics, model.reference, model.error, model.margins, model.workspace]
    equations += [
        scenario.idle_input,
        *([model.varied_dynamics, model.varied_margins] if model.varied else []),
    ]
    values = {name: given[name] for name in ("duration", "dt", "gain_error", "tolerance", "random_start")}
    values |= {name: given[name] for name in ("noise_std", "state_scale", "gust")}
    values["measure"] = scenario.sensing.given
    values |= {"x0": scenario.starts, "v0": scenario.v0, "u_min": scenario.u_min, "u_max": scenario.u_max}
    values["du_max"] = scenario.du_max if scenario.rate_limited else None
    values["Q"] = None if given["Q"] is None else scenario.score.Q
    values["R"] = None if given["R"] is None else scenario.R
    values["ranges"] = [scenario.parameters[name].narrowed(1) for name in model.varied] or None
    values |= {"model_error": given["model_error"], "dead_time": scenario.dead_time or None}
    values["varied_error"] = model.varied_error.function if model.varied_output else None
    values["input_margins"] = model.varied_input_margins.function if model.input_margins.size else None
    if isinstance(scenario.truth, Traced):
        values |= {"truth": scenario.truth.rate.function, "hidden": scenario.truth.hidden}
    elif scenario.truth is not None:
        values["truth"] = scenario.truth.digest()
    return task_digest((equation.function for equation in equations), values)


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
