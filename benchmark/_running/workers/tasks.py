"""What travels to a worker, and what comes back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from benchmark._running.fingerprints.dependencies import Dependencies
from controllers.registry import BUILT_IN, wrapper_functions
from controllers.text import parse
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


@dataclass(frozen=True)
class ControllerSource:
    name: str  # in the rows; it is the controller's text unless it is `pickled`
    text: str  # the same, with paths as the worker must spell them
    pickled: bytes | None
    built_in: bool  # it runs none of the user's code
    digest: str
    needs: Dependencies
    version: str  # in the rows: what the controller is, on any scenario and machine

    @property
    def owner(self) -> str | None:
        return owner_of(self.name) if self.pickled is None else self.name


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


def users_targets(text: str) -> list[str]:
    """What a controller's text names that is not ours: its class or policy, and its wrappers' functions."""
    parsed = parse(text)
    own = [] if parsed.target in BUILT_IN else [parsed.target]
    return [*own, *wrapper_functions(parsed).values()]


def owner_of(text: str) -> str | None:
    """Whose code a controller's text runs, for `Worker.reserve`. Controllers of one file share a worker."""
    files = {target.rpartition(":")[0] or target for target in users_targets(text)}
    return "+".join(sorted(files)) or None


def fingerprint(scenario: ScenarioSource, controller: ControllerSource) -> str:
    # The letters keep a spreadsheet from taking it for a number.
    return "fp" + digest_of(scenario.digest + controller.digest, 16)
