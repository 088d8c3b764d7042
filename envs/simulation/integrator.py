"""One control period as a compiled kernel: adaptive Dormand–Prince steps, with the score kept alongside."""

from __future__ import annotations

import casadi as ca
import numpy as np

from envs.draws import Draw
from envs.physics.truths import Traced
from envs.scenario import Scenario
from envs.simulation import period
from envs.simulation.resolution import Resolution
from envs.simulation.roots import Roots
from envs.symbolic.native import Kernel, Layout
from envs.utils.types import Array, Expression

_RELATIVE_ERROR = 1e-6
_FAR = 1e3  # sizes from zero: such a state, as on a map, is measured from its start
_HIDDEN_SIZE = 1e-3  # nothing says how large a hidden state is, so its error is nearly all relative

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
    """A plant in equations: the truth's, or else the model's. The whole period is one kernel."""

    def __init__(self, scenario: Scenario, count: int) -> None:
        self.layout, kernel = scenario.derived("period", _build)
        self.records, self._hidden = np.zeros((count, self.layout.size)), _hidden_start(scenario)
        self.advance = kernel.bind(self.records[0] if count == 1 else self.records)

    def restart(self, index: int, draw: Draw) -> None:
        self.records[index, self.layout.slices["hidden"]] = self._hidden

    def close(self) -> None:
        """It holds nothing but its records."""


def _hidden_start(scenario: Scenario) -> Array:
    return scenario.truth.hidden if isinstance(scenario.truth, Traced) else np.zeros(0)


def _build(scenario: Scenario) -> tuple[Layout, Kernel]:
    now = period.record(scenario, step_size=1, hidden=len(_hidden_start(scenario)))
    resolution = Resolution(scenario)
    begin = now.stage(period.begin(scenario, now) | {"step_size": resolution.longest})
    finish = now.stage(period.finish(scenario, now))
    return now, Kernel(now.size, begin, _attempt(scenario, now, resolution), finish)


def _rate(scenario: Scenario, now: Layout, state: Expression, since: Expression) -> Expression:
    """Of `[x, v]` and then the hidden states, this long into the step."""
    model, truth, nx = scenario.model, scenario.truth, scenario.nx
    x, v, hidden = ca.vertsplit(state, [0, nx, nx + scenario.nv, state.numel()])
    u, elapsed = period.actuator(scenario, now, since)[0], now["elapsed"] + since
    p = now["parameters"] if "parameters" in now.shapes else None
    if isinstance(truth, Traced):
        t = now["first_time"] + now["steps"] * scenario.dt + elapsed
        nominal = [scenario.parameters[name].nominal for name in model.varied]
        rate = truth.rate(ca.vertcat(x, hidden), u, t, nominal if p is None else p)
    else:
        rate = model.dynamics(x, u, v) if p is None else model.varied_dynamics(x, u, v, p)
    own, hidden_rate = ca.vertsplit(rate, [0, nx, rate.numel()])
    for stress in scenario.stresses:
        own += stress.push(scenario, now, elapsed)
    return ca.vertcat(own, model.reference(v), hidden_rate)


def _attempt(scenario: Scenario, now: Layout, resolution: Resolution) -> str:
    """Try one step and keep it if its error is small. Repeats until the period ends or the state leaves."""
    start, seen = ca.vertcat(now["state"], now["hidden"]), scenario.nx + scenario.nv
    hidden_sizes = np.full(now["hidden"].numel(), _HIDDEN_SIZE)
    sizes = np.concatenate([scenario.scales.state, scenario.scales.reference, hidden_sizes])
    roots = Roots(scenario, sizes)
    free, least = resolution.limits(now["first_time"] + now["steps"] * scenario.dt + now["elapsed"])
    h = period.step_length(scenario, now, now["step_size"])
    h = h if free is None else ca.fmin(h, free)
    slopes = [h * _rate(scenario, now, roots.inside(start), 0)]
    for row in _TABLEAU:
        end = start + sum(weight * slope for weight, slope in zip(row, slopes, strict=True))
        slopes.append(h * (rate := _rate(scenario, now, roots.inside(end), sum(row) * h)))
    origin = np.zeros(len(sizes))
    origin[: scenario.nx] = np.where(np.abs(scenario.x0) > _FAR * scenario.scales.state, scenario.x0, 0.0)
    error = sum(weight * slope for weight, slope in zip(_ERROR_WEIGHTS, slopes, strict=True))
    error = ca.sumsqr(error / (sizes + ca.fabs(start - origin))) / _RELATIVE_ERROR**2

    fractions = [k / period.CHECKS for k in range(period.CHECKS + 1)]
    points = [roots.inside(hermite(start, end, slopes[0], slopes[-1], at)) for at in fractions[:-1]]
    points.append(roots.inside(end, rate))
    checks = [point[:seen] for point in points]
    margins = [period.true_margins(scenario, now, s, at * h) for s, at in zip(checks, fractions, strict=True)]
    updates, inside = period.score(scenario, now, checks, margins, h)
    updates["hidden"] = points[-1][seen:, 0]

    shortest = h <= least
    halfway = period.CHECKS // 2
    bulge = sum(weight / 16 * slope[:seen] for weight, slope in zip(_QUARTIC_WEIGHTS, slopes, strict=True))
    doubts = ca.fabs(period.true_margins(scenario, now, checks[halfway] + bulge, h / 2) - margins[halfway])
    coarse = resolution.too_coarse(checks, margins, doubts, h)
    fine = ca.logic_and(error <= 1, ca.logic_not(coarse))
    accepted = ca.logic_and(ca.logic_or(fine, shortest), error + updates["period_error"] < np.inf)
    updates = {name: ca.if_else(accepted, value, now[name]) for name, value in updates.items()}
    # A step that is not finite even at the shortest length has left the model's domain.
    updates["left"] = ca.if_else(accepted, ca.logic_not(inside), period.UNDEFINED * shortest)
    updates["step_size"] = ca.if_else(accepted, ca.fmin(h * (1 + (error < 1e-3)), resolution.longest), h / 2)
    if free is not None:  # a step that a stop has cut short says nothing against longer ones
        updates["step_size"] = ca.if_else(accepted * (h == free), now["step_size"], updates["step_size"])
    return now.stage(updates, repeat_while=period.unfinished(scenario, updates))
