"""One control period as a compiled kernel: adaptive Dormand–Prince steps, with the score kept alongside."""

from __future__ import annotations

import casadi as ca
import numpy as np

from envs.draws import Draw
from envs.scenario import Scenario
from envs.simulation import period
from envs.simulation.resolution import Resolution
from envs.symbolic.native import Kernel, Layout
from envs.utils.types import Expression

_RELATIVE_ERROR = 1e-6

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


def hermite(
    start: Expression, end: Expression, slope0: Expression, slope1: Expression, at: float
) -> Expression:
    """The cubic through two points at fraction `at`; the slopes are per whole interval."""
    if at in (0, 1):
        return end if at else start
    return start + at**2 * (3 - 2 * at) * (end - start) + at * (1 - at) * ((1 - at) * slope0 - at * slope1)


class Integrated:
    """The plant of the scenario's own equations. The whole period is one kernel."""

    def __init__(self, scenario: Scenario, count: int) -> None:
        self.layout, kernel = scenario.derived("period", _build)
        self.records = np.zeros((count, self.layout.size))
        self.advance = kernel.bind(self.records[0] if count == 1 else self.records)

    def restart(self, index: int, draw: Draw) -> None:
        """The record holds all of its state."""


def _build(scenario: Scenario) -> tuple[Layout, Kernel]:
    now, resolution = period.record(scenario, step_size=1), Resolution(scenario)
    begin = now.stage(period.begin(scenario, now) | {"step_size": resolution.longest})
    return now, Kernel(now.size, begin, _attempt(scenario, now, resolution), period.finish(scenario, now))


def _attempt(scenario: Scenario, now: Layout, resolution: Resolution) -> str:
    """Try one step and keep it if its error is small. Repeats until the period ends or the state leaves."""
    model, start = scenario.model, now["state"]
    h = ca.fmin(now["step_size"], scenario.dt - now["elapsed"])

    def rate(state: Expression, fraction: float) -> Expression:
        x, v = scenario.split(state)
        if "parameters" in now.shapes:
            plant = model.varied_dynamics(x, now["applied"], v, now["parameters"])
        else:
            plant = model.dynamics(x, now["applied"], v)
        for stress in scenario.stresses:
            plant += stress.push(scenario, now, now["elapsed"] + fraction * h)
        return ca.vertcat(plant, model.reference(v))

    slopes = [h * rate(start, 0)]
    for row in _TABLEAU:
        end = start + sum(weight * slope for weight, slope in zip(row, slopes, strict=True))
        slopes.append(h * rate(end, sum(row)))
    scale = np.concatenate([scenario.scales.state, scenario.scales.reference]) + ca.fabs(start)
    error = sum(weight * slope for weight, slope in zip(_ERROR_WEIGHTS, slopes, strict=True))
    error = ca.sumsqr(error / scale) / _RELATIVE_ERROR**2

    checks = [hermite(start, end, slopes[0], slopes[-1], k / period.CHECKS) for k in range(period.CHECKS + 1)]
    margins = [period.true_margins(scenario, now, state) for state in checks]
    updates, inside = period.score(scenario, now, checks, margins, h)
    updates |= {"state": end, "elapsed": now["elapsed"] + h}

    shortest = h <= resolution.shortest
    halfway = period.CHECKS // 2
    bulge = sum(weight / 16 * slope for weight, slope in zip(_QUARTIC_WEIGHTS, slopes, strict=True))
    doubts = ca.fabs(period.true_margins(scenario, now, checks[halfway] + bulge) - margins[halfway])
    coarse = resolution.too_coarse(checks, margins, doubts, h)
    fine = ca.logic_and(error <= 1, ca.logic_not(coarse))
    accepted = ca.logic_and(ca.logic_or(fine, shortest), error + updates["period_error"] < np.inf)
    updates = {name: ca.if_else(accepted, value, now[name]) for name, value in updates.items()}
    # A step that is not finite even at the shortest length has left the model's domain.
    updates["left"] = ca.if_else(accepted, ca.logic_not(inside), shortest)
    updates["step_size"] = ca.if_else(accepted, ca.fmin(h * (1 + (error < 1e-3)), resolution.longest), h / 2)
    unfinished = updates["elapsed"] < scenario.dt * (1 - 1e-9)
    return now.stage(updates, repeat_while=ca.logic_and(unfinished, ca.logic_not(updates["left"])))
