"""Whether a log's times cover the episode, and how finely."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from benchmark._logs.reading import Log
from envs import Scenario
from envs.sheets import units

MIN_SAMPLES = 20
_LONGEST_GAP = 0.1001  # of the episode; MATLAB's solvers take steps of up to a tenth
_MISSING_END = 0.05  # of the episode, and at most two steps: loggers tend to stop a sample early
_GAP = 3.5  # usual steps: jitter, or one or two lost samples, makes no gap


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
    lasts = "; ".join([*log.notes, lasts])
    unit = units.likeliest_unit(time[-1], units.ModelTime.of(scenario))
    # After a conversion, what would fit is no longer a unit of the file's.
    unit = "UNIT" if log.time_converted or unit == scenario.time_unit else unit
    settle = f"--map 'time={log.clock} [{unit}]'"
    if time[-1] > units.FAR_TOO_LONG * end and usual > 2 * scenario.dt:
        raise ValueError(
            f"{log.path} looks as if its time were in {units.CLOCK_UNITS.get(unit, 'another unit')}: "
            f"{lasts}. If so, give {settle}; if not, cut the log to the episode"
        )
    if end - time[-1] > min(2 * usual, _MISSING_END * end):
        raise ValueError(
            f"{log.path} is too short: {lasts}. Its J_e would be too low. Give the time's unit with "
            f"{settle}, or score it on a scenario of its own, made with replace(duration={time[-1]:.4g})"
        )
    if count < min(MIN_SAMPLES, scenario.steps):
        raise ValueError(
            f"{log.path} has only {count} samples within the episode, and needs {MIN_SAMPLES}: {lasts}. "
            f"Give the time's unit with {settle}"
        )
    longest = float(steps[widest])
    if longest > max(_LONGEST_GAP * end, 2 * scenario.dt):
        raise ValueError(
            f"{log.path} has a gap of {longest:.4g} from {time[widest]:.6g} after its start, which is over "
            "a tenth of the episode. Nothing is known about that time"
        )
    has_gap = longest > max(_GAP * usual, 2 * scenario.dt)
    return Sampling(end, count, usual, longest, float(time[widest]), has_gap)
