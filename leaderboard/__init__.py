"""The results format, the ranking, figures and the leaderboard page."""
