"""One control period as a compiled kernel: adaptive Dormand–Prince steps, with the score kept alongside."""

from __future__ import annotations

import casadi as ca
import numpy as np

from envs.definition import gusts
from envs.scenario import Scenario
from envs.simulation.resolution import Resolution
from envs.symbolic.native import Kernel, Layout
from envs.utils.types import Expression

_CHECKS_PER_STEP = 10
_RELATIVE_ERROR = 1e-6
_UNDEFINED_MARGIN = -1e300

_TABLEAU = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR_WEIGHTS = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
# Halfway, the method's fourth-order interpolant exceeds the cubic by a sixteenth of this sum of the slopes.
_QUARTIC_WEIGHTS = (
    -12715105075 / 11282082432, 0, 87487479700 / 32700410799, -10690763975 / 1880347072,
    701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423,
)  # fmt: skip
_SIMPSON = np.array([1, *[4, 2] * (_CHECKS_PER_STEP // 2 - 1), 4, 1]) / (3 * _CHECKS_PER_STEP)


def hermite(
    start: Expression, end: Expression, slope0: Expression, slope1: Expression, at: float
) -> Expression:
    """The cubic through two points at fraction `at`; the slopes are per whole interval."""
    if at in (0, 1):
        return end if at else start
    return start + at**2 * (3 - 2 * at) * (end - start) + at * (1 - at) * ((1 - at) * slope0 - at * slope1)


def period_kernel(scenario: Scenario) -> tuple[Layout, Kernel]:
    """Write `command`, run the kernel, and the record is one period on."""
    return scenario.derived("period", _build)


def _build(scenario: Scenario) -> tuple[Layout, Kernel]:
    nx, nu, bounds = scenario.nx, scenario.nu, scenario.uncertainty
    gusty = nx * bool(np.any(bounds.gust))
    layout = Layout(
        # This period's outcome comes first, so that one slice reads it.
        period_error=1, margin=1, left=1,
        state=nx + scenario.nv, command=nu, gain=nu, queue=(bounds.delay + bounds.jitter) * nu,
        lateness=1, parameters=len(bounds.parameters), gust=gusty * gusts.SHAPE,
        push=gusty, push_change=gusty,
        steps=1, J_e=1, J=1, effort=1, violations=1, violation_time=1, min_margin=1,
        unsettled_until=1, error_norm=1,
        applied=nu, arrived=nu, last_input=nu, first_time=1, elapsed=1, step_size=1,
    )  # fmt: skip
    resolution = Resolution(scenario)
    stages = (
        _begin(scenario, layout, resolution.longest),
        _attempt(scenario, layout, resolution),
        _finish(scenario, layout),
    )
    return layout, Kernel(layout.size, *stages)


def _begin(scenario: Scenario, now: Layout, longest: float) -> str:
    u = scenario.limit_input(now["command"], now["last_input"])
    (arrived, queue), origin = _deliver(scenario, now, u), scenario.stress.gain_origin
    return now.stage(
        {
            "command": u,
            "last_input": u,
            "arrived": arrived,
            "applied": origin + (arrived - origin) * now["gain"],
            "queue": queue,
            **_gust(scenario, now),
            "effort": now["effort"] + scenario.dt * ca.sumsqr(u),
            "J": now["J"] + scenario.dt * ca.bilin(ca.sparsify(ca.DM(scenario.R)), u, u),
            "period_error": 0,
            "margin": np.inf,
            "elapsed": 0,
            "step_size": longest,
        }
    )


def _deliver(scenario: Scenario, now: Layout, u: Expression) -> tuple[Expression, Expression]:
    """The input that acts in this period, and those that will in the next few unless newer ones arrive."""
    nu = scenario.nu
    if not scenario.uncertainty.jitter:
        pipeline = ca.vertcat(now["queue"], u)
        return pipeline[:nu], pipeline[nu:, 0]
    planned = ca.vertsplit(now["queue"], nu)
    arrived, *queue = (
        ca.if_else(now["lateness"] <= k, u, old) for k, old in enumerate([*planned, planned[-1]])
    )
    # Commands that were skipped do not let the actuator move any faster.
    return scenario.limit_input(arrived, now["arrived"]), ca.vertcat(*queue)


def _gust(scenario: Scenario, now: Layout) -> dict[str, Expression]:
    """The push at the start of this period, and its change until the end."""
    if not np.any(bound := scenario.uncertainty.gust):
        return {}
    first, last = (
        gusts.push(np.asarray(bound), now["gust"], now["steps"] + k, scenario.steps) for k in (0, 1)
    )
    return {"push": first, "push_change": last - first}


def _attempt(scenario: Scenario, now: Layout, resolution: Resolution) -> str:
    """Try one step and keep it if its error is small. Repeats until the period ends or the state leaves."""
    model, start = scenario.model, now["state"]
    h = ca.fmin(now["step_size"], scenario.dt - now["elapsed"])

    def rate(state: Expression, fraction: float) -> Expression:
        x, v = scenario.split(state)
        if scenario.uncertainty.parameters:
            plant = model.varied_dynamics(x, now["applied"], v, now["parameters"])
        else:
            plant = model.dynamics(x, now["applied"], v)
        if np.any(scenario.uncertainty.gust):
            plant += now["push"] + now["push_change"] * ((now["elapsed"] + fraction * h) / scenario.dt)
        return ca.vertcat(plant, model.reference(v))

    slopes = [h * rate(start, 0)]
    for row in _TABLEAU:
        end = start + sum(weight * slope for weight, slope in zip(row, slopes, strict=True))
        slopes.append(h * rate(end, sum(row)))
    scale = np.concatenate([scenario.scales.state, scenario.scales.reference]) + ca.fabs(start)
    error = sum(weight * slope for weight, slope in zip(_ERROR_WEIGHTS, slopes, strict=True))
    error = ca.sumsqr(error / scale) / _RELATIVE_ERROR**2

    checks = [hermite(start, end, slopes[0], slopes[-1], k / _CHECKS_PER_STEP) for k in range(len(_SIMPSON))]
    margins = [_margins(scenario, now, state) for state in checks]
    updates, inside = _score(scenario, now, checks, margins, h)
    updates |= {"state": end, "elapsed": now["elapsed"] + h}

    shortest = h <= resolution.shortest
    halfway = _CHECKS_PER_STEP // 2
    bulge = sum(weight / 16 * slope for weight, slope in zip(_QUARTIC_WEIGHTS, slopes, strict=True))
    doubts = ca.fabs(_margins(scenario, now, checks[halfway] + bulge) - margins[halfway])
    coarse = resolution.too_coarse(checks, margins, doubts, h)
    fine = ca.logic_and(error <= 1, ca.logic_not(coarse))
    accepted = ca.logic_and(ca.logic_or(fine, shortest), error + updates["period_error"] < np.inf)
    updates = {name: ca.if_else(accepted, value, now[name]) for name, value in updates.items()}
    # A step that is not finite even at the shortest length has left the model's domain.
    updates["left"] = ca.if_else(accepted, ca.logic_not(inside), shortest)
    updates["step_size"] = ca.if_else(accepted, ca.fmin(h * (1 + (error < 1e-3)), resolution.longest), h / 2)
    unfinished = updates["elapsed"] < scenario.dt * (1 - 1e-9)
    return now.stage(updates, repeat_while=ca.logic_and(unfinished, ca.logic_not(updates["left"])))


def _margins(scenario: Scenario, now: Layout, state: Expression) -> Expression:
    if scenario.uncertainty.parameters:
        return scenario.model.varied_margins(*scenario.split(state), now["parameters"])
    return scenario.model.margins(*scenario.split(state))


def _score(
    scenario: Scenario, now: Layout, checks: list[Expression], margins: list[Expression], h: Expression
) -> tuple[dict[str, Expression], Expression]:
    """The score after a step through the states `checks`, and whether they stay in the workspace."""
    model = scenario.model
    fields = ("period_error", "J", "margin", "violation_time", "unsettled_until")
    new = {name: now[name] for name in fields}
    began, gap = now["steps"] * scenario.dt + now["elapsed"], h / _CHECKS_PER_STEP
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


def _finish(scenario: Scenario, now: Layout) -> str:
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
