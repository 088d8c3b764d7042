"""How long each stage of a plan lasts, and how much of each constraint it leaves in reserve."""

from __future__ import annotations

import numpy as np

from controllers.nmpc.settings import Settings, stage_lengths, time_scale
from controllers.plant.analysis import Plant
from controllers.plant.prediction import Stepping
from envs.utils.types import Array

# For a lateness that varies by the plant's whole time scale. It builds up along the plan, since a reserve
# that is due at once asks for violent inputs, which are the ones that lateness spoils.
_LATE_RESERVE = 3.0
_MOST_LATE_RESERVE = 0.2


class Timetable:
    def __init__(self, plant: Plant, settings: Settings, stepping: Stepping) -> None:
        self._settings, self._dt, self._scale = settings, plant.scenario.dt, time_scale(plant)
        # The integration is compiled, so no stage may outgrow what its steps resolve.
        longest = stage_lengths(self._dt, settings.horizon, settings.lookahead)[-1]
        fastest = plant.timing.fastest
        resolved = stepping.substeps * settings.substep / fastest if fastest else np.inf
        self._longest = max(longest, resolved)
        self._known: dict[tuple[int, int], Array] = {}

    def schedule(self, hold: int = 1, spread: int = 0) -> Array:
        """The stages if the first input lasts `hold` periods, and the lateness varies by `spread` of them.

        A row has a stage's length, whether it is the last, the time in which its input may
        change, and the margin that it leaves for later steps to answer a surprise with.
        """
        if (hold, spread) not in self._known:
            self._known[hold, spread] = self._rows(min(hold * self._dt, self._longest), spread * self._dt)
        return self._known[hold, spread]

    def _rows(self, first: float, spread: float) -> Array:
        settings = self._settings
        lengths = stage_lengths(first, settings.horizon, settings.lookahead)
        # A rate-limited actuator must reach a command by the middle of its hold, or it lags the plan.
        usable = (first + self._dt) / (2 * first)
        spacings, ends = usable * (lengths + np.r_[first, lengths[:-1]]) / 2, lengths.cumsum()
        for_lateness = min(_LATE_RESERVE * spread / self._scale, _MOST_LATE_RESERVE)
        reserves = -(settings.reserve + for_lateness) * np.expm1(-ends / self._scale)
        return np.column_stack([lengths, np.arange(len(lengths)) == len(lengths) - 1, spacings, reserves])
