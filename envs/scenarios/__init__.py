"""The five scenarios of Batmani and Omidi's paper, and five from the field. Each is built on demand."""

from __future__ import annotations

import copyreg
import functools
import io
import pickle
from collections.abc import Sequence
from typing import Any

import cloudpickle

from envs.scenario import Scenario
from envs.scenarios import cable_robot, cartpole, crossing, cruise, mechanical, quadrotor, reactor, two_robots
from envs.utils import checks

# Each one's factory, and its numbers of states and inputs, which rule most plants out before it is built.
_PAPER = {
    "mechanical": (mechanical.plain, 4, 2),
    "mechanical-conflict": (mechanical.conflict, 4, 2),
    "mechanical-ring": (mechanical.ring, 4, 2),
    "two-robots": (two_robots.scenario, 4, 4),
    "cable-robot": (cable_robot.scenario, 4, 2),
}
_FIELD = {
    "cartpole": (cartpole.scenario, 4, 1),
    "quadrotor": (quadrotor.scenario, 12, 4),
    "cruise": (cruise.scenario, 2, 1),
    "crossing": (crossing.scenario, 4, 2),
    "reactor": (reactor.scenario, 2, 1),
}
_FACTORIES = _PAPER | _FIELD
NAMES, FIELD_NAMES, BUILT_IN_NAMES = tuple(_PAPER), tuple(_FIELD), tuple(_FACTORIES)
SCENARIO_GROUPS = {"field": FIELD_NAMES}


@functools.cache
def _built(name: str) -> Scenario:
    return _FACTORIES[name][0]()


def in_force(scenario: Scenario | str, suite: str | None = None) -> Scenario:
    """A scenario, or the built-in one of that name, under `suite`; by default, under the one it has."""
    if not isinstance(scenario, Scenario):
        scenario = _built(checks.choice("scenario", scenario, BUILT_IN_NAMES))
    return scenario.under(scenario.suite if suite is None else suite)


def built_in_name(scenario: Scenario, among: Sequence[str] = BUILT_IN_NAMES) -> str | None:
    """The built-in scenario whose equations this one has, whatever its name, starts or duration."""
    alike = [name for name in among if _FACTORIES[name][1:] == (scenario.nx, scenario.nu)]
    # A namesake is tried first only because it is the likeliest, which spares building the others.
    alike.sort(key=lambda name: name != scenario.name)
    return next((name for name in alike if scenario.model == _built(name).model), None)


def published_name(scenario: Scenario) -> str | None:
    """The same, among the scenarios that the paper has designs for."""
    return built_in_name(scenario, NAMES)


def is_published(scenario: Scenario) -> bool:
    """Whether this is a built-in scenario with nothing replaced, so that its scores are comparable."""
    if scenario.name not in _FACTORIES or scenario.model != _built(scenario.name).model:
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
