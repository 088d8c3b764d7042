"""From the metrics that the user names to sources that a worker can run."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from benchmark._running.fingerprints.pickling import pack
from benchmark._running.planning import sources
from benchmark._running.workers import metrics
from benchmark._running.workers.pool import Pool, import_seconds
from benchmark._running.workers.tasks import MetricSource
from benchmark._running.workers.worker import Worker
from envs.sheets.reader import plain
from envs.utils.digests import digest_of
from leaderboard.format import columns

if TYPE_CHECKING:
    import pandas as pd

GivenMetric: TypeAlias = str | metrics.Metric
GivenMetrics: TypeAlias = GivenMetric | Iterable[GivenMetric] | Mapping[str, GivenMetric] | None


def named_metrics(given: GivenMetrics) -> dict[str, GivenMetric]:
    """Each text or function by its column's name."""
    named: dict[str, GivenMetric] = {}
    for item in [] if given is None else sources.as_list(given):
        own = item.rpartition(":")[2] if isinstance(item, str) else getattr(item, "__name__", "<lambda>")
        for name, metric in item.items() if isinstance(item, Mapping) else [(own, item)]:
            if not isinstance(metric, str) and not callable(metric):
                raise ValueError(f"a metric is a function of a frame or a file.py:name, not {metric!r:.80}")
            if name == "<lambda>":
                raise ValueError(f"{metric!r:.80} needs a name: pass it as {{'name': function}}")
            columns.check_metric_name(name)
            if any(
                plain(other) == plain(name) and (other, named[other]) != (name, metric) for other in named
            ):
                raise ValueError(f"two different metrics are both called {name!r}. Rename one")
            named[name] = metric
    return named


def metric_sources(pool: Pool, named: Mapping[str, GivenMetric], timeout: float) -> tuple[MetricSource, ...]:
    def load(worker: Worker, name: str) -> MetricSource:
        if not isinstance(metric := named[name], str):
            return metric_source(name, metric)
        seconds = import_seconds(False, timeout)
        return sources.ask(worker.companion, metric, seconds, metric_source, name, metric)

    return tuple(pool.submit(load, name).result() for name in named)


def metric_source(name: str, metric: GivenMetric) -> MetricSource:
    """A text is imported, in this process."""
    if isinstance(metric, str):
        metrics.find(metric)
        text, pickled, contents = metric, None, metric.rpartition(":")[2]
        needs = sources.files_of(metric).finish()
    else:
        text, (pickled, contents, needs) = name, pack(metric, f"the metric {name!r}")
    return MetricSource(name, text, pickled, "mv" + digest_of(contents + needs.digest(), 16), needs)


def refuse_taken_columns(names: Iterable[str], stored: pd.DataFrame, folder: Path) -> None:
    """A metric must not write into a column that the user has added by hand."""
    known = columns.own_metrics(stored)
    for name in names:
        for column in stored.columns:
            if plain(column) == plain(name) and name not in known:
                raise ValueError(f"{folder} already has a column {column!r}. Rename the metric {name}")
