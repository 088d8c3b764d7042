"""Rows whose texts differ in one number, as curves against that number."""

from __future__ import annotations

import dataclasses
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from envs.definition.suite import STRESSES, Stress
from leaderboard.format.columns import LOG_SUITE, spelled_suite
from leaderboard.statistics.ranking import Ranking, Summary

_GAP = "…"
_NUMBER = re.compile(r"(?<=[=(,\[]) *[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?(?=[,)\]/ ]|$)")


@dataclasses.dataclass(frozen=True)
class Sweep:
    scenario: str
    suites: list[str]
    label: str  # of the number, with its stress if it is a suite's
    where: str  # the suite, with a gap if the number is in it
    curves: dict[str, dict[float, Summary]]  # by controller, or by its text with a gap for the number


def sweeps(tables: Sequence[Ranking], texts: Mapping[str, str]) -> list[Sweep]:
    """Those of suites, and then those of controllers. `texts` has the text behind each name that is shown."""
    tables = [table for table in tables if table.suite != LOG_SUITE]
    found = []
    for scenario in dict.fromkeys(table.scenario for table in tables):
        own = {table.suite: table for table in tables if table.scenario == scenario}
        for template, suites in _families(own).items():
            stress, key = _place(template)
            # A suite's one spelling leaves out a parameter that is at its default.
            default = getattr(STRESSES.get(stress, Stress), key)
            if (plain := spelled_suite(template.replace(_GAP, str(default)))) in own:
                suites[default] = plain
            curves: dict[str, dict[float, Summary]] = defaultdict(dict)
            for value, suite in sorted(suites.items()):
                for row in own[suite].rows:
                    curves[row.controller][value] = row
            found.append(Sweep(scenario, list(suites.values()), f"{stress} ({key})", template, _long(curves)))
    for table in tables:
        rows = {texts.get(row.controller, row.controller): row for row in table.rows}
        by_key: dict[str, dict[str, dict[float, Summary]]] = defaultdict(dict)
        for template, names in _families(rows).items():
            by_key[_place(template)[1]][template] = {value: rows[names[value]] for value in sorted(names)}
        found += [
            Sweep(table.scenario, [table.suite], key, table.suite, _long(c)) for key, c in by_key.items()
        ]
    return [sweep for sweep in found if sweep.curves]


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


def _long(curves: Mapping[str, dict[float, Summary]]) -> dict[str, dict[float, Summary]]:
    return {name: points for name, points in curves.items() if len(points) > 1}
