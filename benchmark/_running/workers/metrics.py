"""A user's own metrics: functions from an episode's frame to a number. A failure costs only its own cell."""

from __future__ import annotations

import functools
import math
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from benchmark._running.workers import failures, scoring
from benchmark._running.workers.tasks import MetricSource
from benchmark._shell import printable
from controllers.user_code import describe_error, load_object
from envs.utils import checks
from leaderboard.format import advice, columns

Metric = Callable[[Any], Any]


class Reading(NamedTuple):
    value: float = math.nan
    failure: str = ""


def find(text: str) -> Metric:
    scoring.prefer_neighbours(text)
    function = load_object(text)
    if not callable(function):
        raise ValueError(f"{text} is a {type(function).__name__}, and a metric is a function of a frame")
    return function


def read(function: Metric, frame: Any) -> Reading:
    try:
        result = function(frame)
        value = np.asarray(result)
    except (Exception, SystemExit) as error:
        hint = f". The frame has {', '.join(frame)}" if isinstance(error, KeyError | AttributeError) else ""
        return Reading(failure=describe_error(error) + hint)
    if value.size != 1 or value.dtype.kind not in "biuf" or np.isinf(value).any():
        return Reading(failure=f"it gave {checks.brief(result)}, and not one finite number")
    return Reading(float(value.item()))


def entered(row: dict[str, Any], versions: Mapping[str, str], found: Mapping[str, Reading]) -> dict[str, Any]:
    """The row with the metrics of these `versions`. Only an episode that ran to its end has readings."""
    if not versions:
        return row
    failed = {name: reading.failure for name, reading in found.items() if reading.failure}
    causes = [f"{_failure_of(name)}: {failures.short(cause)}" for name, cause in failed.items()]
    return row | {
        **{name: reading.value for name, reading in found.items()},
        columns.METRICS: columns.metrics_cell({**versions, **dict.fromkeys(failed, columns.METRIC_FAILED)}),
        "warnings": advice.join(filter(None, [row.get("warnings", ""), *map(_failure_of, failed)])),
        "message": failures.SEPARATOR.join(filter(None, [row["message"], *causes])),
    }


def _failure_of(name: str) -> str:
    return f"the metric {name} failed"


def failed_metrics(rows: Any, names: Iterable[str]) -> Iterator[str]:
    """A warning for each that has failed in any of these rows, with its first cause."""
    for failure in map(_failure_of, names):
        causes = [message.partition(f"{failure}: ")[2] for message in rows.message]
        if causes := [cause.partition(failures.SEPARATOR)[0] for cause in causes if cause]:
            share = f"{len(causes):,} of {len(rows):,}"
            yield printable(f"{failure} in {share} episode(s), whose cells are empty: {causes[0]}")


def load(source: MetricSource) -> None:
    """Make a worker process ready for it."""
    scoring.reach(source.needs)
    _function(source.text, source.pickled)


def read_in_worker(source: MetricSource, frame: bytes) -> Reading:
    return read(_function(source.text, source.pickled), pickle.loads(frame))


@functools.cache
def _function(text: str, pickled: bytes | None) -> Metric:
    return find(text) if pickled is None else pickle.loads(pickled)
