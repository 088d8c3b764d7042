"""The five scenarios of Batmani and Omidi's paper, and five from the field. Each is built on demand."""

from __future__ import annotations

import copyreg
import functools
import io
import pickle
from typing import Any

import cloudpickle

from envs import suites
from envs.scenario import Scenario
from envs.scenarios import cable_robot, cartpole, crossing, cruise, mechanical, quadrotor, reactor, two_robots
from envs.utils import checks

_PAPER = {
    "mechanical": mechanical.plain,
    "mechanical-conflict": mechanical.conflict,
    "mechanical-ring": mechanical.ring,
    "two-robots": two_robots.scenario,
    "cable-robot": cable_robot.scenario,
}
_FIELD = {
    "cartpole": cartpole.scenario,
    "quadrotor": quadrotor.scenario,
    "cruise": cruise.scenario,
    "crossing": crossing.scenario,
    "reactor": reactor.scenario,
}
_FACTORIES = _PAPER | _FIELD
NAMES, FIELD_NAMES, BUILT_IN_NAMES = tuple(_PAPER), tuple(_FIELD), tuple(_FACTORIES)
SCENARIO_GROUPS = {"field": FIELD_NAMES}


@functools.cache
def _built(name: str) -> Scenario:
    return _FACTORIES[name]()


def in_force(scenario: Scenario | str, suite: str | None = None) -> Scenario:
    """A scenario, or the built-in one of that name, under `suite`; by default, under the one it has."""
    if not isinstance(scenario, Scenario):
        scenario = _built(checks.choice("scenario", scenario, BUILT_IN_NAMES))
    return suites.under(scenario, scenario.suite if suite is None else suite)


def built_in_name(scenario: Scenario) -> str | None:
    """The built-in scenario whose name and equations this one has, whatever its starts or duration."""
    name = scenario.name
    return name if name in _FACTORIES and scenario.model == _built(name).model else None


def published_name(scenario: Scenario) -> str | None:
    """The same, for the scenarios that the paper has designs for."""
    return built_in_name(scenario) if scenario.name in NAMES else None


def is_published(scenario: Scenario) -> bool:
    """Whether this is a built-in scenario with nothing replaced, so that its scores are comparable."""
    if built_in_name(scenario) is None:
        return False
    original = _built(scenario.name).keywords
    return all(
        value is original[key] or repr(value) == repr(original[key])
        for key, value in scenario.keywords.items()
    )


class ScenarioPickler(cloudpickle.Pickler):
    """Writes scenarios with their functions, which are often lambdas and may refer to the scenario itself."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, Scenario) and not is_published(obj):
            return object.__new__, (type(obj),), obj.without_caches()
        return super().reducer_override(obj)


def _reduce(scenario: Scenario) -> Any:
    """A built-in scenario is pickled by name, so that it is still the published one afterwards."""
    if is_published(scenario):
        return in_force, (scenario.name, scenario.suite)
    ScenarioPickler(file := io.BytesIO()).dump(scenario)
    return pickle.loads, (file.getvalue(),)


copyreg.pickle(Scenario, _reduce)
