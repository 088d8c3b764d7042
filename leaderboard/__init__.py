"""From episodes to rankings, tables, figures and a page. Nothing here runs a controller or a scenario's file.

results            reads and writes episodes.csv and run.json
trajectories       one episode's samples
best_known         the least J_e found from each published start
site               all that the `leaderboard` command writes

Behind these lie `format/`, `statistics/`, `tables/`, `drawing/` and `page/`. Each uses only those before it.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from leaderboard.statistics.comparison import compare

__all__ = ["compare"]


def __getattr__(name: str) -> Any:
    # A worker imports this package to store a trajectory, and should not wait for pandas.
    if name == "compare":
        from leaderboard.statistics.comparison import compare

        return compare
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
