"""One episode in this process."""

from __future__ import annotations

from controllers import Controller
from controllers.rollout import BadAction, Played, Rollout, controller_seed, count, seed_global_generators
from envs import Scenario

__all__ = ["BadAction", "Played", "Rollout", "controller_seed", "count", "play", "seed_global_generators"]


def play(
    scenario: Scenario,
    controller: Controller,
    *,
    seed: int = 0,
    episode: int = 0,
    purpose: str = "evaluation",
) -> Played:
    """The bare samples of what `benchmark.play` shows, for programs written before there was one.

    The result has `metrics`, `states`, `inputs`, `step_seconds`, `solver_failures` and `lateness`.
    """
    return Rollout(scenario, seed, episode, purpose).run(controller)
