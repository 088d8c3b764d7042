"""Scenarios and controllers as a user gives them, texts or objects, for use in the user's own process."""

from __future__ import annotations

import copy
import functools
import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import pandas as pd

from benchmark._running.planning.namesakes import USERS
from benchmark._running.workers.scoring import prefer_neighbours
from benchmark._running.workers.tasks import users_targets
from benchmark.scenario_text import load_scenario, members
from controllers import registry
from controllers.observing import refuse_if_blind
from envs import Scenario
from envs.scenarios import BUILT_IN_NAMES, NAMES, is_published

Builder: TypeAlias = Callable[[Scenario], Any]


class NotAController(TypeError, ValueError):
    """`play` promises the one kind of error, and the other functions the other."""


def is_text(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def listed(given: Any) -> list[Any]:
    """The values of a flag that may be repeated."""
    if isinstance(given, Iterable) and not isinstance(given, str | Mapping | pd.DataFrame):
        return list(given)
    return [] if given is None else [given]


def find_scenario(given: str | Scenario, suite: str | None) -> Scenario:
    if isinstance(given, str):
        prefer_neighbours(given)
    return load_scenario(given, suite)


def find_scenarios(given: Any, suite: str) -> list[tuple[str | Scenario, Scenario]]:
    """Each as it was given and under `suite`; by default the paper's five."""
    found: dict[str, tuple[str | Scenario, Scenario]] = {}
    for item in [member for entry in listed(NAMES if given is None else given) for member in members(entry)]:
        scenario = find_scenario(item, suite)
        if found.setdefault(scenario_label(item), (item, scenario))[1].definition != scenario.definition:
            raise ValueError(f"two different scenarios are both called {scenario.name!r}. Rename one")
    if not found:
        raise ValueError("there is no scenario")
    return list(found.values())


def scenario_label(given: str | Scenario) -> str:
    """For a file. An object goes by its name, but never passes for a built-in scenario that it is not."""
    if isinstance(given, str):
        return given
    return given.name + USERS * (given.name in BUILT_IN_NAMES and not is_published(given))


def find_builder(given: Any) -> Builder:
    if is_text(given):
        for target in users_targets(os.fspath(given)):
            prefer_neighbours(target)
        registry.warn_of_plug_ins(os.fspath(given))
        return registry.builder(os.fspath(given))
    if hasattr(given, "act") and not inspect.isclass(given):
        return lambda scenario: given
    if not callable(given):
        raise NotAController(
            f"a controller is a text, a class, a function that builds one or an object with act(obs), not "
            f"{given!r:.80}. To see several together, play each, and call first.plot(second)"
        )
    return given


def named_controllers(given: Any) -> dict[str, Any]:
    """One controller or several, by name. A dict gives the names itself."""
    named: dict[str, Any] = {}
    for item in listed(given):
        for name, controller in item.items() if isinstance(item, Mapping) else [(name_of(item), item)]:
            if named.setdefault(name, controller) != controller:
                raise ValueError(f"two different controllers are both called {name!r}. Name them with a dict")
    return named


def name_of(controller: Any) -> str:
    if is_text(controller):
        return os.fspath(controller).strip()
    if isinstance(controller, functools.partial):
        keywords = ",".join(f"{key}={value}" for key, value in controller.keywords.items())
        return f"{name_of(controller.func)}[{keywords}]"
    name = getattr(controller, "__name__", type(controller).__name__)
    return name + USERS * (name in registry.RESERVED)


def new_controller(build: Builder, scenario: Scenario) -> Any:
    """It gets a copy of the scenario to itself, which holds only what controllers are told."""
    controller = build(copy.deepcopy(scenario.as_told()))
    if not callable(getattr(controller, "act", None)):
        raise NotAController(f"the controller is {controller!r:.80}, which has no act(obs) method")
    refuse_if_blind(controller, scenario)
    return controller
