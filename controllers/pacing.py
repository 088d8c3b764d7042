"""A controller in a world that does not wait for it: the suite `realtime`."""

from __future__ import annotations

import copy
import gc
from collections.abc import Iterable
from typing import Any

import numpy as np

from controllers.seeding import global_generators_seeded
from controllers.stopwatch import Stopwatch
from controllers.wrapper import checked_action
from envs.utils import checks
from envs.utils.types import Array

_REPEATS = 2  # of a late first step: a copy may have its own code to compile


class Pacer:
    """Gives each period's command. While `controller` is still computing, that is the one before.

    `allowed` is the time here that stands for one period. `given` is the lateness of each call, in place of
    the measured one; calls beyond its end are on time.
    """

    controller: Any

    def __init__(self, idle: Array, allowed: float, given: Iterable[int] | None) -> None:
        self.stopwatch = Stopwatch()
        self.seconds: list[float] = []  # this and the next are by call
        self.lateness: list[int] = []
        self._allowed, self._given = allowed, None if given is None else iter(given)
        self._held = self._coming = np.array(idle, dtype=np.float64)
        self._periods_left = 0  # until the next call

    def act(self, obs: Array) -> Any:
        if not self._periods_left:
            # The controller may write to its observation.
            first = None if self.lateness else obs.copy()
            action, took = self._timed(self.controller, obs)
            try:
                self._coming = np.array(checked_action(action, len(self._held)), dtype=np.float64)
            except ValueError:
                return action  # the environment says at once what is wrong with it
            if self._given is not None:
                late = checks.integer("a step's lateness", next(self._given, 0), 0, 2**63 - 1)
            else:
                if first is not None and took >= self._allowed:
                    took = self._without_compiling(first, took)
                late = int(took / self._allowed)
            self.seconds.append(took)
            self.lateness.append(late)
            self._periods_left = late + 1
        self._periods_left -= 1
        if not self._periods_left:
            self._held = self._coming
        return self._held

    def _timed(self, controller: Any, obs: Array) -> tuple[Any, float]:
        missed = self.lateness[-1] if self.lateness else 0
        self.stopwatch.start()
        if missed and callable(skipped := getattr(controller, "skipped", None)):
            skipped(missed)
        action = controller.act(obs)
        if type(action) is not np.ndarray:
            action = awaited(action)
        return action, self.stopwatch.stop(self._allowed)

    def _without_compiling(self, obs: Array, took: float) -> float:
        """The time of the first step, from repeats on a copy. It is zero if there can be none."""
        try:
            with global_generators_seeded(0):
                if (twin := copy.deepcopy(self.controller)) is self.controller:
                    return 0.0
                for _ in range(_REPEATS):
                    if (took := min(took, self._timed(twin, obs.copy())[1])) < self._allowed:
                        break
            return took
        except Exception:
            return 0.0
        finally:
            gc.freeze()  # the copy is the harness's garbage


def awaited(action: Any) -> Any:
    """The numbers themselves. JAX returns before it has computed them, and that wait is part of the step."""
    try:
        values = np.asarray(action)
        return action if action is None or values.dtype.kind == "c" else values.astype(np.float64)
    except (TypeError, ValueError):
        return action  # the environment says what is wrong with it
