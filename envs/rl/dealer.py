"""The episodes that an RL wrapper deals."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import math
import warnings
from typing import Any

import numpy as np

from envs import suites
from envs.draws import restarted
from envs.physics.truths import PythonClass
from envs.rl.track import track
from envs.rl.viable import viable
from envs.scenario import MAX_STEPS, Scenario
from envs.utils import checks
from envs.utils.types import Array

_CANDIDATES = 1000
_LEAST_LOOKAHEAD = 1000  # periods for which a later start must stay safe, however short its episode
_KEPT_MARGIN = 0.1  # of a margin's typical size


def _keeps_its_own_time(scenario: Scenario) -> bool:
    """Whether the plant depends on time, and is a class that is not told when an episode begins."""
    if not (isinstance(scenario.truth, PythonClass) and scenario.model.timed_dynamics):
        return False
    given = scenario.keywords["truth"]
    return "t" not in list(inspect.signature(getattr(given, "func", given).reset).parameters)[3:]


class Dealer:
    def __init__(self, scenario: Scenario, episode_steps: int | None) -> None:
        self.scenario = scenario.under("starts") if scenario.suite == "paper" else scenario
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
        self._timed = self._begins_later and scenario.model.clock is not None
        if self._timed:
            steps = self.episode_steps
            self._later_starts = scenario.derived(f"later starts {steps}", lambda s: _later_starts(s, steps))
            if not len(self._later_starts):
                warnings.warn(
                    f"every training episode begins at t = 0, since no later state on the reference of "
                    f"{scenario.name} could be kept safe. Train on whole episodes",
                    stacklevel=2,
                )

    def draw(self, rng: np.random.Generator, *, start_is_given: bool = False) -> suites.Draw:
        """A training episode. Short ones would never meet the later reference if all began at `v0`."""
        draw = suites.training_draw(self.scenario, rng)
        if not self._begins_later or rng.random() >= 0.5:
            return draw
        if self._timed:
            return draw if start_is_given else self._later(draw, rng)
        path = self.scenario.reference_path
        return dataclasses.replace(draw, v0=path[rng.integers(len(path))])

    def with_start(self, options: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
        """The options of a `reset`, with a training episode's start unless they choose one."""
        if "episode" in options:
            return options
        draw = self.draw(rng, start_is_given="x0" in options or "v0" in options)
        return {"x0": draw.x0, "v0": draw.v0} | options

    def _later(self, draw: suites.Draw, rng: np.random.Generator) -> suites.Draw:
        if not len(self._later_starts):
            return draw
        start = self._later_starts[rng.integers(len(self._later_starts))].copy()
        with contextlib.suppress(ValueError):  # it is unsafe under the parameters that can be drawn
            return restarted(self.scenario, draw, *self.scenario.split(start))
        return draw


def _later_starts(scenario: Scenario, steps: int) -> Array:
    """Viable rows `[x, v]`. The plant has moved on with the reference, and keeps a share of a first error."""
    model, rng, found = scenario.model, np.random.default_rng(0), []
    states, references = scenario.split(track(scenario))
    in_time = math.ceil(len(states) * (1 - steps / scenario.steps))
    for _ in range(_CANDIDATES):
        first, k = suites.random_start(scenario, rng), rng.integers(in_time)
        least = _KEPT_MARGIN * np.minimum(scenario.scales.margin, model.margins(first, scenario.v0))
        x, v = states[k] + rng.random() * (first - states[0]), references[k]
        with contextlib.suppress(ValueError):  # no episode can start there
            if (model.margins(scenario.check_start(x, v), v) > least).all():
                found.append(np.concatenate([x, v]))
    starts = np.reshape(found, (-1, scenario.nx + scenario.nv))
    periods = max(math.ceil(steps * scenario.dt / scenario.keywords["dt"]), _LEAST_LOOKAHEAD)
    return starts[viable(scenario, starts, periods)]
