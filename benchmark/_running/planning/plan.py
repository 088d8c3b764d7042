"""The episodes of a run."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import pandas as pd

from benchmark._running.defaults import MAX_EPISODES
from benchmark._running.workers.tasks import ControllerSource, MetricSource, ScenarioSource, Task, fingerprint


@dataclass(frozen=True)
class Plan:
    scenarios: list[ScenarioSource]
    controllers: list[ControllerSource]
    suites: list[str]
    metrics: tuple[MetricSource, ...]
    episodes: int
    seed: int
    trajectories: str
    only: Collection[tuple[str, str]] | None  # the pairs of scenario and controller, if not all

    def pairs(self) -> Iterator[tuple[ScenarioSource, ControllerSource]]:
        # By controller, because a worker is replaced when it moves on from a user's code.
        for controller, scenario in itertools.product(self.controllers, self.scenarios):
            if self.only is None or (scenario.name, controller.name) in self.only:
                yield scenario, controller

    def size(self) -> int:
        return sum(self._episodes(scenario, suite) for scenario, _ in self.pairs() for suite in self.suites)

    def asked(self) -> dict[str, dict[str, int]]:
        """How many episodes each controller gets, by scenario and suite."""
        return {s.name: {suite: self._episodes(s, suite) for suite in self.suites} for s in self.scenarios}

    def _episodes(self, scenario: ScenarioSource, suite: str) -> int:
        return scenario.starts if suite == "paper" else self.episodes

    def tasks(self) -> Iterator[Task]:
        for (scenario, controller), suite in itertools.product(self.pairs(), self.suites):
            kept = {"all": MAX_EPISODES, "published": scenario.starts, "none": 0}[self.trajectories]
            for episode in range(self._episodes(scenario, suite)):
                yield Task(
                    scenario, controller, suite, episode, self.seed, episode < kept, metrics=self.metrics
                )

    def is_current(self, frame: pd.DataFrame) -> pd.Series:
        """For each row, whether today's code made it; NA for a pairing that is not in the plan."""
        expected = {(s.name, c.name): fingerprint(s, c) for s, c in self.pairs()}
        rows = zip(frame.scenario, frame.controller, frame.fingerprint, strict=True)
        current = [expected[s, c] == made.lower() if (s, c) in expected else None for s, c, made in rows]
        return pd.Series(current, frame.index, dtype="boolean")
