"""From episodes to rankings, tables, figures and a page. Nothing here runs a controller or a scenario's file.

results            reads and writes episodes.csv and run.json
trajectories       one episode's samples
best_known         the least J_e found from each start
site               all that the `leaderboard` command writes

Behind these lie `format/`, `statistics/`, `tables/`, `drawing/` and `page/`. Each uses only those before it.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from leaderboard.statistics.comparison import compare
    from leaderboard.statistics.standings import overall

__all__ = ["compare", "overall"]
_HOMES = {"compare": "comparison", "overall": "standings"}


def __getattr__(name: str) -> Any:
    # A worker imports this package to store a trajectory, and should not wait for pandas.
    if name in _HOMES:
        return getattr(importlib.import_module(f"leaderboard.statistics.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
