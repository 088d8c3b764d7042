"""An optimised backup, as in a predictive safety filter: offsets to a policy, by sequential QP.

A step takes only the iterations that its budget allows. The plan is kept, so the next step goes on from it.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from controllers.shield import _rollout
from controllers.shield._certifier import Backup, Certifier, Verdict
from controllers.shield._program import Goal
from envs.utils.types import Array

# Work is counted in operations. No further iteration begins that is likely to take a step beyond _PACE for
# each second of the period, a third of what a desktop's core does, or beyond twice that if nothing is safe.
_PACE, _SHORTEST_PERIOD = 7e8, 0.01
_INCOME, _SAVINGS = 3e5, 3e9  # for plans that only lessen an intervention: in each step, and at most
_ITERATIONS, _URGENT_ITERATIONS = 10, 60
_FIRST_STEP = 10  # times a step's budget, since there is no plan to go on from
_OPENING = 2  # more budgets for a new endless plan: a way past a moving obstacle closes as the plant brakes
_URGENT_STEPS = 16  # in a row: after these, a search for safety is paid from savings like any other
_PROGRAM = 300_000  # operations that take as long as a quadratic program
_CHORDS = 5
_STEP_SIZES = (0.4, 0.1)
_ERRATIC = 0.45  # half ranges a step: where proposals jump by more, a plan for one is of no use to the next
_PROGRESS = 0.95
_GROWTH = 1.35  # of the blocks, for one input. With more there are fewer blocks, as each costs more.
_TAIL = 20  # rows
_SNAP = 2e-3  # an input this near to the wanted one is tried as that
_STEADY = 1e-9  # of an input's half range
_PUSH = 0.3  # likewise


class Planner:
    """With `endless`, plans never rest, so the one in use runs out unless it is kept up at each step."""

    def __init__(self, certifier: Certifier, base: Backup, period_seconds: float, endless: bool) -> None:
        self._certifier, self._base, self._endless = certifier, base, endless
        self._budget = _PACE * max(period_seconds, _SHORTEST_PERIOD)
        growth = _GROWTH ** math.sqrt(min(base.offsets.shape[1], 8))
        self._onwards = np.append(0, growth ** np.arange(math.log(2 * certifier.rows, growth))).astype(int)
        self.reset()

    def reset(self) -> None:
        self._saved, self._urgent, self._seeds, self._roughness = _SAVINGS, 0, 0, 0.0
        self._wanted: list[float] = []
        self._steps, self._planned_at = 0, -1
        self._unfinished: Backup | None = None  # an iterate that was not yet safe when the budget ran out

    def begin_step(self, wanted: Array) -> None:
        last, self._wanted = self._wanted, wanted.tolist()
        self._until = self._certifier.work + self._budget * (1 if last else _FIRST_STEP)
        self._saved, self._steps = min(self._saved + _INCOME, _SAVINGS), self._steps + 1
        jump = math.dist(last or self._wanted, self._wanted) / math.sqrt(len(wanted))
        self._roughness += (jump - self._roughness) / _TAIL

    def improved(self, goal: Goal, best: Verdict) -> Verdict:
        """`best`, or a plan that ranks above it."""
        certifier, began = self._certifier, self._certifier.work
        self._urgent = 0 if best.safe else self._urgent + 1
        upkeep = best.safe and best.backup.planned and self._endless
        free = upkeep or 0 < self._urgent <= _URGENT_STEPS
        if not free and (self._saved <= 0 or (best.suffices and self._roughness > _ERRATIC)):
            return best
        current, optional, goes_on = best, _ITERATIONS, self._planned_at == self._steps - 1
        unfinished, self._unfinished, self._planned_at = self._unfinished, None, self._steps
        if self._endless and not goes_on:
            self._until += _OPENING * self._budget
        elif unfinished and best.safe:
            best = min(best, current := certifier.certify(None, unfinished), key=goal.rank)
        for _ in range(_URGENT_ITERATIONS):
            before, optional = certifier.work, optional - best.safe
            trials = self._trials(goal, current)
            earlier, best = best, min([best, *trials], key=goal.rank)
            if (following := _following(goal, current, trials)) is None:
                if best.safe and current is earlier:
                    break
                following = best if best.safe else self._seed(best)
            current = following
            if (best.suffices and best.u is goal.wanted) or not optional:
                break
            if 2 * certifier.work - before > self._until + self._budget * (not best.safe):
                if self._endless and current is not best and current.backup.planned:
                    self._unfinished = current.backup.later()
                break
        self._urgent *= not best.safe
        self._saved -= 0 if free else certifier.work - began
        return best

    def _seed(self, best: Verdict) -> Verdict:
        """A fresh start. Head on to an obstacle no slope says which way to go, so a push has to."""
        nu = len(best.u)
        pushes = _PUSH * np.vstack([np.eye(nu), -np.eye(nu), np.zeros(nu)])
        offsets = np.zeros((best.safe_for + 2, nu))
        offsets[:-1], self._seeds = pushes[self._seeds % len(pushes)], self._seeds + 1
        return self._certifier.certify(None, self._base._replace(offsets=offsets))

    def _trials(self, goal: Goal, current: Verdict) -> list[Verdict]:
        """One iteration: a full step and, if that is no progress, a shorter one that is."""
        certifier, at = self._certifier, self._certifier.ahead.at
        if not current.backup.planned:
            current = certifier.certify(current.u, self._plan(self._offsets(current)))
        offsets, edges = self._offsets(current), self._edges(current)
        slopes = certifier.slopes(current._replace(backup=self._base._replace(offsets=offsets)), edges)
        lengths = np.diff(edges)
        # The variables are each block's mean input, as if feedback did not answer.
        sums = np.add.reduceat(current.course[: edges[-1], at.u : at.u + len(current.u)], edges[:-1])
        means = sums / lengths[:, None]
        inputs = target = goal.solve(current.needs, slopes, means, lengths)
        if current.suffices and goal.distance(target[0]) >= _PROGRESS * goal.distance(current.u):
            return []

        def judged(inputs: Array) -> Verdict:
            moved, certifier.work = offsets.copy(), certifier.work + _PROGRAM
            moved[: edges[-1]] += np.repeat(inputs - means, lengths, axis=0)
            if self._endless and edges[-1] == certifier.rows:  # what follows had best go on as it ends
                moved[-1] = moved[-2]
            return certifier.certify(goal.snapped(inputs[0], _SNAP), self._plan(moved))

        # The same slopes serve to correct the step, for as long as that helps.
        full = judged(target)
        for _ in range(0 if full.suffices else _CHORDS):
            trial = judged(inputs := goal.solve(full.needs, slopes, inputs, lengths))
            helps, full = _is_progress(goal, full, trial), min(full, trial, key=goal.rank)
            if full.suffices or not helps:
                break
        if _is_progress(goal, current, full):
            return [full]
        shorter = (judged(means + size * (target - means)) for size in _STEP_SIZES)
        return [
            full,
            *itertools.islice((trial for trial in shorter if _is_progress(goal, current, trial)), 1),
        ]

    def _offsets(self, verdict: Verdict) -> Array:
        """One for each row and one for after, with which the base policy takes the verdict's course."""
        known, rows = verdict.backup.offsets, len(verdict.course)
        offsets = known[np.minimum(np.arange(self._certifier.rows + 1), len(known) - 1)]
        _rollout.retrace(self._certifier.loop(self._base._replace(offsets=offsets)), verdict.course)
        if not verdict.backup.planned and not verdict.lost:
            # The last offset holds for ever, so it must be seen to be safe for a while.
            rows = rows if self._endless else min(rows, self._certifier.rows // 2)
            offsets[rows:] = offsets[rows - 1]
        return np.asarray(offsets)

    def _plan(self, offsets: Array) -> Backup:
        changing = np.flatnonzero(np.abs(offsets - offsets[-1]).max(axis=1) > _STEADY)
        return self._base._replace(offsets=offsets[: changing.max(initial=0) + 2])

    def _edges(self, verdict: Verdict) -> NDArray[np.int64]:
        """Blocks are short where control matters most: now, and just before the first shortfall."""
        short, most = verdict.binding, self._certifier.rows
        if not self._endless:  # leave time to come to rest
            most = max(most // 2, short[0] + 1)
        # Well past the last shortfall, since mending that may cause the next.
        end = min(2 * short[-1] + _TAIL, len(verdict.course), most)
        edges = np.concatenate([self._onwards, short[0] + 1 - self._onwards[2::2], [end]])
        return np.unique(edges.clip(0, end))


def _is_progress(goal: Goal, current: Verdict, trial: Verdict) -> bool:
    *grade, cost = goal.rank(current)
    return goal.rank(trial) < (*grade, _PROGRESS * cost)


def _following(goal: Goal, current: Verdict, trials: list[Verdict]) -> Verdict | None:
    """Where to go on from. It is quicker to mend a full step than to creep along the boundary."""
    if current.suffices and trials and not trials[0].suffices:
        return trials[0]
    return trials[-1] if trials and _is_progress(goal, current, trials[-1]) else None
