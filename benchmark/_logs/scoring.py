"""From a log's file to its scores, its warnings and the samples for its figure."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from benchmark._logs.doubts import doubts, nearest_start
from benchmark._logs.measuring import Measured, measure
from benchmark._logs.reading import Log, read_log
from benchmark._logs.sampling import check_sampling
from benchmark._recording import Recording, record
from benchmark._running.workers.metrics import Metric, Reading, read
from envs import Scenario
from envs.utils.types import Array
from leaderboard.format import advice
from leaderboard.format.columns import start_cell
from leaderboard.trajectories import peaks

_STRETCHES = 600  # of time in a figure, which is more than a panel has pixels


@dataclasses.dataclass(frozen=True)
class Scored:
    scores: dict[str, Any]  # the row's columns that follow from the file
    readings: dict[str, Reading]  # of the user's own metrics
    start: int  # the published start that is nearest to the log's
    recording: Recording  # for a figure


def score_log(
    path: Path,
    scenario: Scenario,
    mapping: Mapping[str, str],
    name: str,
    own: Mapping[str, Metric] | None = None,
) -> Scored:
    log = read_log(path, scenario, mapping)
    sampling = check_sampling(log, scenario)
    with np.errstate(all="ignore"):  # a state that blew up makes the row `diverged`
        measured = measure(log, scenario, sampling)
        found = list(doubts(log, scenario, sampling, measured))
    metrics = measured.metrics
    scores = dataclasses.asdict(metrics)
    notes = [
        f"safety is known only as finely as the log was sampled: {sampling.count:,} samples, at most "
        f"{sampling.longest:.3g} apart",
        *log.notes,
        *(particulars for _, particulars in found),
    ]
    verdict = f"J_e {metrics.J_e:.4g}, {'unsafe' if metrics.violations else 'safe as sampled'}"
    if scores.pop("diverged"):
        scores = {key: scores[key] for key in ("violations", "violation_time", "min_margin")}
        verdict, left = "diverged", measured.left_at
        cause = (
            "the error is not finite" if left is None else f"the state left the workspace at t = {left:.4g}"
        )
        notes.insert(0, cause)
    elif log.inputs is None:
        notes.append(f"it has no {scenario.input_labels[0].name}, so J and effort are unknown")
    scores |= {
        "status": "diverged" if metrics.diverged else "ok",
        "message": "; ".join(notes),
        "x0": start_cell(log.states[0]),
        "warnings": advice.join(dict.fromkeys(warning for warning, _ in found)),
    }
    verdict += ", with warnings" * bool(found)
    readings = {}
    if own and not metrics.diverged:
        logged = np.isin(measured.time, np.append(log.time[: sampling.count], measured.time[-1]))
        samples = _recording(log, scenario, measured, np.flatnonzero(logged), name, verdict)
        readings = {column: read(function, samples.frame()) for column, function in own.items()}
    drawn = _recording(log, scenario, measured, _peaks(log, measured), name, verdict)
    return Scored(scores, readings, nearest_start(log, scenario), drawn)


def _held_inputs(log: Log, time: Array) -> Array | None:
    if log.inputs is None:
        return None
    return log.inputs[(np.searchsorted(log.time, time, "right") - 1).clip(0, len(log.inputs) - 1)]


def _peaks(log: Log, measured: Measured) -> np.ndarray:
    """Enough of the points that were scored for a figure, with all at which some signal peaks."""
    inputs = _held_inputs(log, measured.time)
    signals = [*measured.states.T, measured.margin, *([] if inputs is None else inputs.T)]
    count = len(measured.time)
    width = -(-count // _STRETCHES)
    return np.union1d(np.arange(0, count, width), peaks(signals, count, width))


def _recording(
    log: Log, scenario: Scenario, measured: Measured, rows: np.ndarray, name: str, verdict: str
) -> Recording:
    time, samples = measured.time[rows], np.hstack([measured.states[rows], measured.reference[rows]])
    acting = [measured.acting[rows]]
    return record(scenario, name, time, samples, _held_inputs(log, time), acting=acting, verdict=verdict)
