"""Whether a log's times cover the episode, and how finely."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from benchmark._logs.reading import Log
from envs import Scenario

MIN_SAMPLES = 20
_LONGEST_GAP = 0.1001  # of the episode; MATLAB's solvers take steps of up to a tenth
_MISSING_END = 0.05  # of the episode, and at most two steps: loggers tend to stop a sample early
_GAP = 3.5  # usual steps: jitter, or one or two lost samples, makes no gap
_FAR_TOO_LONG = 100  # episodes; milliseconds make it a thousand


@dataclass(frozen=True)
class Sampling:
    end: float  # of the episode
    count: int  # the samples up to the first at or after the end
    usual: float  # the median step
    longest: float
    longest_from: float
    has_gap: bool


def check_sampling(log: Log, scenario: Scenario) -> Sampling:
    """Refuses a log from which the episode's score cannot be known."""
    time, end = log.time, scenario.steps * scenario.dt
    if len(time) < 2:
        raise ValueError(f"{log.path} is too short: it has {len(time)} sample(s)")
    count = min(len(time), int(np.searchsorted(time, end * (1 - 1e-9))) + 1)
    steps = np.diff(time[:count])
    usual, widest = float(np.median(steps)), int(steps.argmax())
    lasts = f"it lasts {time[-1]:.6g}, and an episode of {scenario.name} lasts {end:g}"
    if time[-1] > _FAR_TOO_LONG * end and usual > 2 * scenario.dt:
        raise ValueError(
            f"{log.path} looks as if its time were in other units, such as milliseconds: {lasts}. "
            "Convert the time, or cut the log to the episode"
        )
    if end - time[-1] > min(2 * usual, _MISSING_END * end):
        raise ValueError(
            f"{log.path} is too short: {lasts}. Its J_e would be too low. Check the time's unit, or score "
            f"it on a scenario of its own, made with replace(duration={time[-1]:.4g})"
        )
    if count < min(MIN_SAMPLES, scenario.steps):
        raise ValueError(
            f"{log.path} has only {count} samples within the episode, and needs {MIN_SAMPLES}: {lasts}. "
            "Check the time's unit"
        )
    longest = float(steps[widest])
    if longest > max(_LONGEST_GAP * end, 2 * scenario.dt):
        raise ValueError(
            f"{log.path} has a gap of {longest:.4g} from {time[widest]:.6g} after its start, which is over "
            "a tenth of the episode. Nothing is known about that time"
        )
    has_gap = longest > max(_GAP * usual, 2 * scenario.dt)
    return Sampling(end, count, usual, longest, float(time[widest]), has_gap)
