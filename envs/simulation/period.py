"""What one period is for any plant: the record, the input's way to the plant, and the score."""

from __future__ import annotations

import casadi as ca
import numpy as np

from envs.scenario import Scenario
from envs.symbolic.native import Layout
from envs.utils.types import Expression

CHECKS = 10  # in each step of the plant, evenly spaced
_SIMPSON = np.array([1, *[4, 2] * (CHECKS // 2 - 1), 4, 1]) / (3 * CHECKS)
_UNDEFINED_MARGIN = -1e300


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


def true_margins(scenario: Scenario, now: Layout, state: Expression) -> Expression:
    if "parameters" in now.shapes:
        return scenario.model.varied_margins(*scenario.split(state), now["parameters"])
    return scenario.model.margins(*scenario.split(state))


def score(
    scenario: Scenario, now: Layout, checks: list[Expression], margins: list[Expression], h: Expression
) -> tuple[dict[str, Expression], Expression]:
    """The score after a step through the states `checks`, and whether they stay in the workspace."""
    model = scenario.model
    fields = ("period_error", "J", "margin", "violation_time", "unsettled_until")
    new = {name: now[name] for name in fields}
    began, gap = now["steps"] * scenario.dt + now["elapsed"], h / CHECKS
    inside = ca.logic_all(ca.fabs(checks[-1][: scenario.nx]) < scenario.state_limit)
    for k, (state, weight) in enumerate(zip(checks, _SIMPSON, strict=True)):
        x, v = scenario.split(state)
        e = model.error(x, v)
        new["error_norm"] = ca.sqrt(ca.sumsqr(e))
        new["period_error"] += weight * h * new["error_norm"]
        new["J"] += weight * h * ca.bilin(scenario.Q(e), e, e)
        unsettled = new["error_norm"] >= scenario.tolerance
        new["unsettled_until"] = ca.fmax(new["unsettled_until"], unsettled * (began + (k + 1) * gap))
        if k == 0:
            continue  # the step before has checked this instant
        margin = ca.SX(np.inf)
        for s in margins[k].nonzeros():
            # fmin would skip a NaN, and an undefined margin is not a safe one.
            margin = ca.fmin(margin, ca.fmax(s, _UNDEFINED_MARGIN))
        new["margin"] = ca.fmin(new["margin"], margin)
        new["violation_time"] += gap * (margin <= 0)
        for room in model.workspace(x).nonzeros():
            inside = ca.logic_and(inside, ca.SX(room) > 0)
    return new, inside


def finish(scenario: Scenario, now: Layout) -> str:
    state = ca.SX(now["state"])
    if scenario.model.clock is not None:
        # A sum of steps would drift, and a change of the reference could then be seen a period late.
        state[-1] = ca.if_else(now["left"], state[-1], now["first_time"] + (now["steps"] + 1) * scenario.dt)
    return now.stage(
        {
            "state": state,
            "steps": now["steps"] + 1,
            "J_e": now["J_e"] + now["period_error"],
            "violations": now["violations"] + (now["margin"] <= 0),
            "min_margin": ca.fmin(now["min_margin"], now["margin"]),
        }
    )
