"""From the text that `-s` takes to a scenario."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from controllers.user_code import load_object
from envs import Scenario
from envs.scenarios import SCENARIO_GROUPS, in_force


def members(given: Any) -> Sequence[Any]:
    """The scenarios that one `-s` stands for: a group's, such as `field`, or just itself."""
    return SCENARIO_GROUPS.get(given, [given]) if isinstance(given, str) else [given]


def load_scenario(text: str | Scenario, suite: str | None = None) -> Scenario:
    """A built-in scenario's name, `path/file.py:name` or `package.module:name`, under `suite`."""
    if isinstance(text, str) and (":" in text or text.endswith(".py")):
        found = load_object(text)
        if not isinstance(found, Scenario):
            raise ValueError(f"{text} is a {type(found).__name__}, not a Scenario")
        return in_force(found, suite)
    return in_force(text, suite)
