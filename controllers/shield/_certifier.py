"""Is this input safe? It is if some backup carries on safely after it: model predictive shielding."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controllers._jit import jit
from controllers.shield import _rollout
from controllers.shield._model import LOST
from controllers.shield._rollout import Fields, Horizon, Loop, Situation
from controllers.shield._terminal import NO_TERMINAL, Terminal
from envs.symbolic.native import Kernel
from envs.utils.types import Array

_ENOUGH = 0.8  # of the required margin: what a search, which aims at all of it, must reach
_ALARM = 0.5  # of the allowance for the doubts: with less, an input is not called safe
_FIRST_SHARE = 0.5  # of the backoff, in the first period, whose first instants no input can reach
WINDOW = 8  # row k counts together with k / WINDOW others
_CALL = 30_000  # operations that take as long as Python does around a simulation
# Numba takes longer to look up the types of these arguments than to simulate a short course.
_simulate = _rollout.simulate.get_overload(_rollout.simulate.signatures[0])


class Backup(NamedTuple):
    """A way to carry on. In a plan each row has its own offset to the policy's input; the last holds."""

    name: str
    policy: Kernel
    reaction: int  # periods, after which later steps will have answered a disturbance
    offsets: Array
    planned: bool = False
    terminal: Terminal = NO_TERMINAL

    def later(self) -> Backup:
        """What is left of it at the next step."""
        return self._replace(offsets=self.offsets[1:]) if len(self.offsets) > 1 else self


class Verdict(NamedTuple):
    """On the input `u`, scaled to ±1, with `backup` after it.

    A margin is *required* to exceed the backoff plus an allowance for the doubts.
    """

    u: Array
    backup: Backup
    cover: float  # the least ratio of a margin to what is required of it
    required: float  # of that margin
    shortfall: float  # the squares of the positive `needs`, summed with more weight on the early ones
    safe_for: int  # rows of the course
    safe: bool
    rests: bool
    course: Array
    margins: Array  # by row and constraint
    needs: Array  # by how much each falls short of what is required
    doubted: int  # the rows that have an allowance

    @property
    def passes(self) -> bool:
        return self.safe and self.cover >= 1

    @property
    def suffices(self) -> bool:
        return self.safe and self.cover >= _ENOUGH

    @property
    def binding(self) -> NDArray[np.int64]:
        """The rows in which some margin is short or nearly so; failing any, those with the least."""
        needs = self.needs.max(axis=1)
        return (needs >= min(needs.max(), -self.required)).nonzero()[0]

    @property
    def lost(self) -> bool:
        return bool(self.margins[-1].min() < LOST)


@dataclass(frozen=True)
class Lookahead:
    """The certifier's part of a design."""

    step: Kernel
    at: Fields
    operations: int  # in one integration step
    periods: int
    response: int  # periods: the longer of the plant's response time and its stopping time
    backoff: float
    must_rest: bool = False  # unless the plant is in doubt, under which a backup may creep


class Certifier:
    """Judges inputs in the situation `now`. `work` counts the operations that it has spent."""

    def __init__(self, ahead: Lookahead, now: Situation) -> None:
        self.ahead, self.work = ahead, 0
        self.face(now)

    def face(self, now: Situation) -> None:
        self.now, self._held = now, max(int(now.record[self.ahead.at.held]), 1)
        #: A late controller decides less often, so a row of a course may stand for several periods.
        self.rows = max(self.ahead.periods // self._held, 2)
        self.response = -(-self.ahead.response // self._held)
        self._exact = not len(now.doubts) and len(now.timings) == 1

    def certify(self, u: Array | None, backup: Backup) -> Verdict:
        """None stands for the backup's own input."""
        ahead, now, response = self.ahead, self.now, self.response
        now.inputs[-1] = np.nan if u is None else u
        horizon = Horizon(self.rows, response * backup.planned, min(backup.reaction, response), response)
        course, margins, needs, doubted, pending = _simulate(self.loop(backup), now, horizon)
        cover, required, shortfall, safe_for = _grade(margins, needs, ahead.backoff, self.rows)
        rests = bool(course[-1, ahead.at.rests])
        safe = safe_for == self.rows and (not self._exact or (pending > 0 and (rests or not ahead.must_rest)))
        self._charge(course, len(course) + doubted * (len(now.doubts) + len(now.timings) - 1))
        u = now.inputs[-1].copy() if u is None else u
        return Verdict(
            u, backup, cover, required, shortfall, safe_for, safe, rests, course, margins, needs, doubted
        )

    def slopes(self, verdict: Verdict, edges: NDArray[np.int64]) -> Array:
        """Of the verdict's margins: see `_rollout.differentiate`."""
        self.now.inputs[-1] = verdict.u
        self._charge(
            verdict.course, len(verdict.u) * sum(edges[-1] - edge for edge in [0, *edges[1:].tolist()])
        )
        loop = self.loop(verdict.backup)
        return _rollout.differentiate(loop, self.now, verdict.course, verdict.margins, verdict.doubted, edges)

    def loop(self, backup: Backup) -> Loop:
        return Loop(
            self.ahead.step.address, backup.policy.address, backup.offsets, self.ahead.at, backup.terminal
        )

    def _charge(self, course: Array, rows: int) -> None:
        steps_a_row = course[-1, self.ahead.at.steps] / len(course)
        self.work += _CALL + int(rows * steps_a_row * self.ahead.operations)


@jit("(f8[:, ::1], f8[:, ::1], f8, i8)")
def _grade(margins: Array, allowance: Array, backoff: float, rows: int) -> tuple[float, float, float, int]:
    """A verdict's `cover`, `required`, `shortfall` and `safe_for`. `allowance` becomes its `needs`."""
    cover, binding, shortfall, safe_for = np.inf, backoff, 0.0, rows
    for k in range(len(margins)):
        weight = WINDOW / (k + WINDOW)
        if k == len(margins) - 1:  # it stands for all the rows that were not simulated
            weight += WINDOW * math.log((rows + WINDOW) / (k + 1 + WINDOW))
        for i in range(margins.shape[1]):
            margin, required = margins[k, i], allowance[k, i] + backoff * (1.0 if k else _FIRST_SHARE)
            if margin < cover * required:
                cover, binding = margin / required, required
            if not margin > _ALARM * allowance[k, i]:
                safe_for = min(safe_for, k)
            allowance[k, i] = need = required - margin
            if need > 0:
                shortfall += weight * min(need, 1.0) ** 2 + (0.0 if k else math.log(max(need, 1.0)))
    return cover, binding, shortfall, safe_for
