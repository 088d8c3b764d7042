"""`leaderboard.compare`, under its longer name."""

from leaderboard.statistics.comparison import compare

__all__ = ["compare"]
