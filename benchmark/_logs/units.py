"""The units that a log's headings state, against the scenario's. Nothing is ever converted."""

from __future__ import annotations

import re
from collections.abc import Iterator

from benchmark._logs.reading import TIME, Log, names_of
from envs import Scenario

_SPELLINGS = {
    "s": "sec secs second seconds",
    "ms": "msec millis millisecond milliseconds",
    "us": "µs μs usec micros microseconds",
    "ns": "nanoseconds",
    "min": "minute minutes",
    "h": "hr hour hours",
    "m": "metre metres meter meters",
    "rad": "radian radians",
    "deg": "° degree degrees",
    "degc": "°c celsius",
    "k": "kelvin",
    "n": "newton newtons",
}
_SYMBOLS = {word: symbol for symbol, words in _SPELLINGS.items() for word in words.split()}
#: A model that does not state its units is hardly in these.
_UNUSUAL = {"ms", "us", "ns", "deg", "mm", "cm", "km", "in", "ft", "rpm", "mph", "kn"}
_KNOWN = {*_SPELLINGS, *_UNUSUAL}


def _symbols(unit: str) -> list[str]:
    return [_SYMBOLS.get(word, word) for word in re.findall(r"°?[^\W\d_²³]+|°", unit.lower())]


def unit_doubts(log: Log, scenario: Scenario) -> Iterator[str]:
    """Each heading whose unit may not be the scenario's. One that surely is not is refused."""
    states, inputs = names_of(scenario)
    labels = (*scenario.state_labels, *scenario.input_labels)
    expected = {TIME: ""} | {name: label.unit for name, label in zip(states + inputs, labels, strict=True)}
    for name, unit in log.units.items():
        theirs, ours = _symbols(unit), _symbols(expected[name])
        if not theirs or "".join(theirs) == "".join(ours):
            continue
        if ours:
            finding = f"{name} is in {unit}, and {scenario.name} has it in {expected[name]}"
            # "ms-1" is m/s, and not milliseconds.
            if _KNOWN.issuperset(theirs + ours) and len(theirs) == len(ours):
                raise ValueError(f"{log.path}: {finding}. Convert it")
            yield finding
        elif _UNUSUAL.intersection(theirs):
            yield f"{name} is in {unit}, and was taken to be in the model's unit"
