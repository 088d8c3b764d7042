"""The true state and the running score of one or many copies of a scenario."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from envs.copying import Copyable
from envs.draws import Draw, numbered_draw, restarted, training_draw
from envs.physics.truths import BlackBox, PlantError
from envs.scenario import Scenario
from envs.simulation import period
from envs.simulation.chance import Stream
from envs.simulation.integrator import Integrated
from envs.simulation.sampled import Sampled
from envs.symbolic.native import Layout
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


class TruePlant(Protocol):
    """What is simulated, in as many copies as it has `records`. Their fields are those of `period.record`."""

    layout: Layout
    records: Array

    def restart(self, index: int, draw: Draw) -> None:
        """Begin an episode in one copy, whose record is already set."""

    def advance(self) -> None:
        """Move each record on by one period under its `command`, and add to its score."""

    def close(self) -> None: ...


class Observer(Protocol):
    observed: Array  # a row for each copy

    def restart(self, index: int) -> None: ...

    def update(self) -> None: ...


class Simulator(Copyable):
    """`count` records that `advance()` moves on by one period, from the inputs in `field("command")`.

    `observed` then holds what each copy's controller may see.
    """

    def __init__(self, scenario: Scenario, count: int) -> None:
        self.scenario, stresses = scenario, scenario.stresses
        kind = Sampled if isinstance(scenario.truth, BlackBox) else Integrated
        self._plant: TruePlant = kind(scenario, count)
        self.records, self._slices = self._plant.records, self._plant.layout.slices
        self._streams = [Stream(scenario, each, self.field(each.stream)) for each in stresses if each.stream]
        self._observers: list[Observer] = [each.observer(self) for each in stresses if each.observes]
        self.observed = self._observers[0].observed if self._observers else self.field("state")
        self.advance = self._advance_by_chance if self._streams else self._plant.advance
        # A single environment's views, made once because each would cost a tenth of its step.
        self.first = self.field("command")[0], self.records[0, :3], self.observed[0], self.field("state")[0]

    def field(self, name: str) -> Array:
        """A view with one row per copy."""
        return self.records[:, self._slices[name]]

    def _advance_by_chance(self) -> None:
        self._plant.advance()
        for stream in self._streams:
            stream.update()
        for observer in self._observers:
            observer.update()

    def restart(self, index: int, draw: Draw) -> None:
        scenario, model = self.scenario, self.scenario.model
        record, at = self.records[index], self._slices
        record[:] = 0.0
        record[at["state"]] = np.concatenate([draw.x0, draw.v0])
        period.start(scenario, self._plant.layout, record, draw.x0, draw.hidden)
        if "parameters" in at:
            margins = model.varied_margins(draw.x0, draw.v0, record[at["parameters"]])
        else:
            margins = model.margins(draw.x0, draw.v0)
        record[at["min_margin"]] = record[at["margin"]] = margins.min(initial=np.inf)
        record[at["error_norm"]] = np.linalg.norm(model.error(draw.x0, draw.v0))
        if model.clock is not None:
            record[at["first_time"]] = draw.v0[model.clock]
        self._plant.restart(index, draw)
        for stream in self._streams:
            stream.restart(index, draw.hidden)
        for observer in self._observers:
            observer.restart(index)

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

    def close(self) -> None:
        self._plant.close()

    def end_early(self, index: int) -> float:
        """The penalty for an episode that has terminated, unless the fault is the truth's."""
        if self.scenario.truth is not None and self.field("left")[index, 0] == period.UNDEFINED:
            x, u = self.field("state")[index, : self.scenario.nx], self.field("applied")[index]
            raise PlantError(f"the equations of the truth are not finite near x = {x} under u = {u}")
        return self._penalty(index)

    def _penalty(self, index: int) -> float:
        """More than the rest of the episode would cost, even with an error ten times the outputs' range."""
        scenario = self.scenario
        periods = scenario.steps - self.field("steps")[index, 0] + 1
        error = max(10 * np.linalg.norm(scenario.scales.output), 2 * self.field("error_norm")[index, 0])
        return float(error * periods * scenario.dt)


def choose_draw(
    scenario: Scenario, rng: np.random.Generator, seed: int, options: Mapping[str, Any] | None
) -> Draw:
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
        draw = numbered_draw(scenario, seed, options["episode"], options.get("purpose", "evaluation"))
    elif "purpose" in options:
        raise ValueError("the reset option 'purpose' needs an 'episode'")
    else:
        draw = training_draw(scenario, rng)
    if not overrides:
        return draw
    return restarted(scenario, draw, overrides.get("x0", draw.x0), overrides.get("v0", draw.v0))
