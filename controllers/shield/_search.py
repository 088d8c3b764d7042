"""Which is the nearest safe input? Quadratic programs on the slopes of a backup's margins propose one, as a
backup control barrier function does, and the certifier judges it.
"""

from __future__ import annotations

import math

import numpy as np

from controllers.shield._certifier import Backup, Certifier, Verdict
from controllers.shield._design import Design
from controllers.shield._planner import Planner
from controllers.shield._program import Goal
from envs.utils.types import Array

_CORRECTIONS, _BISECTIONS = 5, 5
_BEFORE_A_PLAN = 2  # of each, where the planner goes on from there
_SETTLED = 1e-3  # of an input's half range
_MOST_REQUIRED = 1.0  # typical sizes: against a far larger margin, every shortfall would look harmless
_TIGHT = 1.5  # times the required margin: a correction that keeps more has gone too far


class Search:
    def __init__(self, design: Design, certifier: Certifier) -> None:
        self._design, self._certifier = design, certifier
        self._planner = design.base and Planner(
            certifier, design.base, design.scenario.period_seconds, design.endless
        )

    def reset(self) -> None:
        if self._planner:
            self._planner.reset()

    def nearest(self, wanted: Array, committed: Backup) -> tuple[Verdict, Verdict]:
        """The best verdict on `wanted`, and on any input. `committed` was checked to follow the last one."""
        certifier, design, tried = self._certifier, self._design, []
        if self._planner:
            self._planner.begin_step(wanted)
        for backup in (*design.backups, committed) if committed.planned else design.backups:
            tried.append(asked := certifier.certify(wanted, backup))
            if asked.passes:
                return asked, asked
        asked = asked if committed.planned else min(tried, key=lambda verdict: verdict.shortfall)
        (low, high), backoff = self.reach(), design.ahead.backoff
        required = min(asked.required, _MOST_REQUIRED)
        goal = Goal(wanted, design.metric, design.slew, low, high, required, backoff, certifier.rows)
        best = self._corrected(goal, asked)
        for other in sorted(tried, key=lambda verdict: verdict.backup is not committed):
            if other is not asked and not best.suffices:
                if other.backup is committed:
                    best = min(best, self._corrected(goal, other), key=goal.rank)
                elif not best.safe:
                    best = min(best, certifier.certify(None, other.backup), key=goal.rank)
        return asked, self._planner.improved(goal, best) if self._planner else best

    def reach(self) -> tuple[Array, Array]:
        """The least and the greatest input that the limits and rate limits allow next."""
        last, slew = self._certifier.now.inputs[-2], self._design.slew
        return np.maximum(last - slew, -1), np.minimum(last + slew, 1)

    def _corrected(self, goal: Goal, asked: Verdict) -> Verdict:
        """With the backup as it is: Newton steps from the wanted input, or else bisection."""
        certifier, latest, found = self._certifier, asked, list[Verdict]()
        for _ in range(_BEFORE_A_PLAN if asked.backup.planned else _CORRECTIONS):
            slopes = certifier.slopes(latest, np.array([latest.binding[-1] + 1]))
            u = goal.snapped(goal.solve(latest.needs, slopes, latest.u[None])[0])
            if math.dist(u, latest.u) < _SETTLED and (found or u is goal.wanted):
                break
            found.append(latest := certifier.certify(u, asked.backup))
            if latest.suffices and latest.cover < _TIGHT:
                break
        best = min(found or [asked], key=goal.rank)
        if best.suffices:
            return best
        safe = certifier.certify(None, asked.backup)
        if not safe.suffices:
            return min(asked, best, safe, key=goal.rank)
        unsafe, cover = latest.u, min(safe.cover, 1.0)
        for _ in range(_BEFORE_A_PLAN if asked.backup.planned else _BISECTIONS):
            middle = certifier.certify((safe.u + unsafe) / 2, asked.backup)
            safe, unsafe = (middle, unsafe) if middle.safe and middle.cover >= cover else (safe, middle.u)
        return safe
