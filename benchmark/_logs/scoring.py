"""From a log's file to its scores, its warnings and the samples for its figure."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from benchmark._logs.doubts import doubts, nearest_start, unit_doubts
from benchmark._logs.measuring import Measured, measure
from benchmark._logs.reading import Log, read_log
from benchmark._logs.sampling import check_sampling
from benchmark._recording import Recording, record
from envs import Scenario
from leaderboard.format import advice
from leaderboard.trajectories import peaks

_STRETCHES = 600  # of time in a figure, which is more than a panel has pixels


@dataclasses.dataclass(frozen=True)
class Scored:
    scores: dict[str, Any]  # the row's columns that follow from the file
    start: int  # the published start that is nearest to the log's
    recording: Recording


def score_log(path: Path, scenario: Scenario, mapping: Mapping[str, str], name: str) -> Scored:
    log = read_log(path, scenario, mapping)
    found = [(advice.OTHER_UNITS, finding) for finding in unit_doubts(log, scenario)]
    sampling = check_sampling(log, scenario)
    with np.errstate(all="ignore"):  # a state that blew up makes the row `diverged`
        measured = measure(log, scenario, sampling)
        found += doubts(log, scenario, sampling, measured)
    metrics = measured.metrics
    scores = dataclasses.asdict(metrics)
    notes = [
        f"safety is known only as finely as the log was sampled: {sampling.count:,} samples, at most "
        f"{sampling.longest:.3g} apart",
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
        "warnings": advice.join(dict.fromkeys(warning for warning, _ in found)),
    }
    verdict += ", with warnings" * bool(found)
    return Scored(scores, nearest_start(log, scenario), _recording(log, scenario, measured, name, verdict))


def _recording(log: Log, scenario: Scenario, measured: Measured, name: str, verdict: str) -> Recording:
    """The curve that was scored, thinned to the points at which some signal peaks."""
    inputs = None
    if log.inputs is not None:
        inputs = log.inputs[
            (np.searchsorted(log.time, measured.time, "right") - 1).clip(0, len(log.inputs) - 1)
        ]
    signals = [*measured.states.T, measured.margin, *([] if inputs is None else inputs.T)]
    count = len(measured.time)
    width = -(-count // _STRETCHES)
    rows = np.union1d(np.arange(0, count, width), peaks(signals, count, width))
    samples = np.hstack([measured.states[rows], measured.reference[rows]])
    held = None if inputs is None else inputs[rows]
    acting = [measured.acting[rows]]
    return record(scenario, name, measured.time[rows], samples, held, acting=acting, verdict=verdict)
