"""The parts that a filter is put together from."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from controllers.cbf_qp._filter import Filter
from controllers.cbf_qp._margins import Guarded, exact_chains, guarded_margins
from controllers.cbf_qp._swerve import Swerve, obstacles
from controllers.plant.analysis import Plant
from envs.utils.types import Array

FASTEST = 0.5  # of the sampling rate, for a derived rate
_BRAKED = 3.0  # at degree 2 the braking curve respects the input limits, so alpha may be this much higher
_RAMPED = 2.0  # alpha's most, per time in which a rate-limited input crosses half its range


class Parts:
    """Those of one plant. Each is compiled once, and serves for any numbers."""

    def __init__(self, plant: Plant, nudge: float) -> None:
        self.plant, self._nudge = plant, nudge
        self.chains = exact_chains(plant)
        self._filters: dict[str, Filter] = {}

    @functools.cached_property
    def margins(self) -> list[Guarded]:
        return guarded_margins(self.plant, self.chains)

    @functools.cached_property
    def obstacles(self) -> list[int]:
        return obstacles(self.plant)

    @functools.cached_property
    def _swerve(self) -> Swerve:
        return Swerve(self.plant, self.margins, self.obstacles)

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
        return np.minimum(rates, FASTEST / scenario.dt)

    def filter(self, settings: Mapping[str, Any]) -> Filter:
        if (barrier := settings["barrier"]) not in self._filters:
            margins = self.margins if barrier == "sampled" else None
            self._filters[barrier] = Filter(self.plant, self.chains, margins, self._nudge)
        self._tune(self._filters[barrier].fields, settings)
        return self._filters[barrier]

    def swerve(self, settings: Mapping[str, Any]) -> Swerve | None:
        if not (settings.get("swerve") and self.obstacles):
            return None
        self._tune(self._swerve.fields, settings)
        self._swerve.fields["span"][:] = settings["swerve"] * self.plant.timing.response_time
        return self._swerve

    def _tune(self, fields: Mapping[str, Array], settings: Mapping[str, Any]) -> None:
        fields["alpha"][:] = self.rates(settings)
        for name in ("backoff", "braking"):
            fields[name][:] = settings[name]
