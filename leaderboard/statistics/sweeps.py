"""Rows whose texts differ in one number, as curves against that number."""

from __future__ import annotations

import dataclasses
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import TypeVar

from envs.definition.suite import STRESSES, Stress
from leaderboard.format.columns import LOG_SUITE, spelled_suite
from leaderboard.statistics.ranking import Ranking, Summary
from leaderboard.statistics.standings import Standing, standings

_Point = TypeVar("_Point")
_GAP = "…"
_NUMBER = re.compile(r"(?<=[=(,\[]) *[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?(?=[,)\]/ ]|$)")


@dataclasses.dataclass(frozen=True)
class Sweep:
    scenario: str
    suites: list[str]
    label: str  # of the number, with its stress if it is a suite's
    where: str  # the suite, with a gap if the number is in it
    curves: dict[str, dict[float, Summary]]  # by controller, or by its text with a gap for the number


@dataclasses.dataclass(frozen=True)
class OverallSweep:
    scenarios: int
    label: str
    where: str
    curves: dict[str, dict[float, Standing]]


def sweeps(tables: Sequence[Ranking], texts: Mapping[str, str]) -> list[Sweep]:
    """Those of suites, and then those of controllers. `texts` has the text behind each name that is shown."""
    tables = [table for table in tables if table.suite != LOG_SUITE]
    found = []
    for scenario in dict.fromkeys(table.scenario for table in tables):
        own = {table.suite: table for table in tables if table.scenario == scenario}
        for template, label, suites in _suite_families(own):
            curves: dict[str, dict[float, Summary]] = defaultdict(dict)
            for value, suite in suites.items():
                for row in own[suite].rows:
                    curves[row.controller][value] = row
            found.append(Sweep(scenario, list(suites.values()), label, template, _long(curves)))
    for table in tables:
        rows = {texts.get(row.controller, row.controller): row for row in table.rows}
        by_key: dict[str, dict[str, dict[float, Summary]]] = defaultdict(dict)
        for template, names in _families(rows).items():
            by_key[_place(template)[1]][template] = {value: rows[names[value]] for value in sorted(names)}
        found += [
            Sweep(table.scenario, [table.suite], key, table.suite, _long(c)) for key, c in by_key.items()
        ]
    return [sweep for sweep in found if sweep.curves]


def overall_sweeps(tables: Sequence[Ranking]) -> list[OverallSweep]:
    """Each sweep of a suite, over the scenarios that were run at all its points, if there are several."""
    by_suite: dict[str, dict[str, Ranking]] = defaultdict(dict)
    for table in tables:
        by_suite[table.suite][table.scenario] = table
    found = []
    for template, label, suites in _suite_families(by_suite):
        scenarios = set.intersection(*(set(by_suite[suite]) for suite in suites.values()))
        if len(scenarios) > 1 and len(suites) > 1:
            curves: dict[str, dict[float, Standing]] = defaultdict(dict)
            for value, suite in suites.items():
                for standing in standings([by_suite[suite][scenario] for scenario in scenarios]):
                    curves[standing.controller][value] = standing
            found.append(OverallSweep(len(scenarios), label, template, _long(curves)))
    return [sweep for sweep in found if sweep.curves]


def _suite_families(suites: Collection[str]) -> Iterator[tuple[str, str, dict[float, str]]]:
    """Each one's text with a gap, the label of its number, and its suites in the order of that."""
    for template, family in _families(suites).items():
        stress, key = _place(template)
        # A suite's one spelling leaves out a parameter that is at its default.
        default = getattr(STRESSES.get(stress, Stress), key)
        if (plain := spelled_suite(template.replace(_GAP, str(default)))) in suites:
            family[default] = plain
        yield template, f"{stress} ({key})", dict(sorted(family.items()))


def _families(texts: Iterable[str]) -> dict[str, dict[float, str]]:
    """By each text with a gap for one of its parameters' numbers: the texts that fill the gap."""
    families: dict[str, dict[float, str]] = defaultdict(dict)
    for text in texts:
        for number in _NUMBER.finditer(text) if _GAP not in text else ():
            if "=" in (before := text[: number.start()]):
                families[before + _GAP + text[number.end() :]][float(number[0])] = text
    return families


def _place(template: str) -> tuple[str, str]:
    """The names of the part and of the parameter that hold the gap."""
    before = template.partition(_GAP)[0]
    return re.findall(r"(\w*)\[", f"[{before}")[-1], re.findall(r"(\w*) *=", before)[-1]


def _long(curves: Mapping[str, dict[float, _Point]]) -> dict[str, dict[float, _Point]]:
    return {name: points for name, points in curves.items() if len(points) > 1}
