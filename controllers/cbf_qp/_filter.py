"""One step: the nominal input, the QP that changes it as little as it must, and the fallbacks."""

from __future__ import annotations

import casadi as ca
import numpy as np

from controllers._projection import UNBOUNDED, project
from controllers.cbf_qp._barriers import FAR, Barriers
from controllers.cbf_qp._kernel import Prediction, Step
from controllers.cbf_qp._margins import Guarded
from controllers.cbf_qp._solvers import SOLVERS, Program
from controllers.plant.analysis import Plant
from envs.utils.types import Array, Expression

_CORRECTIONS = 10  # each at least halves the excess over a quadratic limit
_MET = 1e-4  # of the inputs' half range: how far a sampled condition may be missed


class Filter:
    """The compiled QP. `wanted` is the nominal input, which may depend on the symbols in `inputs`.

    `margins` gives the sampled conditions, and without it `chains` gives the continuous ones.
    """

    def __init__(
        self,
        plant: Plant,
        wanted: Expression,
        inputs: dict[str, Expression],
        chains: list[list[Expression]],
        margins: list[Guarded] | None,
        nudge: float,
    ) -> None:
        scenario, barriers, metric = plant.scenario, Barriers(plant), plant.timing.input_metric
        ahead = Prediction(plant, ca.SX(scenario.dt), 1) if margins else None
        rows, lower = barriers.sampled(margins, ahead) if margins and ahead else barriers.continuous(chains)
        wanted = (wanted - plant.middle_input) / plant.scales.input
        wanted /= ca.fmax(1, ca.norm_inf(wanted) / FAR)
        least, most = barriers.box
        outputs = {
            "nominal": wanted,
            "linear_cost": -ca.DM(metric) @ wanted,
            "rows": ca.vec(rows.T),
            "stacked": ca.vertcat(*(ca.vertcat(rows[:, j], 1) for j in range(scenario.nu))),
            "lower": ca.vertcat(lower, least),
            "upper": ca.vertcat(UNBOUNDED * ca.DM.ones(lower.numel()), most),
            "finite": ca.norm_1(ca.vertcat(wanted, ca.vec(rows), lower)) < np.inf,
        }
        if ahead:
            outputs["met"] = ca.mmin(rows @ ahead.about - lower) > -_MET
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
