"""One step: the nominal input, the QP that changes it as little as it must, and the fallbacks.

The barrier conditions are rows·u ≥ lower, with rows of unit length and u scaled to ±1.
"""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from controllers._projection import UNBOUNDED, project
from controllers.cbf_qp._kernel import Prediction, Step
from controllers.cbf_qp._margins import Guarded
from controllers.cbf_qp._solvers import SOLVERS, Program
from controllers.plant import input_limits
from controllers.plant.analysis import Plant
from controllers.plant.linearising import repeated_pole
from envs.utils.types import Array, Expression

FAR = 1e3  # in input ranges: a bound or a wish that is further off than this says nothing more
_HURRY = 5.0  # times alpha
_SPARE = 0.1  # of each input's range, which hurrying leaves to the other limits
_LEAST_BRAKING = 0.1  # of the usual: what is counted on where the inputs lose their hold for a moment
_LEVELS = 5  # of an input that enters nonlinearly, among which its best braking is sought
_CORRECTIONS = 10  # each at least halves the excess over a quadratic limit
_MET = 1e-4  # of the inputs' half range: how far a sampled condition may be missed


class Barriers:
    """The conditions on the symbols `alpha` (one rate per limit), `backoff`, `braking` and `previous`."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self.alpha = ca.SX.sym("alpha", len(plant.limit_names))
        self.backoff, self.braking = ca.SX.sym("backoff"), ca.SX.sym("braking")
        self.previous = ca.SX.sym("previous", plant.scenario.nu)  # the last input, scaled to ±1
        self.box = -ca.SX.ones(self.previous.shape), ca.SX.ones(self.previous.shape)
        if plant.scenario.rate_limited:
            change = np.minimum(plant.scenario.du_max * plant.scenario.dt / plant.scales.input, 2)
            self.box = ca.fmax(self.previous - change, -1), ca.fmin(self.previous + change, 1)
        self._allowances = self.backoff + plant.noise_allowance(plant.x)

    def continuous(
        self, chains: Sequence[list[Expression]], about: Expression
    ) -> tuple[Expression, Expression]:
        """(d/dt + alpha)ʳ (s − backoff) ≥ 0 at this instant, made affine at the input `about`."""
        plant, conditions = self._plant, []
        last = plant.middle_input + plant.scales.input * about
        for i, (margin, *derivatives) in enumerate(chains):
            condition = _filtered([margin - self._allowances[i], *derivatives], self.alpha[i])
            row = plant.affine.effect(condition, last) @ ca.diag(plant.scales.input)
            condition = plant.affine.about(condition, last)
            conditions.append((row, ca.substitute(condition, plant.u, ca.SX(plant.middle_input))))
        return self._stacked(conditions)

    def sampled(self, margins: Sequence[Guarded], ahead: Prediction) -> tuple[Expression, Expression]:
        """ψ(t + dt) ≥ exp(−alpha·dt)·ψ(t), linearised at the input `ahead.about`."""
        plant, scenario = self._plant, self._plant.scenario
        if not margins:
            return self._stacked([])
        allowances = ca.SX.sym("allowances", len(margins))
        psi = self.psi(margins, allowances)
        value = ca.Function("psi", [plant.obs, plant.u, allowances, self.alpha, self.braking], [psi])
        previous = plant.middle_input + plant.scales.input * self.previous
        now = value(plant.obs, previous, self._allowances, self.alpha, self.braking)
        then = value(ahead.end, ahead.input, self._allowances, self.alpha, self.braking)
        rows = ahead.effect(then)
        at_middle = then - rows @ ahead.about - ca.exp(-self.alpha * scenario.dt) * now
        if scenario.uncertainty.gain:
            doubt = scenario.uncertainty.gain * ca.fabs(previous - scenario.stress.gain_origin)
            at_middle -= ca.fabs(ca.jacobian(then, ahead.end[: scenario.nx]) @ ahead.slope) @ (
                doubt / plant.scales.input
            )
        # Outside the set ψ ≥ 0, so gentle a return would come too late: hurry, as far as the inputs allow.
        haste = ca.exp(-self.alpha * scenario.dt) - ca.exp(-_HURRY * self.alpha * scenario.dt)
        least, most = self.box
        best = ca.fmax(rows, 0) @ most + ca.fmin(rows, 0) @ least
        hurried = ca.fmax(at_middle + haste * ca.fmin(now, 0), ca.fabs(rows) @ (most - least) * _SPARE - best)
        at_middle = ca.fmin(at_middle, hurried)
        return self._stacked([(rows[i, :], at_middle[i]) for i in range(len(margins))])

    def on_the_input(self, about: Expression) -> tuple[Expression, Expression]:
        """The constraints that hold the input, throughout the period, linearised at the input `about`."""
        margins = ca.vec(input_limits.over_period(self._plant, self._plant.obs, about)) - self.backoff
        slopes = ca.jacobian(margins, about)
        at_middle = margins - slopes @ about
        return self._stacked([(slopes[i, :], at_middle[i]) for i in range(margins.numel())])

    def psi(self, margins: Sequence[Guarded], allowances: Expression) -> Expression:
        return ca.vertcat(*(self._psi(m, allowances[i], self.alpha[i]) for i, m in enumerate(margins)))

    def _psi(self, guarded: Guarded, allowance: Expression, alpha: Expression) -> Expression:
        """(d/dt + alpha)ʳ⁻¹ s, which keeps s ≥ 0 while it is positive itself."""
        plant, chain = self._plant, guarded.chain
        margin = chain[0] - allowance
        if not guarded.brakes:
            return _filtered([margin, *chain[1:]], alpha)
        # The speed from which the brakes stop the margin at zero: alpha·s nearby, and √(2as) far off.
        strain = 2 * alpha**2 * ca.fmax(margin, 0) / (self.braking * self._deceleration(chain[1]))
        psi = chain[1] + 2 * alpha * margin / (1 + ca.sqrt(1 + strain))
        if len(chain) == 2:
            return psi
        return ca.jtimes(psi, plant.obs, ca.vertcat(plant.rate, plant.model.reference(plant.v))) + alpha * psi

    def _deceleration(self, speed: Expression) -> Expression:
        """How hard the inputs can slow the fall of a margin whose rate is `speed`."""
        plant, (down, up) = self._plant, self._plant.equilibria.headroom
        du_max = plant.scenario.du_max
        slope = ca.jacobian(speed, plant.x)
        effect = (slope @ plant.affine.g).T
        gains = ca.fmax(effect * up, -effect * down)
        for i in plant.affine.nonlinear:  # a slope says little of what such an input can do
            rest, moves = plant.equilibria.rest[1], np.linspace(-down[i], up[i], _LEVELS)
            inputs = (rest + move * np.eye(len(rest))[i] for move in (0, *moves))
            at_rest, *moved = (slope @ plant.model.dynamics(plant.x, u, plant.v) for u in inputs)
            gains[i] = ca.fmax(ca.mmax(ca.vertcat(*moved)) - at_rest, 0)
        direct = plant.affine.effect(speed).T * np.where(np.isfinite(du_max), du_max, 0.0)
        squared = ca.sumsqr(gains) + ca.sumsqr(direct)
        return ca.sqrt(squared + _LEAST_BRAKING**2 * float(np.nanmedian(plant.sample(squared))) + 1e-300)

    def _stacked(self, conditions: list[tuple[Expression, Expression]]) -> tuple[Expression, Expression]:
        """From each row and its condition's value at u = 0."""
        if not conditions:
            # One row that always holds, so that a scenario without constraints needs no case of its own.
            return ca.SX.zeros(1, self._plant.scenario.nu), ca.SX(-1)
        rows, lower = [], []
        for row, at_middle in conditions:
            length = ca.fmax(ca.norm_2(row), ca.fabs(at_middle) / FAR + 1e-300)
            rows.append(row / length)
            lower.append(-at_middle / length)
        return ca.densify(ca.vertcat(*rows)), ca.vertcat(*lower)


def _filtered(chain: list[Expression], alpha: Expression) -> Expression:
    return ca.dot(ca.vertcat(*repeated_pole(alpha, len(chain) - 1)), ca.vertcat(*chain))


class Filter:
    """The compiled QP. Write the observation and the nominal input to `fields`, as `obs` and `given`.

    `margins` gives the sampled conditions, and without it `chains` gives the continuous ones.
    """

    def __init__(
        self,
        plant: Plant,
        chains: list[list[Expression]],
        margins: list[Guarded] | None,
        nudge: float,
    ) -> None:
        scenario, barriers, metric = plant.scenario, Barriers(plant), plant.timing.input_metric
        ahead = Prediction(plant, ca.SX(scenario.dt), 1) if margins else None
        about = ahead.about if ahead else ca.SX.sym("about", scenario.nu)
        rows, lower = (
            barriers.sampled(margins, ahead) if margins and ahead else barriers.continuous(chains, about)
        )
        if plant.input_limit_names:
            rows, lower = map(ca.vertcat, (rows, lower), barriers.on_the_input(about))
        inputs = {"given": ca.SX.sym("given", scenario.nu)}
        wanted = (inputs["given"] - plant.middle_input) / plant.scales.input
        wanted /= ca.fmax(1, ca.norm_inf(wanted) / FAR)
        least, most = barriers.box
        # The conditions are guarded, and so have values even where the model has none.
        x, v = scenario.split(plant.obs - plant.obs_nudge(nudge))
        model = ca.vertcat(plant.model.dynamics(x, plant.middle_input, v), plant.limits(x, v))
        outputs = {
            "nominal": wanted,
            "linear_cost": -ca.DM(metric) @ wanted,
            "rows": ca.vec(rows.T),
            "stacked": ca.vertcat(*(ca.vertcat(rows[:, j], 1) for j in range(scenario.nu))),
            "lower": ca.vertcat(lower, least),
            "upper": ca.vertcat(UNBOUNDED * ca.DM.ones(lower.numel()), most),
            "finite": ca.norm_1(ca.vertcat(wanted, ca.vec(rows), lower, model)) < np.inf,
        }
        if ahead or plant.input_limit_names or plant.affine.nonlinear:
            inputs["about"] = about
            outputs["met"] = ca.mmin(rows @ about - lower) > -_MET
        settings = {name: getattr(barriers, name) for name in ("alpha", "backoff", "braking", "previous")}
        step = Step(plant, inputs | settings, outputs, ahead, nudge)
        self.fields, self._run, self._finite = step.fields, step.run, step.fields["finite"]
        views = {name: self.fields[name] for name in ("nominal", "linear_cost", "stacked", "lower", "upper")}
        views["rows"] = self.fields["rows"].reshape(-1, scenario.nu)
        self._qp = Program(metric, step.outputs, fixed_box=not scenario.rate_limited, **views)
        self._about = self.fields.get("about")
        self._at_rest = (plant.equilibria.trim(scenario.x0) - plant.middle_input) / plant.scales.input

    def use(self, solver: str) -> None:
        self.solver = SOLVERS[solver](self._qp)

    def solve(self) -> tuple[Array, bool]:
        """The input, scaled to ±1, and whether it is a fallback."""
        if self._about is not None:
            return self._solve_sampled(self._about)
        self._run()
        u = self.solver.solve() if self._finite[0] else None
        return (self._least_violating(), True) if u is None else (u, False)

    def _solve_sampled(self, about: Array) -> tuple[Array, bool]:
        """Linearise at the last input. Where that misleads, as at a flat point, correct the answer."""
        qp = self._qp
        about[:] = self.fields["previous"]
        self._run()
        for _ in range(_CORRECTIONS):
            u = self.solver.solve() if self._finite[0] else None
            if u is None:
                return self._least_violating(), True
            about[:] = u
            self._run()
            if self.fields["met"][0] and self._finite[0]:
                return u, False
            qp.nominal[:], qp.linear_cost[:] = about, -qp.metric @ about
        return self._least_violating(), True

    def _least_violating(self) -> Array:
        qp, count = self._qp, len(self._qp.rows)
        box = qp.lower[count:], qp.upper[count:]
        u = project(qp.nominal, qp.metric, qp.rows, qp.lower[:count], box) if self._finite[0] else None
        return np.clip(self._at_rest, *box) if u is None else u
