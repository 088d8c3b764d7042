"""Compiled expressions that may look ahead to where a held input takes the plant."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from controllers.plant.prediction import Rate, Stepping
from envs.symbolic.native import Kernel, Layout
from envs.symbolic.slopes import guarded
from envs.utils.types import Expression

_MOST_SUBSTEPS = 2000


class Prediction:
    """Symbols for the observation `end` after the input `about`, scaled to ±1, is held for `span`.

    `slope` is the derivative of its state by `about`. The steps run in a loop, so a long span
    takes time but no more code.
    """

    def __init__(self, plant: Plant, span: Expression, least_substeps: int) -> None:
        scenario = plant.scenario
        self.about, self.end = ca.SX.sym("about", scenario.nu), ca.SX.sym("end", plant.obs.numel())
        self.slope = ca.SX.sym("slope", scenario.nx, scenario.nu)
        self.input = plant.middle_input + plant.scales.input * self.about
        period = Stepping.over(plant, scenario.dt)
        implicit = period.implicit
        following = span * (period.substeps / scenario.dt if implicit else plant.timing.fastest)
        self.substeps = ca.fmin(ca.fmax(ca.ceil(following), least_substeps), _MOST_SUBSTEPS)
        self._nx = scenario.nx
        last = ca.SX.sym("last", scenario.nu)
        self.next = Stepping(1, implicit).states(self._rate(plant, last), self.end, span / self.substeps)[-1]
        seeds = ca.vertcat(self.slope, ca.SX.eye(scenario.nu))
        self.next_slope = ca.jtimes(
            self.next[: self._nx], ca.vertcat(self.end[: self._nx], self.about), seeds
        )
        self.next, self.next_slope = ca.substitute([self.next, self.next_slope], [last], [self.input])

    def _rate(self, plant: Plant, last: Expression) -> Rate:
        """Affine about the `last` input, with the slope that a step begins with. A dead zone then has one."""
        dynamics, held = guarded(plant.rate), plant.affine.held(plant.u, last)
        if plant.affine.nonlinear:
            g = ca.substitute(plant.affine.effect(dynamics, last), plant.obs, self.end)
            dynamics = ca.substitute(dynamics, plant.u, held) + g @ ca.sparsify(plant.u - held)
        rate = ca.vertcat(ca.substitute(dynamics, plant.u, self.input), plant.model.reference(plant.v))
        return lambda obs: ca.substitute(rate, plant.obs, obs)

    def effect(self, at_end: Expression) -> Expression:
        """The derivative by `about` of an expression of `end` and `about`."""
        return ca.jacobian(at_end, self.end[: self._nx]) @ self.slope + ca.jacobian(at_end, self.about)


class Step:
    """Write `fields["obs"]` and the other inputs, call `run()`, and read the outputs from `fields`."""

    def __init__(
        self,
        plant: Plant,
        inputs: Mapping[str, Expression],
        outputs: Mapping[str, Expression],
        prediction: Prediction | None,
        nudge: float = 1.0,
    ) -> None:
        symbols = {"obs": plant.obs, **inputs}
        if prediction:
            symbols |= {"about": prediction.about, "end": prediction.end, "slope": ca.vec(prediction.slope)}
            symbols["steps_left"] = left = ca.SX.sym("steps_left")
        layout = Layout(**{name: ca.SX(value).numel() for name, value in {**symbols, **outputs}.items()})
        stored = [layout[name] for name in symbols]
        stored[0] = stored[0] + plant.obs_nudge(nudge)

        def stage(updates: Mapping[str, Expression], again: Expression = 0) -> str:
            values = [ca.densify(ca.SX(value)) for value in (again, *updates.values())]
            again, *values = ca.Function("stage", list(symbols.values()), values).call(stored)
            return layout.stage(dict(zip(updates, values, strict=True)), again)

        stages = []
        if prediction:
            first = {"end": plant.obs, "slope": ca.SX(prediction.slope.numel(), 1)}
            later = {"end": prediction.next, "slope": ca.vec(prediction.next_slope)}
            stages += [
                stage(first | {"steps_left": prediction.substeps}),
                stage(later | {"steps_left": left - 1}, left > 1),
            ]
        record = np.zeros(layout.size)
        self.run = Kernel(layout.size, *stages, stage(outputs)).bind(record)
        self.fields = {name: record[where] for name, where in layout.slices.items()}
        self.outputs = record[layout.slices[next(iter(outputs))].start :]
