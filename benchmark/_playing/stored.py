"""The stored row whose lateness `play` replays."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from benchmark._given import is_text
from benchmark._running.planning.namesakes import USERS
from envs import Scenario
from leaderboard import results
from leaderboard.format import lateness


def stored_lateness(source: Any, scenario: Scenario, name: str, episode: int, seed: int) -> tuple[int, ...]:
    """`source` is a results folder, its table of rows or one of them."""
    if not lateness.slowdown(scenario.suite):
        raise ValueError(f"replay is for realtime suites, and not {scenario.suite}. Give the row's suite")
    if is_text(source):
        rows = results.read_episodes(source)
    elif isinstance(source, pd.DataFrame | pd.Series | Mapping):
        rows = results.as_frame(source if isinstance(source, pd.DataFrame) else [dict(source)])
    else:
        raise ValueError(f"replay is a results folder or rows of one, not {source!r:.80}")
    key = dict(zip(results.KEY, (scenario.name, name, scenario.suite, episode, seed), strict=True))
    wanted = results.describe_key(key)
    for column, value in key.items():
        present = rows[column].unique().tolist()
        rows = rows[rows[column].isin([value, f"{value}{USERS}"])]
        if rows.empty:
            raise ValueError(f"there is no row of {wanted}. For {column} there is {present!s:.200}")
    rows = rows[rows.definition.str.lower().str.removeprefix("df").isin(["", scenario.definition])]
    if rows.empty:
        raise ValueError(f"cannot replay {wanted}: the scenario has changed since")
    try:
        return lateness.of_row(rows.iloc[0].to_dict())
    except ValueError as error:
        raise ValueError(f"{wanted}: {error}") from None
