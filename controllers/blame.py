"""Telling a fault of the true plant from one of the controller."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from controllers.user_code import users_frames
from envs.physics.truths import PlantError

PLANT = "the plant (truth)"


class PlantFailed(PlantError, ValueError):
    """The scored plant failed, and not a simulator that a controller keeps for itself."""

    @classmethod
    def of(cls, error: PlantError) -> PlantFailed:
        where = "".join(f" ({frame})" for frame in users_frames(error.__cause__ or error)[-1:])
        return cls(f"{PLANT} is at fault: {error}{where}")


class PlantCalls:
    """Makes the calls into a truth. A worker keeps `times` in a file, which outlives a hang or a crash."""

    def __init__(self) -> None:
        self.times = np.zeros(2)  # when the running call began, or zero; and the seconds of those before it

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        times = self.times
        times[0] = began = time.perf_counter()
        try:
            return function(*arguments)
        except PlantError as error:
            raise PlantFailed.of(error) from (error.__cause__ or error)
        finally:
            times[0] = 0.0
            times[1] += time.perf_counter() - began


call_plant = PlantCalls()
