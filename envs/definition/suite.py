"""A suite as a value: the stresses that a text such as `noise+delay[periods=4]` puts in force."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from envs.symbolic.native import Layout
from envs.utils import checks, grammar
from envs.utils.types import Array, Expression

MAX_STRENGTH = 1000
#: Each subclass of `Stress` by its name. Suites are spelt in this order, and an input meets them in it.
STRESSES: dict[str, type[Stress]] = {}
PLAIN = {"paper": "the published starts", "starts": "random starts"}
SUITE_GROUPS = {
    "all": ("paper", "starts", "noise", "delay", "slow", "mismatch"),
    "hard": ("parameters", "gusts", "jitter", "sensors", "rough"),
    "real": ("unmodelled", "realtime"),
}
_RELEASED = (*SUITE_GROUPS["all"], *SUITE_GROUPS["hard"])
_ROUGH, _ROUGH_LEVEL = ("jitter", "parameters", "gusts", "sensors"), 0.5

Sampler = Callable[[np.random.Generator], Any]


@dataclass(frozen=True)
class Stress:
    """One way in which the world is harder than the model. A subclass's fields are its text's parameters.

    It overrides the hooks that it needs. Each is given the `Scenario`, under the suite.
    """

    name: ClassVar[str]
    words: ClassVar[str]  # for the tables, with its fields in braces
    observes: ClassVar[bool] = False  # it decides what the controller sees, as only one in a suite can
    stream: ClassVar[str] = ""  # the field that `sample` fills each period, from the generator so named
    strongest: ClassVar[int] = MAX_STRENGTH  # the most that a parameter may be

    level: float = 1
    told: bool = True

    def __init_subclass__(cls, listed: bool = True) -> None:
        if listed:
            STRESSES[cls.name] = cls

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, label = getattr(self, field.name), f"{field.name} of {self.name}"
            if isinstance(field.default, bool):
                if not isinstance(value, bool):
                    raise ValueError(f"{label} must be true or false, not {value!r}")
            else:
                vars(self)[field.name] = _strength(label, value, self.strongest)

    def fold_level(self, *names: str, none: float = 0) -> None:
        """Put `level` into parameters that say the same, so that each strength has one spelling."""
        for name in names:
            vars(self)[name] = _strength(
                f"{name} of {self.name}", none + self.level * (vars(self)[name] - none), self.strongest
            )
        vars(self)["level"] = 1

    @property
    def changes(self) -> dict[str, Any]:
        """The parameters that are not at their defaults, with `told` last."""
        fields = sorted(dataclasses.fields(self), key=lambda field: field.name == "told")
        return {f.name: getattr(self, f.name) for f in fields if getattr(self, f.name) != f.default}

    @property
    def summary(self) -> str:
        return self.words.format_map(vars(self))

    def acting(self, scenario: Any) -> Stress | None:
        """What it comes to on this scenario, if anything. A ValueError says why it cannot apply."""
        return self

    def period(self, dt: float) -> float:
        return dt

    def bounds(self, scenario: Any, earlier: dict[str, Any]) -> dict[str, Any]:
        """Fields of `Uncertainty`, given those that the stresses before it have told."""
        return {}

    def draws(self, scenario: Any, x0: Array) -> dict[str, Sampler]:
        """An episode's hidden values. Each fills the field of its name."""
        return {}

    def sample(self, scenario: Any, rng: np.random.Generator, count: int) -> Array:
        """A row of random numbers for each of the next `count` periods."""
        raise NotImplementedError

    def fields(self, scenario: Any) -> dict[str, int]:
        """The sizes of what it keeps in the simulator's record."""
        return {}

    def held(self) -> tuple[str, ...]:
        """Those of its fields that hold inputs, and so begin with the idle one."""
        return ()

    def begin(self, scenario: Any, now: Layout, u: Expression) -> dict[str, Expression]:
        """New values of fields as a period begins. `applied` is what it makes of the input `u`."""
        return {}

    def during(self, scenario: Any, now: Layout, u: Expression, since: Expression) -> dict[str, Expression]:
        """`applied`, and its own fields, this long into a step of the plant through which `u` holds."""
        return {}

    def switch(self, scenario: Any) -> float:
        """When in each period `during` jumps, so that a step must end there. Zero if it does not."""
        return 0.0

    def push(self, scenario: Any, now: Layout, elapsed: Expression) -> Expression:
        """What it adds to the states' rates, this long into the period."""
        return 0

    @property
    def raw(self) -> bool:
        """Whether the controller is shown the sensors' readings in place of a state."""
        return False

    def observer(self, simulator: Any) -> Any:
        """An `Observer`, if it `observes`."""
        raise NotImplementedError


def _strength(label: str, value: Any, most: int = MAX_STRENGTH) -> float:
    """Whole numbers stay whole, and a product loses its rounding error."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= most:
        raise ValueError(f"{label} must be a number from 0 to {most:,}, not {value!r:.40}")
    number = float(f"{value:.12g}")
    return int(number) if number.is_integer() else number


@dataclass(frozen=True)
class Suite:
    """Equal suites are spelt alike by `str`."""

    stresses: tuple[Stress, ...] = ()
    published: bool = False  # it has the published starts and no others

    @classmethod
    def parse(cls, text: str) -> Suite:
        parts = [grammar.read_part(piece, text) for piece in grammar.pieces(text, "suite")]
        stresses = [stress for part in parts for stress in _stresses(part, text)]
        published, names = any(part.name == "paper" for part in parts), [stress.name for stress in stresses]
        if published and len(parts) > 1:
            raise ValueError(
                f"{text!r}: paper cannot be combined. Leave it out: each suite begins with its starts"
            )
        if twice := [name for name in names if names.count(name) > 1]:
            hint = f" (rough is {', '.join(_ROUGH)})" if "rough" in text else ""
            raise ValueError(f"{text!r} has {twice[0]} twice{hint}. Give it once, at the strength you want")
        if len(seeing := [stress.name for stress in stresses if stress.observes]) > 1:
            raise ValueError(
                f"{text!r}: {' and '.join(seeing)} cannot be combined, as each decides what the controller "
                "observes. Keep one, and set its strength with level"
            )
        return cls(tuple(sorted(stresses, key=lambda stress: list(STRESSES).index(stress.name))), published)

    def _parts(self) -> list[tuple[str, str, dict[str, Any]]]:
        """Each part's name, words and parameters. The four of `rough`, at one strength, are one part."""
        rough = [stress for stress in self.stresses if stress.name in _ROUGH]
        alike = all(stress.changes == rough[0].changes for stress in rough)
        rest = self.stresses
        blend = []
        if len(rough) == len(_ROUGH) and alike and rough[0].level <= MAX_STRENGTH * _ROUGH_LEVEL:
            rest = tuple(stress for stress in rest if stress not in rough)
            changes = dataclasses.replace(rough[0], level=rough[0].level / _ROUGH_LEVEL).changes
            blend = [("rough", "wrong parameters, gusts, jitter and sensors, each at half strength", changes)]
        return [*((s.name, s.summary, s.changes) for s in rest), *blend]

    def __str__(self) -> str:
        texts = []
        for name, _, changes in self._parts():
            listed = ",".join(f"{key}={json.dumps(value)}" for key, value in changes.items())
            texts.append(f"{name}[{listed}]" if listed else name)
        return "+".join(texts) or ("paper" if self.published else "starts")

    @property
    def summary(self) -> str:
        said = []
        for _, words, changes in self._parts():
            words += f", times {changes['level']}" if "level" in changes else ""
            said.append(words + (", of which controllers are not told" if "told" in changes else ""))
        return f"random starts, and {'; '.join(said)}" if said else PLAIN[str(self)]

    @property
    def order(self) -> tuple[Any, ...]:
        """A key that sorts the named suites first, and the others by their stresses and strengths."""
        named = _RELEASED.index(str(self)) if str(self) in _RELEASED else len(_RELEASED)
        places = [list(STRESSES).index(stress.name) for stress in self.stresses]
        return named, len(places), places, [dataclasses.astuple(stress) for stress in self.stresses]

    def told(self) -> Suite:
        return Suite(tuple(stress for stress in self.stresses if stress.told), self.published)

    def acting(self, scenario: Any) -> tuple[Stress, ...]:
        """The stresses that change anything on this scenario."""
        found = [acting for s in self.stresses if (s.level or s.raw) and (acting := s.acting(scenario))]
        names = [stress.name for stress in found]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(
                f"{self} cannot apply to {scenario.name}: two of its stresses come to {twice[0]} there, as "
                "parameters does on a scenario that gives none a range. Keep one"
            )
        return tuple(found)


def _stresses(part: grammar.Part, text: str) -> list[Stress]:
    name, given = part
    if name in SUITE_GROUPS:
        raise ValueError(f"{name} is a group of suites: give it alone, where several suites may be named")
    if "[" in name:
        raise ValueError(f"cannot read {text!r}: write parameters as name[key=value,key=value]")
    if checks.choice("suite", name, [*PLAIN, *STRESSES, "rough"]) in PLAIN:
        if given:
            raise ValueError(f"{text!r}: {name} has no stress, and takes no parameters")
        return []
    kind = STRESSES.get(name, Stress)
    for key in given:
        checks.choice(f"{name} parameter", key, [field.name for field in dataclasses.fields(kind)])
    if name != "rough":
        return [kind(**given)]
    level = _ROUGH_LEVEL * _strength("level of rough", given.get("level", 1))
    return [STRESSES[each](level, given.get("told", True)) for each in _ROUGH]
