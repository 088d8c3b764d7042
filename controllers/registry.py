"""From a controller's text to the controller. Each method's module is imported when it is first used."""

from __future__ import annotations

import functools
import importlib
import inspect
from collections.abc import Callable
from importlib import metadata
from typing import Any, NamedTuple

from controllers.base import Controller
from controllers.text import ControllerText, parse
from controllers.user_code import describe_error, load_object
from envs import Scenario
from envs.scenarios import in_force
from envs.utils import checks

ENTRY_POINT_GROUP = "safetrack.controllers"

# name: (where it is defined, what it is)
BUILT_IN = {
    "ssdre": ("controllers.ssdre:SSDRE", "safe state-dependent Riccati tracking, with barrier states"),
    "sdre": ("controllers.ssdre:SDRE", "the same without barrier states; it ignores the constraints"),
    "nmpc": ("controllers.nmpc:NMPC", "nonlinear model predictive control"),
    "cbf-qp": ("controllers.cbf_qp:CBFQP", "a nominal tracker behind a control barrier function QP"),
    "ssdre-tuned": ("controllers._tuned:ssdre", "ssdre with tuned parameters"),
    "sdre-tuned": ("controllers._tuned:sdre", "sdre with tuned parameters"),
    "nmpc-tuned": ("controllers._tuned:nmpc", "nmpc with tuned parameters"),
    "cbf-qp-tuned": ("controllers._tuned:cbf_qp", "cbf-qp with tuned parameters"),
    "ppo": ("controllers.learned:ppo", "a policy trained with PPO"),
    "ppo-lag": (
        "controllers.learned:ppo_lag",
        "a policy trained with PPO and a Lagrange multiplier on violations",
    ),
}


class Wrapper(NamedTuple):
    """A class that is built as `Class(controller, scenario, **parameters)`."""

    place: str
    summary: str
    functions: tuple[str, ...] = ()  # the parameters that name a user's function, as `file.py:name`


WRAPPERS = {
    "adapt": Wrapper("controllers.adapt:Adapted", "any of these, corrected for what the model misses"),
    "shield": Wrapper("controllers.shield:Shielded", "any of these behind the safety filter", ("backup",)),
}
#: What `python -m benchmark all` runs.
ALL = (*BUILT_IN, "ssdre+shield", "nmpc+shield", "cbf-qp+shield")
POLICY_SUFFIXES = (".zip", ".npz")
C_SUFFIX = ".c"
#: A target that ends in one of these is a file's path, with no name after it.
FILE_SUFFIXES = (*POLICY_SUFFIXES, C_SUFFIX)


@functools.cache
def plug_ins() -> dict[str, metadata.EntryPoint]:
    """Controllers that other packages register. A built-in name cannot be taken over."""
    points = metadata.entry_points(group=ENTRY_POINT_GROUP)
    return {point.name: point for point in points if point.name not in BUILT_IN}


def _own(target: str) -> Any:
    module, _, name = target.partition(":")
    return getattr(importlib.import_module(module), name)


def _find(target: str) -> Callable[..., Any]:
    if target in BUILT_IN:
        return _own(BUILT_IN[target][0])
    if target.endswith(POLICY_SUFFIXES):
        return _own("controllers.learned:from_file")(target)
    if target.endswith(C_SUFFIX):
        return _own("controllers.compiled:from_file")(target)
    if target in plug_ins():
        try:
            return plug_ins()[target].load()
        except Exception as error:
            raise ValueError(f"cannot load the plug-in {target!r}: {describe_error(error)}") from error
    if ":" in target or target.endswith(".py"):
        return load_object(target)
    valid = [*BUILT_IN, *plug_ins()]
    raise ValueError(
        checks.unknown("controller", target, valid) + " Your own is path/file.py:Class or path/file.c."
    )


def resolve(text: str) -> tuple[Callable[..., Any], ControllerText]:
    """The class or factory that `text` names, and the parsed text. A mistake in either is a ValueError."""
    parsed = parse(text)
    factory = _find(parsed.target)
    if not callable(factory) or (inspect.isclass(factory) and not hasattr(factory, "act")):
        raise ValueError(f"{parsed.target} is not a controller: it must be a class with an act(obs) method")
    _check_parameters(parsed.target, factory, 1, parsed.parameters)
    for name, parameters in parsed.wrappers.items():
        _check_parameters(name, _own(WRAPPERS[name].place), 2, parameters)
    return factory, parsed


def _check_parameters(name: str, factory: Any, positional: int, parameters: dict[str, Any]) -> None:
    signature = inspect.signature(factory)
    declared = list(signature.parameters.values())[positional:]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in declared):
        for key in parameters:
            checks.choice(f"{name} parameter", key, [parameter.name for parameter in declared])
    try:
        signature.bind(*[None] * positional, **parameters)
    except TypeError as error:
        raise ValueError(f"{name} cannot be built from a scenario and its parameters: {error}") from None


def wrapper_functions(parsed: ControllerText) -> dict[tuple[str, str], str]:
    """The user's functions that a text gives its wrappers, as {(wrapper, parameter): "file.py:name"}."""
    return {
        (name, key): str(parameters[key])
        for name, parameters in parsed.wrappers.items()
        for key in WRAPPERS[name].functions
        if parameters.get(key) is not None
    }


def builder(text: str) -> Callable[[Scenario], Controller]:
    """What builds `text`'s controller, with its wrappers. All its code is loaded now, and never again."""
    factory, parsed = resolve(text)
    functions = {where: load_object(target) for where, target in wrapper_functions(parsed).items()}

    def build(scenario: Scenario) -> Controller:
        given = parse(text)  # anew, because a controller may change a list that it is given
        for (name, key), function in functions.items():
            given.wrappers[name][key] = function
        controller = factory(scenario, **given.parameters)
        for name, parameters in given.wrappers.items():
            controller = _own(WRAPPERS[name].place)(controller, scenario, **parameters)
        return controller

    return build


def make(text: str, scenario: Scenario | str) -> Controller:
    """Build a controller from the text that the command line takes, such as `"ssdre[q_z=1e4]"`."""
    return builder(text)(in_force(scenario))
