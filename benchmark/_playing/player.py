"""`benchmark.play`: one episode in the caller's own process, where a debugger can reach it."""

from __future__ import annotations

import contextlib
import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from benchmark._given import Builder, find_builder, find_scenario, name_of, new_controller
from benchmark._playing.stored import stored_lateness
from benchmark._recording import Recording, record_played
from benchmark._running.workers import failures
from benchmark._warning_signs import warning_signs
from controllers.blame import PlantFailed
from controllers.rollout import Played, Rollout
from controllers.seeding import global_generators_seeded
from envs import Scenario, suites
from envs.simulation.simulator import Metrics
from envs.utils.interrupts import watching_for_ctrl_c

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Episode:
    """What one controller did in one episode, measured on the true trajectory.

    `name`, `warnings` and `solver_failures` are as in its row, and `controller` is as the episode left it.
    `scenario` is under the episode's suite. If it `failed`, an exception ended it, and the rest covers the
    time until then.
    """

    name: str
    scenario: Scenario
    controller: Any
    warnings: tuple[str, ...]
    failed: bool
    title: str
    _played: Played
    _draw: suites.Draw
    _plant_failed: bool = False

    @property
    def metrics(self) -> Metrics:
        """`J_e`, `J`, `effort`, `settle_time`, `violations`, `violation_time`, `min_margin` and `diverged`.

        docs/metrics.md defines them.
        """
        return self._played.metrics

    @property
    def solver_failures(self) -> int:
        return self._played.solver_failures

    @functools.cached_property
    def frame(self) -> pd.DataFrame:
        """One row per sample: time, then states, outputs, targets, inputs, margins and signals by name."""
        return self.recording.frame()

    @functools.cached_property
    def recording(self) -> Recording:
        cut_short = self.failed or self.metrics.diverged
        return record_played(self.scenario, self._played, self._draw, self.name, self.verdict, cut_short)

    @property
    def verdict(self) -> str:
        """The outcome in a few words, as in the figure's legend."""
        metrics, steps = self.metrics, len(self._played.inputs)
        if self.failed or metrics.diverged:
            # The J_e of a shortened episode would look better than that of a whole one.
            how = "the plant failed" if self._plant_failed else "failed" if self.failed else "diverged"
            return f"{how} at t = {steps * self.scenario.dt:g}"
        safety = f"unsafe in {metrics.violations:,} of {steps:,} steps" if metrics.violations else "safe"
        if late := self._played.lateness:
            safety = safety.replace("steps", "periods")
            safety += f", {np.count_nonzero(late):,} of {len(late):,} steps late"
        return f"J_e {metrics.J_e:.4g}, {safety}"

    def plot(self, *others: Episode) -> Figure:
        """Outputs, states, inputs and margins over time, with those of other episodes of this scenario."""
        from matplotlib import pyplot

        from benchmark._playing.figure import draw
        from envs.rendering.drawing import house_style

        for other in others:
            if not isinstance(other, Episode) or other.scenario.model != self.scenario.model:
                raise ValueError(f"plot takes other episodes of {self.scenario.name}, not {other!r:.80}")
        title = self.title if all(other.title == self.title for other in others) else self.scenario.name
        figure = pyplot.figure()
        with house_style():
            return draw(figure, [episode.recording for episode in (self, *others)], title)

    def __repr__(self) -> str:
        return f"<{self.name} on {self.title}: {'; '.join([self.verdict, *self.warnings])}>"


def play(
    scenario: str | Scenario,
    controller: Any,
    suite: str | None = None,
    *,
    episode: int = 0,
    seed: int = 0,
    name: str | None = None,
    replay: Any = None,
) -> Episode:
    """Run in this process the episode that `run` gives this suite, number and seed.

    - `scenario`: a name, a `path/file.py:name` text or a `Scenario`, whose own suite is the default.
    - `controller`: a text such as `"ssdre[q_z=1e4]"`, a class, a function that builds one from a scenario, or
      a controller that is already built.
    - `name`: the controller's, in figures and in the rows of `replay`.
    - `replay`: under `realtime`, a results folder or rows of `run`. The steps are late as in this episode's
      row.

    The controller's exception passes through, as does a truth's `PlantError`. Its attribute `episode` holds
    what happened until then.
    """
    task, name = find_scenario(scenario, suite), name or name_of(controller)
    late = None if replay is None else stored_lateness(replay, task, name, episode, seed)
    rollout = Rollout(task, seed, episode, lateness=late)
    return play_out(rollout, find_builder(controller), name, title_of(task, episode, seed))


def title_of(scenario: Scenario, episode: int, seed: int) -> str:
    return f"{scenario.name}, suite {scenario.suite}, episode {episode}, seed {seed}"


def play_out(rollout: Rollout, build: Builder, name: str, title: str) -> Episode:
    scenario = rollout.scenario
    with global_generators_seeded(rollout.controller_seed), watching_for_ctrl_c():
        controller = new_controller(build, scenario)
        try:
            played = rollout.run(controller, signals=True)
        except BaseException as error:
            plants_fault = isinstance(error, PlantFailed)
            who = f"the true plant of {scenario.name}, and not {name}," if plants_fault else name
            with contextlib.suppress(AttributeError):  # a frozen exception takes nothing
                vars(error)["episode"] = Episode(
                    name, scenario, controller, (), True, title, rollout.played(), rollout.draw, plants_fault
                )
                error.add_note(f"This was {who} {failures.moment(rollout)}.")
            raise
    warnings = tuple(warning_signs(rollout, played, controller))
    return Episode(name, scenario, controller, warnings, False, title, played, rollout.draw)
