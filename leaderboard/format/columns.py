"""The columns of episodes.csv. docs/results.md defines each one."""

import functools
from typing import Any

from envs.suites import Suite

FORMAT_VERSION = 1

LOG_SUITE = "log"
#: The episodes of these are no random sample, so they support no interval or test.
UNSAMPLED = ("paper", LOG_SUITE)

KEY = ("scenario", "controller", "suite", "episode", "seed")
STATUSES = ("ok", "diverged", "unsupported", "error", "timeout", "crashed")

#: Every column, in the order written, with the type of its values.
TYPES: dict[str, type] = {
    "scenario": str,
    "controller": str,
    "suite": str,
    "episode": int,
    "seed": int,
    "status": str,
    "J_e": float,
    "J": float,
    "effort": float,
    "settle_time": float,
    "violations": int,
    "violation_time": float,
    "min_margin": float,
    "solver_failures": int,
    "shield_interventions": int,
    "shield_effort": float,
    "shield_failures": int,
    "setup_s": float,
    "compute_s": float,
    "step_us_p50": float,
    "step_us_p99": float,
    "deadline_misses": int,
    "env_id": str,
    "machine": str,
    "fingerprint": str,
    "message": str,
    "warnings": str,
    "reset_s": float,
    "definition": str,
    "controller_version": str,
    "draw": str,
}
COLUMNS = tuple(TYPES)
#: The first release did not write these.
ADDED = ("warnings", "reset_s", "definition", "controller_version", "draw")
#: A file may leave these out.
OPTIONAL = ("shield_interventions", "shield_effort", "shield_failures", "fingerprint", *ADDED)
#: A further column, which only files with realtime rows have.
LATENESS = "lateness"
MAX_TEXT = 30_000  # a spreadsheet's cell holds 32,767 characters

#: Scores this close are one result: enough for a spreadsheet's rounding, and too little to hide another.
SAME_SCORE = 1e-6


@functools.lru_cache(maxsize=1024)
def spelled_suite(text: str) -> str:
    """The one spelling of a row's suite. A text that names none, as a DataFrame's may, is left as it is."""
    try:
        return str(Suite.parse(text.lower()))
    except ValueError:
        return LOG_SUITE if text.lower() == LOG_SUITE else text


def suite_order(suite: str) -> tuple[Any, ...]:
    """The order of the tables, in which logs come last."""
    try:
        return 0, Suite.parse(suite).order
    except ValueError:
        return 1, suite


def suite_summary(suite: str) -> str:
    """What it is, in words. A ValueError says why the text names no suite."""
    return "logs of experiments or of other simulators" if suite == LOG_SUITE else Suite.parse(suite).summary
