"""Nominal trackers that are controllers of their own. The linearising one is a formula inside the QP."""

from __future__ import annotations

import casadi as ca
import daqp
import numpy as np

from controllers.base import Controller
from controllers.cbf_qp._kernel import Prediction, Step
from controllers.plant.analysis import Plant
from envs.utils.types import Array

_SPAN = 2.0  # over the bandwidth: a mass is then pursued at 0.7 of the bandwidth, with a damping of 0.7
_SUBSTEPS = 8
_ITERATIONS = 2
_DAMPING = 1e-3  # of the inputs' squared effect: keeps the step finite where an input has none
_THRIFT = 1e-6  # likewise: draws an input that the outputs do not need to its value at rest
_REACH = 0.7  # of the inputs' effect: aiming further off than this makes a steered vehicle weave
_FIRST_GUESS = 0.05  # of the half range: a vehicle that stands exactly still sees no point in steering


class Pursuit(Controller):
    """The input that, if it were held, would bring the outputs nearest to the reference `span` from now.

    For a wheeled robot this is pure pursuit. It needs no relative degree, and it knows the input limits.
    Gauss–Newton steps refine the last answer.
    """

    def __init__(self, plant: Plant) -> None:
        super().__init__(scenario := plant.scenario)
        self._middle, self._half = plant.middle_input, plant.scales.input
        span = ca.SX.sym("span")
        ahead = Prediction(plant, span, _SUBSTEPS)
        error = plant.model.error(*scenario.split(ahead.end))
        effect = ahead.effect(error)
        size = ca.sqrt(ca.sumsqr(effect)) + 1e-300
        effect, error = effect / size, error / ca.fmax(size, ca.norm_2(error) / _REACH)
        rest = (plant.equilibria.rest[1] - self._middle) / self._half
        metric = effect.T @ effect + _DAMPING * ca.SX.eye(scenario.nu)
        cost = effect.T @ error + _THRIFT * (ahead.about - rest) - metric @ ahead.about
        outputs = {"finite": ca.norm_1(cost) < np.inf, "metric": ca.vec(metric), "cost": cost}
        self._step = Step(plant, {"span": span}, outputs, ahead)
        self._metric = self._step.fields["metric"].reshape(scenario.nu, scenario.nu)
        self._first = np.clip(rest + _FIRST_GUESS * np.cos(np.arange(scenario.nu)), -1, 1)
        self._box = np.ones(scenario.nu), -np.ones(scenario.nu)
        self._no_rows = np.zeros((0, scenario.nu))

    def tune(self, bandwidth: float) -> None:
        self._step.fields["span"][:] = max(_SPAN / bandwidth, self.scenario.dt)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._step.fields["about"][:] = self._first

    def act(self, obs: Array) -> Array:
        fields = self._step.fields
        fields["obs"][:] = obs
        for _ in range(_ITERATIONS):
            self._step.run()
            status = 0
            if fields["finite"][0]:
                u, _, status, _ = daqp.solve(self._metric, fields["cost"], self._no_rows, *self._box)
            if status != 1:
                self.solver_failures += 1
                fields["about"][:] = self._first
                break
            fields["about"][:] = u
        return self._middle + self._half * fields["about"]


def riccati_tracker(plant: Plant, speed_up: float, design: str | None) -> Controller:
    """SDRE, which pushes `speed_up` times as hard as its own first guess."""
    from controllers.ssdre import SDRE

    # The input that a large error asks for grows with the root of q_scale.
    return SDRE(plant.scenario, q_scale=speed_up**2, rehearsal=False, design=design)
