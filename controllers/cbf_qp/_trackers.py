"""The nominal controllers that CBF-QP puts behind its filter."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from controllers.base import Controller, Unsupported
from controllers.cbf_qp._kernel import Step
from controllers.cbf_qp._parts import FASTEST
from controllers.cbf_qp._pursuit import Pursuit
from controllers.plant.analysis import Plant
from controllers.plant.linearising import linearising_input, repeated_pole
from envs.utils.types import Array, Expression


def usual_bandwidth(plant: Plant) -> float:
    return min(3 / plant.timing.response_time, FASTEST / plant.scenario.dt)


class Linearising(Controller):
    """Runs a `law` of the observation and of the `symbols` for the bandwidth and its own last input."""

    def __init__(self, plant: Plant, law: Expression, symbols: dict[str, Expression], nudge: float) -> None:
        super().__init__(scenario := plant.scenario)
        step = Step(plant, symbols, {"input": law}, None, nudge)
        self._run, self._fields = step.run, step.fields
        self._obs, self._input = step.fields["obs"], step.fields["input"]
        self._remembers, self._middle = bool(plant.affine.nonlinear), plant.middle_input
        self._limits = scenario.u_min, scenario.u_max

    def tune(self, bandwidth: float) -> None:
        self._fields["bandwidth"][:] = bandwidth

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._fields["last"][:] = self._middle

    def act(self, obs: Array) -> Array:
        self._obs[...] = obs
        self._run()
        if self._remembers and np.isfinite(self._input).all():
            self._fields["last"][:] = self._input.clip(*self._limits)
        return self._input


class Trackers:
    """Those of one plant. Each is compiled once, and serves for any bandwidth."""

    def __init__(self, plant: Plant, nudge: float, design: str | None) -> None:
        self._plant, self._nudge, self._design = plant, nudge, design
        self._symbols = {"bandwidth": ca.SX.sym("bandwidth"), "last": ca.SX.sym("last", plant.scenario.nu)}
        self._riccati: dict[float, Controller] = {}

    @functools.cached_property
    def linearising_law(self) -> Expression | None:
        plant, poles = self._plant, functools.partial(repeated_pole, self._symbols["bandwidth"])
        return linearising_input(plant, plant.error, poles, partial=True, last=self._symbols["last"])

    @functools.cached_property
    def _linearising(self) -> Linearising:
        if self.linearising_law is None:
            raise Unsupported(
                "the inputs do not steer the outputs independently at the start, so the plant cannot be "
                "linearised by feedback; use tracker=pursuit or tracker=sdre"
            )
        return Linearising(self._plant, self.linearising_law, self._symbols, self._nudge)

    @functools.cached_property
    def _pursuit(self) -> Pursuit:
        return Pursuit(self._plant)

    def tuned(self, settings: Mapping[str, Any]) -> Controller:
        if settings["tracker"] == "sdre":
            return self._sdre(settings["bandwidth"])
        tracker = self._pursuit if settings["tracker"] == "pursuit" else self._linearising
        tracker.tune(settings["bandwidth"])
        return tracker

    def _sdre(self, bandwidth: float) -> Controller:
        from controllers.ssdre import SDRE

        if bandwidth not in self._riccati:
            # The input that a large error asks for grows with the root of q_scale.
            # It is given an observation that is predicted already.
            q_scale = (bandwidth / usual_bandwidth(self._plant)) ** 2
            self._riccati[bandwidth] = SDRE(
                self._plant.scenario, q_scale=q_scale, rehearsal=False, design=self._design, predict=False
            )
        return self._riccati[bandwidth]
