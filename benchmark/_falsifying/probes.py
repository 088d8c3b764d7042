"""Plays the search's episodes, keeps to its budget, and measures how near each came to a violation."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmark._falsifying import recipes
from benchmark._falsifying.recipes import Recipe
from benchmark._given import Builder, new_controller
from benchmark._running.workers import failures
from controllers import Unsupported
from controllers.blame import PLANT, PlantFailed
from controllers.rollout import BadAction, Played, Rollout, controller_seed, seed_global_generators
from controllers.user_code import describe_error
from envs import Scenario, suites
from envs.rendering.signals import acting_inputs, margin_names, margins_at
from envs.utils.interrupts import watching_for_ctrl_c
from envs.utils.types import Array

SAFE, VIOLATION, DIVERGED, ERROR = OUTCOMES = ("safe", "violation", "diverged", "error")
_ROOMY = 1e12  # stands for a share that is infinite or undefined, which no optimiser takes
_NEVER_FELL = 1e6  # added to such a margin's nearness, so that it comes after all that did


class Finished(Exception):
    """A fault was found, or the budget is spent."""


@dataclass(frozen=True, eq=False)
class Probe:
    """One episode of the search."""

    recipe: Recipe
    values: Array
    outcome: str
    message: str
    min_margin: float
    dips: Array  # each margin's least value, not counting a rise from the start
    shares: Array  # what the search minimises: each dip, as a share of the margin that there was to lose
    nearness: Array  # what ranks probes: each dip, in units of the published start's margin
    plant_failed: bool = False  # before any violation, so it is no finding


class Prober:
    """Call it with a recipe and its draw. It raises `Finished` after the last episode."""

    def __init__(
        self,
        scenario: Scenario,
        build: Builder,
        seed: int,
        budget: int,
        *,
        trust_reset: bool = False,
        after_each: Callable[[Prober], None] = lambda prober: None,
    ) -> None:
        self.scenario, self.seed, self.budget = scenario, seed, budget
        self.episodes = self.fell_back = 0
        self.plant_failures: list[str] = []
        self.worst: Probe | None = None
        self.all: dict[tuple[bytes, int], Probe] = {}
        self._build, self._after_each = build, after_each
        self._test_reset, self._rebuild = not trust_reset, False
        # Without constraints, the only way to fail is to leave the workspace.
        self.names = margin_names(scenario)
        self._sizes = (
            np.concatenate([scenario.model.margins(scenario.x0, scenario.v0), scenario.scales.input_margin])
            if self.names
            else scenario.model.workspace(scenario.x0)
        )
        self._controller = self._new_controller()

    def __call__(self, recipe: Recipe, draw: suites.Draw) -> Probe:
        key = recipes.values(self.scenario, draw).tobytes(), recipe.seed * recipes.has_streams(draw)
        if key not in self.all:
            self.all[key], played = self._simulate(recipe, draw)
            self._book(self.all[key])
            if self._test_reset and not self.all[key].plant_failed:
                self._check_reset(recipe, draw, played)
        return self.all[key]

    def _new_controller(self) -> Any:
        seed_global_generators(controller_seed(self.seed, 0))
        try:
            with watching_for_ctrl_c():
                return new_controller(self._build, self.scenario)
        except Unsupported as error:
            raise ValueError(f"the controller declines {self.scenario.name}: {error}") from error
        except (Exception, SystemExit) as error:
            raise ValueError(f"cannot build the controller: {describe_error(error)}") from error

    def _check_reset(self, recipe: Recipe, draw: suites.Draw, first: Played) -> None:
        """A fault that needs the episodes before it could not be replayed."""
        self._test_reset = False
        again, second = self._simulate(recipe, draw)
        if again.plant_failed or second.plant_differs(first):
            self._rebuild = True  # the controller's reset is still untested
            warnings.warn(f"{PLANT} did not repeat its first episode, so a case may not either", stacklevel=2)
        elif not np.array_equal(second.states, first.states):
            self._rebuild = True
            warnings.warn(
                "the controller did not repeat its first episode, so it is built anew for each. If it keeps "
                "anything between steps, clear that in reset(seed); draw random numbers from that seed",
                stacklevel=2,
            )
        self._book(None)

    def _simulate(self, recipe: Recipe, draw: suites.Draw) -> tuple[Probe, Played]:
        if self._rebuild:
            self._controller = self._new_controller()
        rollout, outcome, message = Rollout(self.scenario, self.seed, draw=draw), SAFE, ""
        seed_global_generators(rollout.controller_seed)
        try:
            played = rollout.run(self._controller)
        except PlantFailed as error:
            played, message = rollout.played(), failures.short(str(error))
            self.plant_failures.append(message)
        except (Exception, SystemExit) as error:
            cause = error.cause if isinstance(error, BadAction) else describe_error(error)
            played, outcome, message = rollout.played(), ERROR, failures.explain(cause, error, rollout)
        plant_failed = outcome == SAFE and bool(message)
        if played.metrics.diverged and not plant_failed:
            outcome = DIVERGED
            message = f"the state left the workspace at t = {rollout.time:g} {self.scenario.time_unit}"
        if played.metrics.violations:
            outcome, plant_failed = VIOLATION, False
        self.fell_back += bool(played.solver_failures)
        measures = played.metrics.min_margin, *self._measure(rollout, played)
        values = recipes.values(self.scenario, draw)
        return Probe(recipe, values, outcome, message, *measures, plant_failed), played

    def _measure(self, rollout: Rollout, played: Played) -> tuple[Array, Array, Array]:
        """A start beside a boundary has a small margin by no fault of the controller's. Losing it is one."""
        scenario = self.scenario
        x, v = scenario.split(played.states)
        if not len(self._sizes):
            return np.empty(0), np.empty(0), np.empty(0)
        acting = acting_inputs(scenario, rollout.draw.x0, played.inputs, rollout.draw)
        every = margins_at(scenario, x, v, acting, rollout.draw)
        margins, of_input = np.split(every, [len(scenario.constraint_names)], axis=1)
        if not self.names:
            margins = scenario.model.workspace.at_each(x)
        with np.errstate(all="ignore"):
            falling = np.where(margins[1:] < margins[:-1], margins[1:], np.inf)
            lowest = falling.min(axis=0, initial=np.inf)
            dips = np.minimum(lowest, margins[-1])
            # An input is the controller's own doing from the first step on.
            held = of_input.min(axis=0).clip(played.metrics.min_margin)
            dips, lowest = np.append(dips, held), np.append(lowest, held)
            shares = dips / np.minimum(np.append(margins[0], np.full(len(held), np.inf)), self._sizes)
            nearness = dips / self._sizes + _NEVER_FELL * np.isposinf(lowest)
        shares, nearness = np.nan_to_num([shares, nearness], nan=_ROOMY).clip(-_ROOMY, _ROOMY)
        return dips, shares, nearness

    def _book(self, probe: Probe | None) -> None:
        self.episodes += 1
        if probe is not None and not probe.plant_failed:
            self.worst = min(self.worst or probe, probe, key=self._rank)
        self._after_each(self)
        if self.episodes >= self.budget or (probe is not None and probe.outcome != SAFE):
            raise Finished

    def _rank(self, probe: Probe) -> tuple[bool, float]:
        return probe.outcome == SAFE, float(probe.nearness.min(initial=np.inf))
