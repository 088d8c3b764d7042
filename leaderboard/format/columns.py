"""The columns of episodes.csv. docs/results.md defines each one."""

import functools
import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

from envs.sheets.reader import plain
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
    "x0": str,
}
COLUMNS = tuple(TYPES)
#: What each release after the first has added.
ADDED = (("warnings", "reset_s", "definition", "controller_version", "draw"), ("x0",))
#: A file may leave these out.
OPTIONAL = ("shield_interventions", "shield_effort", "shield_failures", "fingerprint", *ADDED[0], *ADDED[1])
#: A further column, which only files with realtime rows have.
LATENESS = "lateness"
#: Another, which says which columns hold the user's own metrics, and what code measured each.
METRICS = "metric_versions"
METRIC_FAILED = "failed"  # in place of a version
_METRIC_NAME = re.compile(r"\w([^,;=|]{0,58}[^,;=|\s])?")
_TABLES_OWN = ("safe", "score", "rank")
MAX_TEXT = 30_000  # a spreadsheet's cell holds 32,767 characters

#: Scores this close are one result: enough for a spreadsheet's rounding, and too little to hide another.
SAME_SCORE = 1e-6


def start_cell(x0: Iterable[float]) -> str:
    return json.dumps([float(value) for value in x0])


def start_of(cell: str) -> tuple[float, ...] | None:
    """None for an older row, which has no start or a text of the user's in its place."""
    try:
        return tuple(map(float, cell[1:-1].split(","))) if cell[:1] + cell[-1:] == "[]" else None
    except ValueError:
        return None


def check_metric_name(name: Any) -> None:
    if not isinstance(name, str) or not name.isprintable() or not _METRIC_NAME.fullmatch(name):
        raise ValueError(
            f"a metric's name has up to 60 characters, a letter first and none of , ; = |, not {name!r:.80}"
        )
    for taken in (*TYPES, LATENESS, METRICS, *_TABLES_OWN):
        if plain(taken) == plain(name):
            raise ValueError(f"the metric {name!r} would take the place of the column {taken}. Rename it")


def metrics_cell(versions: Mapping[str, str]) -> str:
    return "; ".join(f"{name}={version}" for name, version in versions.items())


@functools.lru_cache(maxsize=1024)
def metrics_in(cell: str) -> Mapping[str, str]:
    """The version of each of a row's own metrics, by name."""
    pairs = (entry.partition("=") for entry in cell.split(";"))
    return {name.strip(): version.strip().lower() for name, _, version in pairs if version}


def own_metrics(frame: Any) -> dict[str, set[str]]:
    """The columns of a DataFrame that hold own metrics, each with the versions that have given it a value."""
    found: dict[str, set[str]] = {}
    for cell in frame[METRICS].dropna().unique() if METRICS in frame else ():
        for name, version in metrics_in(cell).items():
            if name not in TYPES:
                found.setdefault(name, set()).update({version} - {METRIC_FAILED})
    return found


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
