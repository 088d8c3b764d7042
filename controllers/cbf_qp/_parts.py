"""The parts that a CBF-QP is put together from."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from controllers.base import Controller, Unsupported
from controllers.cbf_qp._filter import Filter
from controllers.cbf_qp._margins import Guarded, exact_chains, guarded_margins
from controllers.cbf_qp._trackers import Pursuit, riccati_tracker
from controllers.plant.analysis import Plant
from controllers.plant.linearising import linearising_input, repeated_pole
from envs.symbolic.tracing import trace_vector
from envs.utils.types import Array, Expression

_BRAKED = 3.0  # at degree 2 the braking curve respects the input limits, so alpha may be this much higher
_RAMPED = 2.0  # alpha's most, per time in which a rate-limited input crosses half its range
_FASTEST = 0.5  # of the sampling rate, for a derived rate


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
