"""What travels to a worker, and what comes back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

from benchmark._running.fingerprints.dependencies import Dependencies
from benchmark._running.fingerprints.mentions import mentions
from envs.utils.digests import digest_of


@dataclass(frozen=True)
class ScenarioSource:
    name: str  # in the rows
    text: str | None  # what `-s` takes; an object from Python has none
    env_id: str
    starts: int  # how many are published
    pickled: bytes
    digest: str
    needs: Dependencies  # the files that a worker reads
    definition: str  # in the rows: what the task is
    has_truth: bool = False
    states: tuple[str, ...] = ()  # their labels


@dataclass(frozen=True)
class ControllerSource:
    name: str  # in the rows; it is the controller's text unless it is `pickled`
    text: str  # the same, with paths as the worker must spell them
    pickled: bytes | None
    owner: str | None  # whose code it runs, for `Worker.reserve`
    digest: str
    needs: Dependencies
    version: str  # in the rows: what the controller is, on any scenario and machine

    @property
    def built_in(self) -> bool:
        """Whether it runs none of the user's code."""
        return self.owner is None


@dataclass(frozen=True)
class MetricSource:
    name: str  # of its column
    text: str  # a `path/file.py:name` as the worker must spell it, unless it is `pickled`
    pickled: bytes | None
    version: str  # in the rows
    needs: Dependencies


Source: TypeAlias = ScenarioSource | ControllerSource | MetricSource


@dataclass(frozen=True)
class Task:
    """One episode."""

    scenario: ScenarioSource
    controller: ControllerSource
    suite: str
    episode: int
    seed: int
    keep_trajectory: bool = False
    nudge: int = 0  # above zero: which imitation of another processor's rounding to apply
    lateness: tuple[int, ...] | None = None  # to replay, in place of the measured one
    metrics: tuple[MetricSource, ...] = ()

    @property
    def key(self) -> tuple[str, str, str, int, int]:
        return self.scenario.name, self.controller.name, self.suite, self.episode, self.seed

    @property
    def setup(self) -> tuple[str, str, str]:
        """The same for tasks whose controllers are built alike."""
        return fingerprint(self.scenario, self.controller), self.scenario.name, self.suite

    def row(self, status: str, message: str = "") -> dict[str, Any]:
        return {
            "scenario": self.scenario.name,
            "controller": self.controller.name,
            "suite": self.suite,
            "episode": self.episode,
            "seed": self.seed,
            "status": status,
            "env_id": self.scenario.env_id,
            "fingerprint": fingerprint(self.scenario, self.controller),
            "definition": self.scenario.definition,
            "controller_version": self.controller.version,
            "message": message,
        }


@dataclass(frozen=True)
class Outcome:
    row: dict[str, Any]
    trajectory: bytes | None = None
    machine: dict[str, Any] | None = None  # the description of `row["machine"]`
    frame: bytes | None = None  # pickled, on its way to the task's metrics


def users_targets(text: str) -> list[str]:
    """The code that a controller's text names and that is not ours: classes, functions and policies."""
    return [mention.text for mention in mentions(text) if mention.source]


def owner_of(text: str) -> str | None:
    """Controllers that are made of the same files share a worker."""
    return "+".join(sorted({mention.source for mention in mentions(text)} - {""})) or None


def fingerprint(scenario: ScenarioSource, controller: ControllerSource) -> str:
    # The letters keep a spreadsheet from taking it for a number.
    return "fp" + digest_of(scenario.digest + controller.digest, 16)
