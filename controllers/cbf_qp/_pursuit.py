"""A tracker that needs no relative degree, and knows the input limits."""

from __future__ import annotations

import math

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
_CYCLE = 20  # periods: steps overshoot for a few after any upset, and then settle by themselves
_LEAP = 0.05  # of the half range: a smaller step may be undone by noise
_HALVINGS = 8
_NO_WORSE = 0.01  # of the inputs' effect: a step may add this to the miss, for the sake of thrift
_DAMPING = 1e-3  # of the inputs' squared effect: keeps the step finite where an input has none
_THRIFT = 1e-6  # likewise: draws an input that the outputs do not need to its value at rest
_REACH = 0.7  # of the inputs' effect: aiming further off than this makes a steered vehicle weave
_FIRST_GUESS = 0.05  # of the half range: a vehicle that stands exactly still sees no point in steering


class Pursuit(Controller):
    """The input that, if it were held, would bring the outputs nearest to the reference `span` from now.

    For a wheeled robot this is pure pursuit. Gauss–Newton steps refine the last answer. If they overshoot
    period after period, that counts as one failure, and for the rest of the episode they have a line search.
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
        self._about[:], self._overshoots = self._first, 0

    def act(self, obs: Array) -> Array:
        self._step.fields["obs"][:] = obs
        self._step.run()
        if not (self._full_steps() if self._overshoots < _CYCLE else self._searched_steps()):
            self.solver_failures += 1
        return self._middle + self._half * self._about

    def _full_steps(self) -> bool:
        """Two of them. They overshoot if the first misses by more, or the second undoes it."""
        start, allowed = self._about.tolist(), self._misses[1]
        if not self._advance():
            return False
        self._step.run()
        halfway, worse = self._about.tolist(), self._misses[0] > allowed
        if not self._advance():
            return False
        undone = math.dist(start, halfway) > 2 * math.dist(start, self._about.tolist()) + _LEAP
        self._overshoots = self._overshoots + 1 if worse or undone else 0
        return self._overshoots < _CYCLE

    def _searched_steps(self) -> bool:
        """Two of them, each halved until it misses by no more."""
        for _ in range(2):
            start, allowed = self._about.copy(), self._misses[1]
            if not self._advance():
                return False
            for _ in range(_HALVINGS):
                self._step.run()
                if self._misses[0] <= allowed:
                    break
                self._about[:] = (self._about + start) / 2
            else:
                self._about[:] = start
                return False
        return True

    def _advance(self) -> bool:
        """Move `about`, where the prediction has been run, by one step, or else to the first guess."""
        status = 0
        if self._misses[1] < np.inf:
            u, _, status, _ = daqp.solve(self._metric, self._step.fields["cost"], self._no_rows, *self._box)
        self._about[:] = u if status == 1 else self._first
        return bool(status == 1)
