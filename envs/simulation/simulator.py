"""The true state and the running score of one or many copies of a scenario."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from envs import suites
from envs.scenario import Scenario
from envs.simulation.chance import Stream
from envs.simulation.estimator import Estimator
from envs.simulation.integrator import period_kernel
from envs.utils import checks
from envs.utils.types import Array

_OPTIONS = ("x0", "v0", "episode", "purpose")


@dataclasses.dataclass(frozen=True)
class Metrics:
    """The score so far, measured on the true trajectory. docs/metrics.md defines each figure."""

    J_e: float
    J: float
    effort: float
    settle_time: float | None
    violations: int
    violation_time: float
    min_margin: float
    diverged: bool


class Simulator:
    """`count` records that `advance()` moves on by one period, from the inputs in `field("command")`.

    `observed` then holds what each copy's controller may see.
    """

    def __init__(self, scenario: Scenario, count: int) -> None:
        self.scenario, bounds = scenario, scenario.uncertainty
        self.records = np.zeros((count, period_kernel(scenario)[0].size))
        self._lateness = Stream(scenario, count, suites.lateness) if bounds.jitter else None
        self._estimator = Estimator(scenario, count) if np.any(bounds.estimate) else None
        sampler = suites.reading_errors if self._estimator else suites.sensor_noise
        self._noise = Stream(scenario, count, sampler) if np.any(bounds.noise + bounds.estimate) else None
        self._inexact = np.zeros((count, scenario.nx + scenario.nv))
        self._bind()

    def _bind(self) -> None:
        self._layout, kernel = period_kernel(self.scenario)
        self._period = kernel.bind(self.records[0] if len(self.records) == 1 else self.records)
        self._state = self.field("state")
        self.observed = self._inexact if self._noise else self._state
        self.advance = self._advance_by_chance if self._noise or self._lateness else self._period

    def __getstate__(self) -> dict[str, Any]:
        bound = ("_layout", "_period", "_state", "observed", "advance")
        return {name: value for name, value in vars(self).items() if name not in bound}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()

    def field(self, name: str) -> Array:
        """A view with one row per copy."""
        return self.records[:, self._layout.slices[name]]

    def _advance_by_chance(self) -> None:
        nx = self.scenario.nx
        if self._lateness:
            self.field("lateness")[:] = self._lateness.now
            self._lateness.move_on()
        self._period()
        if self._noise is None:
            return
        self._noise.move_on()
        if self._estimator:
            v_before = self.observed[:, nx:]
            self._estimator.update(v_before, self.field("last_input"), self._state[:, :nx], self._noise.now)
        self._observe(slice(None), self._noise)

    def _observe(self, copies: int | slice, noise: Stream) -> None:
        self.observed[copies] = self._state[copies]
        if self._estimator:
            self.observed[copies, : self.scenario.nx] = self._estimator.estimate[copies]
        else:
            self.observed[copies, : self.scenario.nx] += noise.now[copies]

    def restart(self, index: int, draw: suites.Draw) -> None:
        scenario, model = self.scenario, self.scenario.model
        record, at = self.records[index], self._layout.slices
        record[:] = 0.0
        record[at["state"]] = np.concatenate([draw.x0, draw.v0])
        record[at["gain"]] = draw.gain
        if scenario.uncertainty.parameters:
            nominal = [scenario.parameters[name].nominal for name in model.varied]
            record[at["parameters"]] = nominal if draw.parameters is None else draw.parameters
            margins = model.varied_margins(draw.x0, draw.v0, record[at["parameters"]])
        else:
            margins = model.margins(draw.x0, draw.v0)
        if draw.gust is not None:
            record[at["gust"]] = draw.gust.ravel()
        record[at["min_margin"]] = record[at["margin"]] = margins.min(initial=np.inf)
        record[at["error_norm"]] = np.linalg.norm(model.error(draw.x0, draw.v0))
        record[at["last_input"]] = record[at["arrived"]] = idle = scenario.idle_input(draw.x0)
        record[at["queue"]].reshape(-1, scenario.nu)[:] = idle
        if model.clock is not None:
            record[at["first_time"]] = draw.v0[model.clock]
        if self._lateness:
            self._lateness.restart(index, draw.lateness)
        if self._noise:
            self._noise.restart(index, draw.noise)
            if self._estimator:
                self._estimator.restart(index, draw.x0, self._noise.now[index])
            self._observe(index, self._noise)

    def metrics(self, index: int) -> Metrics:
        def value(name: str) -> float:
            return float(self.field(name)[index, 0])

        settled = value("error_norm") < self.scenario.tolerance and not value("left")
        return Metrics(
            J_e=value("J_e"),
            J=value("J"),
            effort=value("effort"),
            settle_time=value("unsettled_until") if settled else None,
            violations=int(value("violations")),
            violation_time=value("violation_time"),
            min_margin=value("min_margin"),
            diverged=bool(value("left")),
        )

    def ending_penalty(self, index: int) -> float:
        """More than the rest of the episode would cost, even with an error ten times the outputs' range."""
        scenario = self.scenario
        periods = scenario.steps - self.field("steps")[index, 0] + 1
        error = max(10 * np.linalg.norm(scenario.scales.output), 2 * self.field("error_norm")[index, 0])
        return float(error * periods * scenario.dt)


def choose_draw(
    scenario: Scenario, rng: np.random.Generator, seed: int, options: Mapping[str, Any] | None
) -> suites.Draw:
    """The episode that `reset` was asked for."""
    options = options or {}
    for name in options:
        checks.choice("reset option", name, _OPTIONS)
    overrides: dict[str, Any] = {}
    if "v0" in options:
        overrides["v0"] = checks.vector("v0", options["v0"], scenario.nv)
    if "x0" in options:
        overrides["x0"] = scenario.check_start(options["x0"], overrides.get("v0"))
    if "episode" in options:
        draw = suites.numbered_draw(scenario, seed, options["episode"], options.get("purpose", "evaluation"))
    elif "purpose" in options:
        raise ValueError("the reset option 'purpose' needs an 'episode'")
    else:
        draw = suites.training_draw(scenario, rng)
    return dataclasses.replace(draw, **overrides)
