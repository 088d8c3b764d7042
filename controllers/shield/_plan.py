"""An optimised backup: offsets to a steerable policy, chosen so that the proposed input can pass.

The offsets are kept for each period, so what is left after a step is exactly what was checked.
They are changed in blocks, by sequential quadratic programming.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controllers._projection import project
from controllers.shield import _rollout
from controllers.shield._lookahead import Backup, Lookahead, Verdict
from controllers.shield._model import RUNAWAY
from envs.symbolic.native import Kernel
from envs.utils.types import Array

_ITERATIONS = 6
_THOROUGH_ITERATIONS = 30
_STEP_SIZES = (1.0, 0.5, 0.2, 0.05)
_PROGRESS = 0.99
_BLOCK_GROWTH = 1.6  # from now onwards
_BLOCK_GROWTH_BACK = 2.5  # from the first violation backwards
_WINDOW_GROWTH = 1 + 1 / 16  # only the least of a margin in each window enters the program
_OFFSET_WEIGHT = 1e-5  # per period, against 1 for the input that is applied now
_SNAP = 2e-3  # an input this near to the proposed one is tried as that
_SLACK_PERIODS = 20  # over these the goal rises from one backoff towards three, so that a plan lasts a while
_PUSH = 0.3  # of an input's half range


class _Iterate(NamedTuple):
    verdict: Verdict
    offsets: Array
    shortfall: float  # how far and how long the margins are below the backoff


class Planner:
    def __init__(self, ahead: Lookahead, name: str, policy: Kernel, sizes: Array) -> None:
        self._ahead = ahead
        self.plan = Backup(name, policy, ahead.nu, len(ahead.tight))
        self._sizes = sizes if ahead.slew is None else np.concatenate([sizes, np.ones(ahead.nu)])
        periods = np.arange(ahead.periods)
        self._goals = ahead.backoff * (1.2 + 2 * periods / (periods + _SLACK_PERIODS))
        self._onwards, self._backwards, self._windows = (
            _growing(ratio, ahead.periods) for ratio in (_BLOCK_GROWTH, _BLOCK_GROWTH_BACK, _WINDOW_GROWTH)
        )

    def shift(self, at_rest: bool) -> None:
        """Drop the first period. Unless the plan ends at rest, the bare policy follows its last one."""
        offsets = self.plan.offsets
        offsets[:-1] = offsets[1:]
        if not at_rest:
            offsets[self._ahead.periods - 1 :] = 0.0

    def skip(self, periods: int) -> None:
        """After `shift`: the next input takes the place of `periods` more."""
        offsets = self.plan.offsets
        offsets[1:] = offsets[np.minimum(np.arange(1, len(offsets)) + periods, len(offsets) - 1)]

    def search(self, wanted: Array, known: Backup, others: Sequence[Backup]) -> Verdict:
        """The input nearest to `wanted` that some plan makes safe, or else the least unsafe. Sets `plan`.

        It starts from the course of `known`. If that leads nowhere, it starts afresh from `others`, if any.
        """
        start = self._adopt(known)
        best = self._improve(wanted, start, _ITERATIONS)
        if others and not best.verdict.safe:
            for seed in self._seeds(best, others):
                best = min(best, self._improve(wanted, seed, _THOROUGH_ITERATIONS), key=_rank)
                if best.verdict.safe:
                    break
        if self._ahead.doubtful and best is not start:
            # The search kept the start's allowance for the doubts, and this plan's own may be larger.
            best = self._try(best.verdict.u, best.offsets, afresh=True)
            best = best if best.verdict.safe else min(best, start, key=_rank)
        self.plan.offsets[:] = best.offsets
        return best.verdict

    def _seeds(self, best: _Iterate, others: Sequence[Backup]) -> Iterator[_Iterate]:
        yield best
        yield from map(self._adopt, others)
        # Head on to an obstacle no slope says which way to go, so a push has to.
        for push in np.vstack([_PUSH * np.eye(self._ahead.nu), -_PUSH * np.eye(self._ahead.nu)]):
            offsets = np.zeros_like(best.offsets)
            offsets[: best.verdict.safe_for + 1] = push
            yield self._try(self._ahead.at_once, offsets)

    def _adopt(self, backup: Backup) -> _Iterate:
        """The plan that takes the same course as `backup`."""
        if backup is not self.plan:
            self._ahead.judge(self._ahead.at_once, backup, traced=True, afresh=False)
            self._retrace()
        return self._try(self._ahead.at_once, self.plan.offsets.copy(), afresh=True)

    def _retrace(self) -> None:
        ahead, plan = self._ahead, self.plan
        _rollout.retrace(plan.policy.address, ahead.record, ahead.nx, ahead.trace, ahead.rolled, plan.offsets)

    def _try(self, u: Array, offsets: Array, afresh: bool = False) -> _Iterate:
        ahead = self._ahead
        self.plan.offsets[:] = offsets
        verdict = ahead.judge(u, self.plan, traced=True, afresh=afresh)
        missing = np.maximum(ahead.backoff - ahead.tight[: ahead.rolled], 0.0)
        self._latest = _Iterate(verdict, offsets, float(np.log1p(missing).sum()))
        return self._latest

    def _improve(self, wanted: Array, start: _Iterate, iterations: int) -> _Iterate:
        backoff = self._ahead.backoff
        # A period's first instants are beyond any input's reach, so ask no more than the start gives.
        first = start.verdict.first if 0 < start.verdict.first < backoff / 2 else backoff / 2
        goals = (min(first, backoff / 4), 0.75 * backoff)
        start = self._descend(start.verdict.u, start, first, goals, iterations)  # safety comes first
        found = self._descend(wanted, self._try(wanted, start.offsets), first, goals, _ITERATIONS)
        if found.verdict.keeps(*goals):
            return found
        if not start.verdict.keeps(*goals):
            return min(found, start, key=_rank)
        # The wanted input may lead so far astray that its slopes mislead, so go on from the start instead.
        if (target := self._solve(wanted, start, first)) is not None:
            for size in _STEP_SIZES:
                iterate = self._try(*_between(start, target, size))
                if iterate.verdict.keeps(*goals):
                    return iterate
        return start

    def _descend(
        self, wanted: Array, current: _Iterate, first: float, goals: tuple[float, float], iterations: int
    ) -> _Iterate:
        """Lessen the shortfall until the goals are kept."""
        for _ in range(iterations):
            if current.verdict.keeps(*goals) or (target := self._solve(wanted, current, first)) is None:
                break
            for size in _STEP_SIZES:
                iterate = self._try(*_between(current, target, size))
                if iterate.verdict.keeps(*goals) or iterate.shortfall < _PROGRESS * current.shortfall:
                    current = iterate
                    break
            else:
                break
        return current

    def _solve(self, wanted: Array, current: _Iterate, first_goal: float) -> tuple[Array, Array] | None:
        """The input and the offsets that meet the goals to first order."""
        ahead, nu = self._ahead, self._ahead.nu
        if current is not self._latest:
            self._try(current.verdict.u, current.offsets)
        self._retrace()
        edges = self._block_edges()
        periods, lengths = edges[-1], np.diff(edges)
        blocks = np.repeat(np.arange(len(lengths)), lengths)
        watched, needs = self._watched(periods, first_goal)
        rows = np.zeros((len(needs), len(lengths) * nu))
        _rollout.sensitivities(
            ahead.step.address, self.plan.policy.address, ahead.record, ahead.nx, self._sizes,
            ahead.trace, ahead.nominal, blocks, watched, rows,
        )  # fmt: skip
        # The variables are each block's mean input, as if feedback did not answer, scaled to its range.
        means = np.add.reduceat(ahead.trace[1 : periods + 1, ahead.nx : ahead.nx + nu], edges[:-1])
        means /= lengths[:, None]
        middle, half = np.zeros_like(means), np.ones_like(means)
        low, high = ahead.reach()
        middle[0], half[0] = (high + low) / 2, (high - low) / 2
        now, aim = (
            ((means - middle) / half).ravel(),
            ((np.vstack([wanted, means[1:]]) - middle) / half).ravel(),
        )
        rows *= half.ravel()
        reach, lower = np.abs(rows).sum(axis=1), needs + rows @ now
        binding = (-reach < lower) & (reach > 1e-12) & np.isfinite(reach)
        metric = np.diag(_OFFSET_WEIGHT * np.repeat(lengths, nu).astype(float))
        metric[:nu, :nu] = ahead.metric
        reach = reach[binding]
        found = project(aim, metric, rows[binding] / reach[:, None], np.minimum(lower[binding] / reach, 1.0))
        if found is None:
            return None
        inputs = middle + half * found.clip(-1, 1).reshape(-1, nu)
        offsets = self.plan.offsets.copy()
        offsets[:periods] += (inputs - means)[blocks]
        return wanted if np.abs(inputs[0] - wanted).max() < _SNAP else inputs[0], offsets

    def _block_edges(self) -> NDArray[np.int64]:
        """Blocks are short where control matters most: now, and just before the first violation."""
        ahead = self._ahead
        least = ahead.tight[: ahead.rolled].min(axis=1)
        short, lost = np.flatnonzero(least < ahead.backoff), np.flatnonzero(least < RUNAWAY)
        # Well past the last shortfall, since mending that may cause the next.
        end = min(2 * short[-1] + _SLACK_PERIODS, ahead.rolled) if len(short) else ahead.rolled
        end = min(end, lost[0] + 1) if len(lost) else end
        before = short[0] + 1 - self._backwards if len(short) else []
        return np.unique(np.concatenate([self._onwards, before, [end]]).clip(0, end)).astype(np.int64)

    def _watched(self, periods: int, first_goal: float) -> tuple[Array, Array]:
        """The row that each margin gets, or −1, and by how much each row's margin has to rise."""
        needs = self._goals[:periods, None] - self._ahead.tight[:periods]
        needs[0] += first_goal - self._goals[0]
        starts = self._windows[self._windows < periods]
        worst = np.repeat(np.maximum.reduceat(needs, starts), np.diff(starts, append=periods), axis=0)
        chosen = needs == worst
        chosen[1:] &= (needs[1:] != needs[:-1]) | np.isin(np.arange(1, periods), starts)[:, None]
        watched = np.full(needs.shape, -1, np.int64)
        watched[chosen] = np.arange(chosen.sum())
        return watched, needs[chosen]


def _growing(ratio: float, end: int) -> NDArray[np.int64]:
    """0, 1, 2, … with gaps that grow by `ratio`."""
    count = int(np.log(end) / np.log(ratio)) + 2
    return np.unique(np.concatenate([[0], ratio ** np.arange(count)]).astype(np.int64))


def _between(start: _Iterate, end: tuple[Array, Array], share: float) -> tuple[Array, Array]:
    u = start.verdict.u
    return (
        end[0] if share == 1 or u is end[0] else u + share * (end[0] - u),
        start.offsets + share * (end[1] - start.offsets),
    )


def _rank(iterate: _Iterate) -> tuple[bool, float]:
    return not iterate.verdict.safe, iterate.shortfall
