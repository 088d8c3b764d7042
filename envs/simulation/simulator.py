"""The true state and the running score of one or many copies of a scenario."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from envs import suites
from envs.scenario import Scenario
from envs.simulation.integrator import period_kernel
from envs.utils import checks
from envs.utils.types import Array

NOISE_BLOCK = 128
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


@functools.lru_cache(maxsize=64)
def _kernel(equations: _SameEquations) -> Any:
    return period_kernel(equations.scenario)


@dataclasses.dataclass(frozen=True)
class _SameEquations:
    """A cache key under which a scenario's copies for one suite are equal."""

    original: int
    suite: str
    scenario: Scenario = dataclasses.field(compare=False)


class Simulator:
    """`count` records that `advance()` moves on by one period, from the inputs in `field("command")`."""

    def __init__(self, scenario: Scenario, count: int) -> None:
        self.scenario = scenario
        # The key holds the scenario, so this id cannot be reused while the entry lives.
        self._layout, kernel = _kernel(_SameEquations(id(scenario.model), scenario.suite, scenario))
        self.records = np.zeros((count, self._layout.size))
        self.advance = kernel.bind(self.records[0] if count == 1 else self.records)

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulator, (self.scenario, len(self.records)), self.records

    def __setstate__(self, records: Array) -> None:
        self.records[:] = records

    def field(self, name: str) -> Array:
        """A view with one row per copy."""
        return self.records[:, self._layout.slices[name]]

    def restart(self, index: int, draw: suites.Draw) -> None:
        record, at = self.records[index], self._layout.slices
        record[:] = 0.0
        record[at["state"]] = np.concatenate([draw.x0, draw.v0])
        record[at["gain"]] = draw.gain
        model = self.scenario.model
        record[at["min_margin"]] = record[at["margin"]] = model.margins(draw.x0, draw.v0).min(initial=np.inf)
        record[at["error_norm"]] = np.linalg.norm(model.error(draw.x0, draw.v0))
        record[at["last_input"]] = idle = self.scenario.idle_input(draw.x0)
        if delay := self.scenario.uncertainty.delay:
            record[at["queue"]] = np.tile(idle, delay)
        if model.clock is not None:
            record[at["first_time"]] = draw.v0[model.clock]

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
