"""Gymnasium ids for scenarios."""

from __future__ import annotations

import re
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec

from envs.scenario import Scenario
from envs.scenarios import BUILT_IN_NAMES, in_force, is_published


def _title(name: str) -> str:
    return "".join(word[:1].upper() + word[1:] for word in re.split(r"[ ._-]+", name))


def _built_in_id(name: str) -> str:
    return f"SafeTrack/{'CartPole' if name == 'cartpole' else _title(name)}-v0"


def env_id(scenario: Scenario | str) -> str:
    """`SafeTrack/Name-v0` for a built-in scenario and `SafeTrackUser/Name-v0` for any other."""
    scenario = in_force(scenario)
    return (
        _built_in_id(scenario.name) if is_published(scenario) else f"SafeTrackUser/{_title(scenario.name)}-v0"
    )


def _spec(identifier: str, scenario: Scenario | str) -> EnvSpec:
    return EnvSpec(
        identifier,
        entry_point="envs.env:TrackingEnv",
        vector_entry_point="envs.vector:TrackingVectorEnv",
        kwargs={"scenario": scenario},
        # The environment checks every action and the order of calls itself.
        order_enforce=False,
        disable_env_checker=True,
    )


def register(scenario: Scenario) -> str:
    """Give the scenario a Gymnasium id and return it. A later scenario of the same name takes the id over."""
    if not isinstance(scenario, Scenario):
        raise TypeError(f"register takes a Scenario, not {scenario!r}")
    identifier = env_id(scenario)
    if not is_published(scenario):
        gymnasium.registry[identifier] = _spec(identifier, scenario)
    return identifier


def register_built_in() -> None:
    for name in BUILT_IN_NAMES:
        identifier = _built_in_id(name)
        gymnasium.registry[identifier] = _spec(identifier, name)


def make(scenario: Scenario | str, suite: str | None = None, **keywords: Any) -> gymnasium.Env[Any, Any]:
    """An environment for a scenario, or for a built-in one's name. The suite is `paper` unless given."""
    scenario = in_force(scenario, suite)
    spec = _spec(env_id(scenario), scenario.name if is_published(scenario) else scenario)
    return gymnasium.make(spec, suite=scenario.suite, **keywords)
