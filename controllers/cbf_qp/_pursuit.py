"""A tracker that needs no relative degree, and knows the input limits."""

from __future__ import annotations

import casadi as ca
import daqp
import numpy as np

from controllers.base import Controller
from controllers.cbf_qp._kernel import Prediction, Step
from controllers.plant.analysis import Plant
from envs.symbolic.slopes import guarded
from envs.utils.types import Array

_SPAN = 2.0  # over the bandwidth: a mass is then pursued at 0.7 of the bandwidth, with a damping of 0.7
_SUBSTEPS = 8
_ITERATIONS = 2
_HALVINGS = 8
_NO_WORSE = 0.01  # of the inputs' effect: a step may add this to the miss, for the sake of thrift
_DAMPING = 1e-3  # of the inputs' squared effect: keeps the step finite where an input has none
_THRIFT = 1e-6  # likewise: draws an input that the outputs do not need to its value at rest
_REACH = 0.7  # of the inputs' effect: aiming further off than this makes a steered vehicle weave
_FIRST_GUESS = 0.05  # of the half range: a vehicle that stands exactly still sees no point in steering


class Pursuit(Controller):
    """The input that, if it were held, would bring the outputs nearest to the reference `span` from now.

    For a wheeled robot this is pure pursuit. Gauss–Newton steps refine the last answer, and one that would
    miss by more is halved until it does not. If that fails, the period counts in `solver_failures`.
    """

    def __init__(self, plant: Plant) -> None:
        super().__init__(scenario := plant.scenario)
        self._middle, self._half = plant.middle_input, plant.scales.input
        span = ca.SX.sym("span")
        ahead = Prediction(plant, span, _SUBSTEPS)
        error = guarded(plant.model.error(*scenario.split(ahead.end)))
        effect, miss = ahead.effect(error), ca.norm_2(error)
        size = ca.sqrt(ca.sumsqr(effect)) + 1e-300
        effect, error = effect / size, error / ca.fmax(size, miss / _REACH)
        rest = (plant.equilibria.rest[1] - self._middle) / self._half
        metric = effect.T @ effect + _DAMPING * ca.SX.eye(scenario.nu)
        cost = effect.T @ error + _THRIFT * (ahead.about - rest) - metric @ ahead.about
        misses = ca.if_else(ca.norm_1(cost) < np.inf, ca.vertcat(miss, miss + _NO_WORSE * size), np.inf)
        outputs = {"misses": misses, "metric": ca.vec(metric), "cost": cost}
        self._step = Step(plant, {"span": span}, outputs, ahead)
        self._about, self._misses = self._step.fields["about"], self._step.fields["misses"]
        self._metric = self._step.fields["metric"].reshape(scenario.nu, scenario.nu)
        self._first = np.clip(rest + _FIRST_GUESS * np.cos(np.arange(scenario.nu)), -1, 1)
        self._box = np.ones(scenario.nu), -np.ones(scenario.nu)
        self._no_rows = np.zeros((0, scenario.nu))

    def tune(self, bandwidth: float) -> None:
        self._step.fields["span"][:] = max(_SPAN / bandwidth, self.scenario.dt)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._about[:] = self._first

    def act(self, obs: Array) -> Array:
        self._step.fields["obs"][:] = obs
        self._step.run()
        for _ in range(_ITERATIONS):
            if not self._improve():
                self.solver_failures += 1
                break
        return self._middle + self._half * self._about

    def _improve(self) -> bool:
        """One step from `about`, at which the prediction has been run, and is again afterwards."""
        about, allowed, status = self._about, self._misses[1], 0
        if allowed < np.inf:
            u, _, status, _ = daqp.solve(self._metric, self._step.fields["cost"], self._no_rows, *self._box)
        if status != 1:
            about[:] = self._first
            return False
        last = about.copy()
        for _ in range(_HALVINGS):
            about[:] = u
            self._step.run()
            if self._misses[0] <= allowed:
                return True
            u = (u + last) / 2
        about[:] = last
        return False
