"""From a controller's text to the controller. Each method's module is imported when it is first used."""

from __future__ import annotations

import copy
import inspect
import os
import pkgutil
import re
import warnings
from collections.abc import Callable
from typing import Any

from controllers.base import Controller, Unsupported
from controllers.catalogue import BUILT_IN as BUILT_IN
from controllers.catalogue import C_SUFFIX, CONTROLLER, FILE_SUFFIXES, POLICY_SUFFIXES, WRAPPER, Role
from controllers.catalogue import WRAPPERS as WRAPPERS
from controllers.text import ControllerText, parse, source_of
from controllers.user_code import describe_error, load_object
from envs import Scenario
from envs.scenarios import in_force
from envs.utils import checks
from envs.utils.grammar import Part

_METHODS = ("ssdre", "sdre", "nmpc", "cbf-qp")
#: Rows that are always ours. A user's class may have the name of any other, as it could before we had it.
RESERVED = (
    *_METHODS,
    *(f"{method}-tuned" for method in _METHODS),
    *("ppo", "ppo-lag", "ssdre+shield", "nmpc+shield", "cbf-qp+shield"),
)
#: What `python -m benchmark all` runs.
ALL = (*RESERVED, "idle", "lqr", "mppi", "nmpc+adapt+shield")
plug_ins = CONTROLLER.plug_ins


def _find(role: Role, name: str) -> Any:
    if name in role.built_in:
        return pkgutil.resolve_name(role.built_in[name].place)
    if name in role.plug_ins():
        try:
            return role.plug_ins()[name].load()
        except Exception as error:
            raise ValueError(f"cannot load the plug-in {name!r}: {describe_error(error)}") from error
    first, source = name.partition("+")[0], source_of(name)
    if "+" in source and re.fullmatch(r"[\w-]+", first) and not os.path.isfile(source):
        if source.endswith(FILE_SUFFIXES) and first in role.summaries():
            raise ValueError(f"there is no file {source!r}, and a policy or a C file cannot be a wrapper")
        raise ValueError(f"{_unknown(role, first)} There is no file {source!r} either.")
    if name.endswith(POLICY_SUFFIXES):
        return pkgutil.resolve_name("controllers.learned:from_file")(name)
    if name.endswith(C_SUFFIX):
        return pkgutil.resolve_name("controllers.compiled:from_file")(name)
    if ":" in name or name.endswith(".py"):
        return load_object(name)
    raise ValueError(_unknown(role, name))


def _unknown(role: Role, name: str) -> str:
    if name in (WRAPPER if role is CONTROLLER else CONTROLLER).summaries():
        return _misplaced(role, name)
    own = "path/file.py:Class or path/file.c" if role is CONTROLLER else "path/file.py:Class"
    return f"{checks.unknown(role.noun, name, role.summaries())} Your own is {own}."


def _misplaced(role: Role, name: str) -> str:
    if role is CONTROLLER:
        return f"{name} is a wrapper, so it follows a controller, as in sdre+{name}."
    return f"{name} is a controller, so it comes first. A wrapper is built as Class(controller, scenario)."


def _has_other_role(role: Role, declared: list[inspect.Parameter]) -> bool:
    """A wrapper takes the scenario second, where a controller would take it for a parameter."""
    names = [parameter.name for parameter in declared[:2]]
    if "scenario" in names:
        return names.index("scenario") != role.arguments.index("scenario")
    return role is WRAPPER and any(parameter.default is not parameter.empty for parameter in declared[1:2])


def _takes_function(parameter: inspect.Parameter) -> bool:
    """Whether it is annotated as a `Callable`, or as that or None."""
    outermost = re.sub(r"Callable\[.*\]", "Callable", str(parameter.annotation))
    return set(re.findall(r"\w+(?![\w.])", outermost)) - {"None", "Optional", "class"} == {"Callable"}


def _load(role: Role, part: Part) -> tuple[Callable[..., Any], dict[str, Any]]:
    """A part's class or factory, and the functions that its parameters name."""
    name, factory = part.name, _find(role, part.name)
    if not callable(factory) or (inspect.isclass(factory) and not hasattr(factory, "act")):
        raise ValueError(f"{name} is not a {role.noun}: it must be a class with an act(obs) method")
    signature = inspect.signature(factory)
    declared = list(signature.parameters.values())
    if _has_other_role(role, declared):
        raise ValueError(_misplaced(role, name))
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in declared):
        for key in part.parameters:
            checks.choice(f"{name} parameter", key, list(signature.parameters)[len(role.arguments) :])
    try:
        signature.bind(*role.arguments, **part.parameters)
    except TypeError as error:
        given = ", a ".join(role.arguments)
        raise ValueError(f"{name} cannot be built from a {given} and its parameters: {error}") from None
    named = [p.name for p in declared if part.parameters.get(p.name) is not None and _takes_function(p)]
    return factory, {key: load_object(str(part.parameters[key])) for key in named}


def resolve(text: str) -> tuple[Callable[..., Any], ControllerText]:
    """The class or factory that `text` names, and the parsed text. A mistake in either is a ValueError."""
    return factories(text)[0], parse(text)


def factories(text: str) -> list[Callable[..., Any]]:
    """The class or factory of each part of `text`: the controller's, and then the wrappers'."""
    return [_load(role, part)[0] for role, part in parse(text).parts]


def builder(text: str, *, whole: bool = True) -> Callable[[Scenario], Controller]:
    """What builds `text`'s controller, with its wrappers. All its code is loaded now, and never again.

    A policy that lacks what it was trained with is refused. If the caller may yet add that, it is warned of.
    """
    parsed = parse(text)
    loaded = [(part.parameters, *_load(role, part)) for role, part in parsed.parts]

    def build(scenario: Scenario) -> Controller:
        told = scenario.as_told()
        inner: list[Any] = []
        for position, (parameters, factory, functions) in enumerate(loaded):
            # A copy, because a controller may change a list that it is given.
            inner = [factory(*inner, told, **copy.deepcopy(parameters) | functions)]
            if hasattr(type(inner[0]), "missing_from") and (lack := inner[0].missing_from(parsed, position)):
                if whole:
                    raise Unsupported(lack)
                warnings.warn(lack, stacklevel=3)
        return inner[0]

    return build


def warn_of_plug_ins(text: str) -> None:
    """Say so if one of our names in `text` means a plug-in."""
    for role, (name, _) in parse(text).parts:
        if name in role.shipped and name not in role.built_in:
            warnings.warn(
                f"{name} is the plug-in {role.plug_ins()[name].value} here, and not SafeTrack's {role.noun} "
                f"of that name, which is {role.shipped[name].place}",
                stacklevel=3,
            )


def make(text: str, scenario: Scenario | str) -> Controller:
    """Build a controller from the text that the command line takes, such as `"ssdre[q_z=1e4]"`."""
    warn_of_plug_ins(text)
    return builder(text, whole=False)(in_force(scenario))
