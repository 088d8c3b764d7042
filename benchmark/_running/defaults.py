"""Defaults and limits of a run. They are apart so that `--help` can show them without loading a solver."""

EPISODES = 20
TIMEOUT = 600.0
TRAJECTORIES = ("published", "all", "none")

MAX_EPISODES = 1_000_000
MAX_JOBS = 512
MAX_TIMEOUT = 1e6
