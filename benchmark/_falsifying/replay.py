"""What `play` does differently for a case."""

from __future__ import annotations

import math
from typing import Any

from benchmark._falsifying.cases import Case
from benchmark._falsifying.probes import ERROR
from benchmark._given import Builder
from benchmark._playing.player import Episode
from benchmark._running.workers.tasks import users_targets
from benchmark._shell import command_line
from controllers.rollout import controller_seed, seed_global_generators
from envs import Scenario
from envs.scenarios import BUILT_IN_NAMES


def unnamed_code(scenario: str, controller: str) -> list[str]:
    """The flags that a replay needs, because a file may not name code to run."""
    flags = [] if scenario in BUILT_IN_NAMES else ["-s", scenario]
    return flags + (["-c", controller] if users_targets(controller) else [])


def texts(case: Case, scenario: str | None, controllers: list[str] | None) -> tuple[str, list[str]]:
    """Those of the command line, or else the case's own if they are built in."""
    needed = unnamed_code(case.scenario, case.controller)
    if ("-s" in needed[::2] and scenario is None) or ("-c" in needed[::2] and not controllers):
        raise ValueError(
            f"{case.path} names code that is not built in, which runs only if you name it yourself. If you "
            f"trust it: {command_line(['play', '--case', str(case.path), *needed])}"
        )
    return case.scenario if scenario is None else scenario, controllers or [case.controller]


def title(case: Case, scenario: Scenario) -> str:
    return f"{scenario.name}, suite {case.suite}, {case.path.name}"


def as_in_the_search(case: Case, build: Builder) -> Builder:
    """There, the global generators are seeded again between the building and each episode."""

    def build_and_seed(scenario: Scenario) -> Any:
        controller = build(scenario)
        seed_global_generators(controller_seed(case.seed, 0))
        return controller

    return build_and_seed


def comparison(case: Case, episode: Episode) -> str:
    margin = episode.metrics.min_margin
    same_end = episode.failed or case.outcome != ERROR
    if same_end and (margin if math.isfinite(margin) else math.inf) == case.min_margin:
        return "This repeats the saved episode."
    return (
        f"This differs from the saved episode ({case.outcome}, least margin {case.min_margin!r}; now "
        f"{margin!r}). The controller or the machine has changed, or the controller does not repeat itself."
    )
