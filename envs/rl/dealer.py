"""The episodes that an RL wrapper deals, and its penalty."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import math
import warnings

import numpy as np

from envs import suites
from envs.physics.truths import PythonClass
from envs.rl.track import track
from envs.scenario import MAX_STEPS, Scenario
from envs.utils import checks
from envs.utils.types import Array

_TRIES = 20
_KEPT_MARGIN = 0.1  # of a margin's typical size, so that a start beside a constraint is seldom doomed


def _keeps_its_own_time(scenario: Scenario) -> bool:
    """Whether the plant depends on time, and is a class that is not told when an episode begins."""
    if not (isinstance(scenario.truth, PythonClass) and scenario.model.timed_dynamics):
        return False
    given = scenario.keywords["truth"]
    return "t" not in list(inspect.signature(getattr(given, "func", given).reset).parameters)[3:]


class Dealer:
    def __init__(self, scenario: Scenario, penalty: float, episode_steps: int | None) -> None:
        self.scenario = scenario.under("starts") if scenario.suite == "paper" else scenario
        self.penalty = penalty
        self.episode_steps = scenario.steps
        if episode_steps is not None:
            asked = checks.integer("episode_steps", episode_steps, 1, MAX_STEPS)
            self.episode_steps = min(asked, scenario.steps)
        self.is_short = self.episode_steps < scenario.steps
        self._begins_later = self.is_short and not _keeps_its_own_time(scenario)
        if self.is_short and not self._begins_later:
            warnings.warn(
                f"every training episode begins at t = 0, since the dynamics of {scenario.name} depend on "
                "time and its truth cannot begin later. Give the truth's reset a third argument t",
                stacklevel=2,
            )
        self._track = track(scenario) if self._begins_later and scenario.model.clock is not None else None

    @property
    def penalty(self) -> float:
        return self._penalty

    @penalty.setter
    def penalty(self, value: float) -> None:
        self._penalty = checks.positive("penalty", value, or_zero=True)

    def draw(self, rng: np.random.Generator, *, start_is_given: bool = False) -> suites.Draw:
        """A training episode. Short ones would never meet the later reference if all began at `v0`."""
        draw = suites.training_draw(self.scenario, rng)
        if not self._begins_later or rng.random() >= 0.5:
            return draw
        if self._track is not None:
            return draw if start_is_given else self._later(draw, self._track, rng)
        path = self.scenario.reference_path
        return dataclasses.replace(draw, v0=path[rng.integers(len(path))])

    def _later(self, draw: suites.Draw, track: Array, rng: np.random.Generator) -> suites.Draw:
        """By a later time the plant has moved on with the reference, and keeps a share of its first error."""
        scenario, model = self.scenario, self.scenario.model
        states, references = scenario.split(track)
        in_time = math.ceil(len(track) * (1 - self.episode_steps / scenario.steps))
        least = _KEPT_MARGIN * np.minimum(scenario.scales.margin, model.margins(draw.x0, draw.v0))
        for _ in range(_TRIES):
            k = rng.integers(in_time)
            x, v = states[k] + rng.random() * (draw.x0 - states[0]), references[k]
            with contextlib.suppress(ValueError):  # no episode can start there
                if (model.margins(scenario.check_start(x, v), v) > least).all():
                    return dataclasses.replace(draw, x0=x, v0=v)
        return draw
