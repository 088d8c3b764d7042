"""From the unit that a file states to the scenario's. What is converted, or is in doubt, is put in words."""

from __future__ import annotations

import dataclasses
import functools
import math
import re
from collections.abc import Iterable
from typing import Any

from envs.sheets.headings import Stated
from envs.utils.types import Array

SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
CLOCK_UNITS = {"ns": "nanoseconds", "us": "microseconds", "ms": "milliseconds", "s": "seconds"}
#: A log or a table that lasts over this many episodes, in long steps, is likelier to be in another unit.
FAR_TOO_LONG = 100
_UNIX_TIMES = (1e9, 4e9)  # seconds since 1970, from 2001 to 2096

_SPELLINGS = {
    "s": "sec secs second seconds",
    "ms": "msec millis millisecond milliseconds",
    "us": "µs μs usec micros microsecond microseconds",
    "ns": "nsec nanosecond nanoseconds",
    "min": "minute minutes",
    "h": "hr hrs hour hours",
    "d": "day days",
    "m": "metre metres meter meters",
    "cm": "centimetres centimeters",
    "mm": "millimetres millimeters",
    "rad": "radian radians",
    "deg": "° º degree degrees",
    "degC": "°c ºc oc degc celsius",
    "degF": "°f ºf degf fahrenheit",
    "K": "kelvin",
    "N": "newton newtons",
    "turn": "rev",
    "km/h": "kmh kph",
    "m/s": "mps",
    "rad/s": "radps",
    "deg/s": "degps",
}
_SYMBOLS = {word: symbol for symbol, words in _SPELLINGS.items() for word in words.split()}
_WORD = re.compile(r"[°º]?[^\W\d_²³º]+|[°º]")
#: What rigs mean by these. Pint would take them for a yarn count, a megametre, a coulomb, a farad and a gram.
_MEANT = {"Nm": "N*m", "mNm": "mN*m", "kNm": "kN*m", "Ncm": "N*cm", "Nmm": "N*mm", "Mm": "mm"}
_ALSO = {"C": "degC", "F": "degF", "g": "standard_gravity"}
_REGIONAL = re.compile(r"\b(gal|gallon|ton|oz|pint|hp|mil)s?\b", re.IGNORECASE)  # each has several sizes
_PLAIN_UNIT = re.compile(r"(1/)?([^\W\d]|[%·*/ .()²³⁻¹]|\^-?[1-4](?![\d^²³*])){1,40}")
_LENGTHS = {"mm", "cm", "m", "km", "in", "ft"}
#: A model that does not state its units is hardly in these.
_UNUSUAL = {"ms", "us", "ns", "deg", "rpm", "mph", "kn", *_LENGTHS} - {"m"}
_KNOWN = {*map(str.lower, _SPELLINGS), *_UNUSUAL} - {"d", "degf", "turn"}


@dataclasses.dataclass(frozen=True)
class Conversion:
    scale: float = 1.0
    offset: float = 0.0
    note: str = ""  # what was done
    doubt: str = ""  # why the numbers, which are left as they are, may be in another unit

    def __call__(self, values: Array) -> Array:
        return values * self.scale + self.offset


@dataclasses.dataclass(frozen=True)
class ModelTime:
    """A scenario's time. One that states no unit may have any, though most are in seconds."""

    unit: str
    stated: bool
    duration: float

    @classmethod
    def of(cls, scenario: Any) -> ModelTime:
        labels = (*scenario.state_labels, *scenario.input_labels, *scenario.output_labels)
        per_second = any(re.search(r"/ ?s\b", _spelled(label.unit).replace("²", "")) for label in labels)
        return cls(
            scenario.time_unit, per_second or scenario.keywords["time_unit"] is not None, scenario.duration
        )

    def misfit(self, span: float) -> float:
        return abs(math.log(span / self.duration)) if span > 0 else math.inf


def is_length(unit: str) -> bool:
    return _spelled(unit).lower() in _LENGTHS


def unix_unit(times: Array, model: ModelTime) -> str:
    """The unit in which these are times since 1970 and last about as long as an episode, if there is one."""
    for unit in CLOCK_UNITS if len(times) else ():
        start, span = (SECONDS_IN[unit] * time for time in (times[0], times[-1] - times[0]))
        if (
            _UNIX_TIMES[0] <= start < _UNIX_TIMES[1]
            and span < FAR_TOO_LONG * model.duration * SECONDS_IN[model.unit]
        ):
            return unit
    return ""


def likeliest_unit(span: float, model: ModelTime) -> str:
    """The unit in which a span is nearest to an episode's."""
    return min(SECONDS_IN, key=lambda unit: model.misfit(span * SECONDS_IN[unit] / SECONDS_IN[model.unit]))


def time_conversion(times: Array, stated: Stated, model: ModelTime) -> Conversion:
    unit = _spelled(stated.text).lower()
    rate = re.fullmatch(r"(\d+(?:\.\d+)?) ?hz", unit)
    if rate and float(rate[1]):
        seconds, source = 1 / float(rate[1]), f"frames at {stated.text}"
    elif unit in SECONDS_IN:
        seconds, source = SECONDS_IN[unit], stated.text
    elif stated.by_user:
        raise ValueError(
            f"the time is in {', '.join(SECONDS_IN)} or frames such as [120 Hz], not {stated.text!r}"
        )
    elif unit := unix_unit(times, model):
        seconds, source = SECONDS_IN[unit], f"{CLOCK_UNITS[unit]} since 1970"
    else:
        return Conversion()
    if (scale := seconds / SECONDS_IN[model.unit]) == 1:
        return Conversion()
    span = float(times[-1] - times[0]) if len(times) else 0.0
    if not (model.stated or stated.by_user) and model.misfit(span) <= model.misfit(span * scale):
        kept = f"time is in {source}, and was taken to be in the model's unit"
        kept += " (the scenario's time_unit would settle it)"
        return Conversion(doubt=kept) if unit in _UNUSUAL else Conversion(note=kept)
    return Conversion(scale, note=f"time was converted from {source} to {model.unit}")


def conversion(name: str, stated: Stated, ours: str) -> Conversion:
    """Of the signal `name`. A ValueError says that the file's unit is surely not of the kind of `ours`."""
    theirs, mine = _spelled(stated.text), _spelled(ours)
    if theirs in ("", "-", "1", mine):
        return Conversion()
    if mine in ("", "-", "1") and not (mine and theirs == "%"):
        kept = f"{name} is in {stated.text}, and was taken to be in the model's unit"
        if not _UNUSUAL.intersection(_words(theirs)):
            return Conversion()
        return Conversion(note=kept) if stated.ending else Conversion(doubt=kept)
    finding = f"{name} is in {stated.text}, and the scenario has it in {ours}"
    if (line := _line(theirs, mine)) is None:
        if stated.ending or "".join(_words(theirs)) == "".join(_words(mine)):
            return Conversion()
        # Hz could count turns or radians. And "ms-1" is m/s, and not milliseconds.
        both = _words(theirs) + _words(mine)
        differs = _KNOWN.issuperset(both) and len(both) == 2 * len(_words(mine))
        if stated.by_user or differs or ("hz" in both and {"rpm", "rad", "deg"}.intersection(both)):
            raise ValueError(f"{finding}, and one cannot be converted to the other")
        return Conversion(doubt=finding)
    if math.isclose(line[0], 1) and line[1] == 0:
        return Conversion()
    if stated.may_be_subscript:
        return Conversion(note=f"{name} was not converted to {ours}, as _{stated.text} may be no unit")
    return Conversion(*line, note=f"{name} was converted from {stated.text} to {ours}")


def _spelled(unit: str) -> str:
    joined = re.sub(r"(?i)(deg(?:rees?)?|[°º])[ _]?([CF])(?:elsius|ahrenheit)?\b", r"deg\2", unit.strip())
    return _WORD.sub(lambda word: _SYMBOLS.get(word[0].lower(), word[0]), joined)


def _words(unit: str) -> list[str]:
    return _WORD.findall(unit.lower())


@functools.lru_cache(maxsize=256)
def _line(theirs: str, ours: str) -> tuple[float, float] | None:
    """The scale and the offset from one to the other, by the first reading of them that is of one kind."""
    for source in _readings(theirs, [theirs.lower()] if theirs.isupper() or theirs.istitle() else []):
        for target in _readings(ours, []):
            # To Pint an angle is a plain number, so it would make 60 rpm into 6.28 Hz.
            if len({_registry().get_root_units(unit)[1] for unit in (source, target)}) == 1:
                zero, one, two = (_registry().convert(float(k), source, target) for k in range(3))
                if math.isclose(two - one, one - zero):  # decibels are no line
                    return one - zero, zero
    return None


def _readings(unit: str, others: Iterable[str]) -> Iterable[Any]:
    for text in (unit, _ALSO.get(unit, ""), *others):
        text = _WORD.sub(
            lambda word: _MEANT.get(word[0], word[0]), "dimensionless" if text in ("-", "1") else text
        )
        text = re.sub(r"(?<=[a-zA-Z])(?:\*\*)?(-?\d)", r"^\1", text)
        if _PLAIN_UNIT.fullmatch(text) and not _REGIONAL.search(text):
            try:
                yield _registry().parse_units(text)
            except Exception:  # Pint raises all kinds for a text that is no unit
                continue


@functools.cache
def _registry() -> Any:
    import pint  # which takes half a second, and few files need

    return pint.UnitRegistry()
