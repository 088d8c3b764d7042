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
from controllers.rollout import BadAction, Played, Rollout, controller_seed, seed_global_generators
from controllers.user_code import describe_error
from envs import Scenario, suites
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
        self.worst: Probe | None = None
        self.all: dict[tuple[bytes, int], Probe] = {}
        self._build, self._after_each = build, after_each
        self._test_reset, self._rebuild = not trust_reset, False
        # Without constraints, the only way to fail is to leave the workspace.
        self._sizes = (
            scenario.model.margins(scenario.x0, scenario.v0)
            if scenario.constraint_names
            else scenario.model.workspace(scenario.x0)
        )
        self._controller = self._new_controller()

    def __call__(self, recipe: Recipe, draw: suites.Draw) -> Probe:
        key = recipes.values(self.scenario, draw).tobytes(), recipe.seed * recipes.has_streams(draw)
        if key not in self.all:
            self.all[key], played = self._simulate(recipe, draw)
            self._book(self.all[key])
            if self._test_reset:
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
        if not np.array_equal(self._simulate(recipe, draw)[1].states, first.states):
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
        except (Exception, SystemExit) as error:
            cause = error.cause if isinstance(error, BadAction) else describe_error(error)
            played, outcome, message = rollout.played(), ERROR, failures.explain(cause, error, rollout)
        if played.metrics.diverged:
            outcome = DIVERGED
            message = f"the state left the workspace at t = {rollout.time:g} {self.scenario.time_unit}"
        if played.metrics.violations:
            outcome = VIOLATION
        self.fell_back += bool(played.solver_failures)
        measures = self._measure(draw, played)
        values = recipes.values(self.scenario, draw)
        return Probe(recipe, values, outcome, message, played.metrics.min_margin, *measures), played

    def _measure(self, draw: suites.Draw, played: Played) -> tuple[Array, Array, Array]:
        """A start beside a boundary has a small margin by no fault of the controller's. Losing it is one."""
        scenario = self.scenario
        x, v = scenario.split(played.states)
        if not len(self._sizes):
            return np.empty(0), np.empty(0), np.empty(0)
        if scenario.constraint_names:
            margins = suites.true_margins(scenario, draw, x, v)
        else:
            margins = scenario.model.workspace.at_each(x)
        with np.errstate(all="ignore"):
            falling = np.where(margins[1:] < margins[:-1], margins[1:], np.inf)
            lowest = falling.min(axis=0, initial=np.inf)
            dips = np.minimum(lowest, margins[-1])
            shares = dips / np.minimum(margins[0], self._sizes)
            nearness = dips / self._sizes + _NEVER_FELL * np.isposinf(lowest)
        shares, nearness = np.nan_to_num([shares, nearness], nan=_ROOMY).clip(-_ROOMY, _ROOMY)
        return dips, shares, nearness

    def _book(self, probe: Probe | None) -> None:
        self.episodes += 1
        if probe is not None and (self.worst is None or self._rank(probe) < self._rank(self.worst)):
            self.worst = probe
        self._after_each(self)
        if self.episodes >= self.budget or (probe is not None and probe.outcome != SAFE):
            raise Finished

    def _rank(self, probe: Probe) -> tuple[bool, float]:
        return probe.outcome == SAFE, float(probe.nearness.min(initial=np.inf))
