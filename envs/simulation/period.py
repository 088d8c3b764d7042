"""What one period is for any plant: the record, the input's way to the plant, and the score."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from envs.scenario import Scenario
from envs.symbolic.native import Layout
from envs.utils.types import Array, Expression

CHECKS = 10  # in each step of the plant, evenly spaced
_SIMPSON = np.array([1, *[4, 2] * (CHECKS // 2 - 1), 4, 1]) / (3 * CHECKS)
_UNDEFINED_MARGIN = -1e300
_ROUNDING = 1e-9  # of a period
UNDEFINED = 2  # the value of `left` where the plant's equations give no number


def record(scenario: Scenario, **plants_own: int) -> Layout:
    for stress in scenario.stresses:
        plants_own |= stress.fields(scenario)
        if stress.stream:
            plants_own[stress.stream] = stress.sample(scenario, np.random.default_rng(0), 1).size
    return Layout(
        # This period's outcome comes first, so that one slice reads it.
        period_error=1, margin=1, left=1,
        state=scenario.nx + scenario.nv, command=scenario.nu, last_input=scenario.nu, applied=scenario.nu,
        steps=1, J_e=1, J=1, effort=1, violations=1, violation_time=1, min_margin=1,
        unsettled_until=1, error_norm=1, first_time=1, elapsed=1,
        **plants_own,
    )  # fmt: skip


def start(scenario: Scenario, layout: Layout, record: Array, x0: Array, hidden: Mapping[str, Any]) -> None:
    """Give a blank record the episode's hidden values, and the idle input wherever it holds one."""
    at, idle = layout.slices, scenario.idle_input(x0)
    for name, values in hidden.items():
        if name in at and isinstance(values, np.ndarray):
            record[at[name]] = values.ravel()
    for name in ("last_input", *(name for stress in scenario.stresses for name in stress.held())):
        record[at[name]].reshape(-1, scenario.nu)[:] = idle


def begin(scenario: Scenario, now: Layout) -> dict[str, Expression]:
    u = scenario.limit_input(now["command"], now["last_input"])
    new = {
        "command": u,
        "last_input": u,
        "applied": u,
        "effort": now["effort"] + scenario.dt * ca.sumsqr(u),
        "J": now["J"] + scenario.dt * ca.bilin(ca.sparsify(ca.DM(scenario.R)), u, u),
        "period_error": 0,
        "margin": np.inf,
        "elapsed": 0,
    }
    for stress in scenario.stresses:
        new |= stress.begin(scenario, now, new["applied"])
    return new


def step_length(scenario: Scenario, now: Layout, longest: Expression) -> Expression:
    """The plant's next step ends with the period, or where its input jumps."""
    h = ca.fmin(longest, scenario.dt - now["elapsed"])
    for switch in filter(None, (stress.switch(scenario) for stress in scenario.stresses)):
        left = switch - now["elapsed"]
        h = ca.if_else(left > _ROUNDING * scenario.dt, ca.fmin(h, left), h)
    return h


def unfinished(scenario: Scenario, new: dict[str, Expression]) -> Expression:
    return ca.logic_and(new["elapsed"] < scenario.dt * (1 - _ROUNDING), ca.logic_not(new["left"]))


def actuator(scenario: Scenario, now: Layout, since: Expression) -> tuple[Expression, dict[str, Expression]]:
    """The input that the plant gets this long into its step, and what the stresses' fields have become."""
    new = {"applied": now["applied"]}
    # A dead time is the last stress, but must act first here: only then does each step have one input to lag.
    for stress in sorted(scenario.stresses, key=lambda stress: not stress.switch(scenario)):
        new |= stress.during(scenario, now, new["applied"], since)
    return new.pop("applied"), new


def true_margins(scenario: Scenario, now: Layout, state: Expression, since: Expression) -> Expression:
    """Of the constraints on the state, and then of those that hold the input."""
    model, (x, v), u = scenario.model, scenario.split(state), actuator(scenario, now, since)[0]
    if "parameters" in now.shapes:
        p = now["parameters"]
        return ca.vertcat(model.varied_margins(x, v, p), model.varied_input_margins(x, u, v, p))
    return ca.vertcat(model.margins(x, v), model.input_margins(x, u, v))


def score(
    scenario: Scenario, now: Layout, checks: list[Expression], margins: list[Expression], h: Expression
) -> tuple[dict[str, Expression], Expression]:
    """The fields after a step through the states `checks`, and whether these stay in the workspace."""
    model = scenario.model
    fields = ("period_error", "J", "margin", "violation_time", "unsettled_until")
    new = {name: now[name] for name in fields} | actuator(scenario, now, h)[1]
    new |= {"state": checks[-1], "elapsed": now["elapsed"] + h}
    began, gap = now["steps"] * scenario.dt + now["elapsed"], h / CHECKS
    inside = ca.logic_all(ca.fabs(checks[-1][: scenario.nx]) < scenario.state_limit)
    for k, (state, weight) in enumerate(zip(checks, _SIMPSON, strict=True)):
        x, v = scenario.split(state)
        varied = model.varied_output and "parameters" in now.shapes
        e = model.varied_error(x, v, now["parameters"]) if varied else model.error(x, v)
        new["error_norm"] = ca.sqrt(ca.sumsqr(e))
        new["period_error"] += weight * h * new["error_norm"]
        new["J"] += weight * h * ca.bilin(scenario.Q(e), e, e)
        unsettled = new["error_norm"] >= scenario.tolerance
        new["unsettled_until"] = ca.fmax(new["unsettled_until"], unsettled * (began + (k + 1) * gap))
        if k == 0:
            # The step before has checked this instant, but under another input.
            new["margin"] = _least([new["margin"], *margins[0].nonzeros()[model.margins.size :]])
            continue
        margin = _least([ca.SX(np.inf), *margins[k].nonzeros()])
        new["margin"] = ca.fmin(new["margin"], margin)
        new["violation_time"] += gap * (margin <= 0)
        for room in model.workspace(x).nonzeros():
            inside = ca.logic_and(inside, ca.SX(room) > 0)
    return new, inside


def _least(margins: list[Expression]) -> Expression:
    least, *others = margins
    for s in others:
        # fmin would skip a NaN, and an undefined margin is not a safe one.
        least = ca.fmin(least, ca.fmax(s, _UNDEFINED_MARGIN))
    return least


def finish(scenario: Scenario, now: Layout) -> dict[str, Expression]:
    state = ca.SX(now["state"])
    if scenario.model.clock is not None:
        # A sum of steps would drift, and a change of the reference could then be seen a period late.
        state[-1] = ca.if_else(now["left"], state[-1], now["first_time"] + (now["steps"] + 1) * scenario.dt)
    return {
        "state": state,
        "steps": now["steps"] + 1,
        "J_e": now["J_e"] + now["period_error"],
        "violations": now["violations"] + (now["margin"] <= 0),
        "min_margin": ca.fmin(now["min_margin"], now["margin"]),
    }
