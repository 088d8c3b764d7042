"""Texts that stand for several controllers or suites. They are counted before any is written out."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import Any

from benchmark._running.defaults import MAX_EPISODES
from benchmark._running.planning.sources import as_list
from benchmark.scenario_text import members
from controllers.text import source_of
from envs.suites import EVERY_SUITE, spelled
from envs.utils import checks, grammar

_LARGEST_SPELLED = 10**15


class Sweeps:
    """A run's controllers and suites, as they were given."""

    def __init__(self, scenarios: Any, controllers: Any, suite: str | Sequence[str], episodes: int) -> None:
        self._controllers, self._suites = as_list(controllers), as_list(suite)
        if not self._suites:
            raise ValueError(checks.unknown("suite", suite, EVERY_SUITE))
        self._episodes = episodes
        listed = (member for item in as_list(scenarios) for member in members(item))
        self._scenarios = len(
            {item if isinstance(item, str) else getattr(item, "name", "") for item in listed}
        )
        texts = {item for item in self._controllers if isinstance(item, str)}
        self._texts = sum(grammar.sweep_size(text) if _is_sweep(text) else 1 for text in texts)

    def suites(self) -> list[str]:
        """Each once, in its one spelling."""
        # One of them may be `paper`, with a single start.
        swept = sum(map(grammar.sweep_size, set(filter(_is_sweep, self._suites))))
        refuse_too_many(self._scenarios * max(self._texts, 1) * (max(swept - 1, 0) * self._episodes + 1))
        return spelled(_written_out(self._suites))

    def controllers(self, suites: Sequence[str], starts: Sequence[int]) -> list[Any]:
        """`starts` has the number of published starts of each scenario."""
        each = sum(count if suite == "paper" else self._episodes for suite in suites for count in starts)
        refuse_too_many(self._texts * each)
        return _written_out(self._controllers)


def refuse_too_many(episodes: int) -> None:
    if episodes > MAX_EPISODES:
        count = f"{min(episodes, _LARGEST_SPELLED):,}"
        raise ValueError(f"this run has {count} episodes or more, and one run may have {MAX_EPISODES:,}")


def _is_sweep(given: Any) -> bool:
    """Braces that are in the path of a file are that file's."""
    if not isinstance(given, str) or "|" not in given:
        return False
    file = source_of(grammar.without_parameters(grammar.pieces(given, "sweep")[0]))
    return not ("|" in file and os.path.isfile(file))


def _written_out(given: Iterable[Any]) -> list[Any]:
    return [one for item in given for one in (grammar.sweep(item) if _is_sweep(item) else [item])]
