"""The parts that a CBF-QP is put together from.

The linearising tracker is a formula inside the QP. The others are controllers of their own.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import casadi as ca
import daqp
import numpy as np

from controllers.base import Controller, Unsupported
from controllers.cbf_qp._filter import Filter
from controllers.cbf_qp._kernel import Prediction, Step
from controllers.cbf_qp._margins import Guarded, exact_chains, guarded_margins
from controllers.plant.analysis import Plant
from controllers.plant.linearising import linearising_input, repeated_pole
from envs.symbolic.tracing import trace_vector
from envs.utils.types import Array, Expression

_SPAN = 2.0  # over the bandwidth: a mass is then pursued at 0.7 of the bandwidth, with a damping of 0.7
_SUBSTEPS = 8
_ITERATIONS = 2
_DAMPING = 1e-3  # of the inputs' squared effect: keeps the step finite where an input has none
_THRIFT = 1e-6  # likewise: draws an input that the outputs do not need to its value at rest
_REACH = 0.7  # of the inputs' effect: aiming further off than this makes a steered vehicle weave
_FIRST_GUESS = 0.05  # of the half range: a vehicle that stands exactly still sees no point in steering
_BRAKED = 3.0  # at degree 2 the braking curve respects the input limits, so alpha may be this much higher
_RAMPED = 2.0  # alpha's most, per time in which a rate-limited input crosses half its range
_FASTEST = 0.5  # of the sampling rate, for a derived rate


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
    # It is given an observation that is predicted already.
    return SDRE(plant.scenario, q_scale=speed_up**2, rehearsal=False, design=design, predict=False)


def usual_bandwidth(plant: Plant) -> float:
    return min(3 / plant.timing.response_time, _FASTEST / plant.scenario.dt)


class Parts:
    """Trackers and filters for one plant. Each is compiled once, and serves for any numbers."""

    def __init__(self, plant: Plant, nominal: Any, nudge: float, design: str | None) -> None:
        self.plant, self.has_nominal, self._nudge = plant, nominal is not None, nudge
        self._design = design
        self.chains = exact_chains(plant)
        self._inputs = {"bandwidth": ca.SX.sym("bandwidth"), "given": ca.SX.sym("given", plant.scenario.nu)}
        self._nominal = None
        if nominal is not None:
            self._nominal = trace_vector("nominal", nominal, plant.x, plant.v, size=plant.scenario.nu)
        self._filters: dict[tuple[bool, str], Filter] = {}
        self._riccati: dict[float, Controller] = {}

    @functools.cached_property
    def margins(self) -> list[Guarded]:
        return guarded_margins(self.plant, self.chains)

    @functools.cached_property
    def linearising(self) -> Expression | None:
        poles = functools.partial(repeated_pole, self._inputs["bandwidth"])
        return linearising_input(self.plant, self.plant.error, poles, partial=True)

    @functools.cached_property
    def _pursuit(self) -> Pursuit:
        return Pursuit(self.plant)

    def rates(self, settings: Mapping[str, Any]) -> Array:
        """Each limit's alpha."""
        plant, scenario = self.plant, self.plant.scenario
        if "alpha" in settings:
            return np.broadcast_to(settings["alpha"], len(plant.limit_names))
        times = np.where(plant.stopping.times > 0, plant.stopping.times, plant.timing.response_time)
        rates = settings["alpha_scale"] / times
        if settings["barrier"] == "sampled":
            rates = rates * [_BRAKED if margin.brakes else 1 for margin in self.margins]
            ramps = [_RAMPED * margin.ramp if len(margin.chain) > 2 else np.inf for margin in self.margins]
            rates = np.minimum(rates, ramps)
        return np.minimum(rates, _FASTEST / scenario.dt)

    def assemble(self, settings: Mapping[str, Any]) -> tuple[Controller | None, Filter]:
        """The tracker, unless it is a formula inside the filter, and the filter, both set to `settings`."""
        tracker: Controller | None = None
        wanted, bandwidth = self._inputs["given"], settings["bandwidth"]
        if self._nominal is not None:
            wanted = self._nominal
        elif settings["tracker"] == "linearising":
            if (wanted := self.linearising) is None:
                raise Unsupported(
                    "the inputs do not steer the outputs independently at the start, so the plant cannot be "
                    "linearised by feedback; use tracker=pursuit or tracker=sdre"
                )
        elif settings["tracker"] == "pursuit":
            tracker = self._pursuit
            self._pursuit.tune(bandwidth)
        else:
            if bandwidth not in self._riccati:
                speed_up = bandwidth / usual_bandwidth(self.plant)
                self._riccati[bandwidth] = riccati_tracker(self.plant, speed_up, self._design)
            tracker = self._riccati[bandwidth]
        kind = (tracker is None, settings["barrier"])
        if kind not in self._filters:
            margins = self.margins if settings["barrier"] == "sampled" else None
            self._filters[kind] = Filter(self.plant, wanted, self._inputs, self.chains, margins, self._nudge)
        fields = self._filters[kind].fields
        fields["alpha"][:] = self.rates(settings)
        for name in ("bandwidth", "backoff", "braking"):
            fields[name][:] = settings[name]
        return tracker, self._filters[kind]
