"""The nearest input after which one fixed backup is still safe."""

from __future__ import annotations

import numpy as np

from controllers._projection import project
from controllers.shield._lookahead import Lookahead, Verdict
from controllers.shield._model import RUNAWAY
from envs.utils.types import Array

_CORRECTIONS = 6
_BISECTIONS = 6


def correct(ahead: Lookahead, wanted: Verdict) -> Verdict:
    """After `wanted` was judged: the nearest input that is good enough, or else the best that was seen."""
    backup, backoff, tried, own = wanted.backup, ahead.backoff, [wanted], None
    first_goal = backoff / 2
    for _ in range(_CORRECTIONS):
        if ahead.rolled == ahead.periods and tried[-1].least < RUNAWAY:
            break  # the slopes of a runaway say nothing
        u = _nearest(ahead, wanted.u, *ahead.conditions(backup, first_goal, 1.1 * backoff))
        if u is None:
            break
        tried.append(latest := ahead.judge(u, backup))
        if latest.keeps(backoff / 4, 0.75 * backoff):
            return latest
        if own is None and latest.first < backoff / 4:
            # A period's first instants are beyond any input's reach, so ask no more than the backup gives.
            own = ahead.judge(ahead.at_once, backup)
            first_goal = min(first_goal, own.first)
            ahead.judge(u, backup)
        if own is not None and own.first > 0 and latest.keeps(own.first, 0.75 * backoff):
            return latest
    own = own or ahead.judge(ahead.at_once, backup)
    if own.keeps(backoff / 4, backoff / 4):
        return _bisect(ahead, own, tried[-1])
    return max([own, *tried], key=lambda verdict: (verdict.safe, verdict.least))


def spare_first_period(ahead: Lookahead, unsafe: Verdict) -> Verdict:
    """The nearest input that keeps the margins while it acts, unless the backup would run away after it.

    Later steps may still mend a later shortfall, but not this one.
    """
    ahead.judge(unsafe.u, unsafe.backup)
    u = _nearest(ahead, unsafe.u, *ahead.conditions(unsafe.backup, ahead.backoff / 4, -np.inf))
    if u is None:
        return unsafe
    spared = ahead.judge(u, unsafe.backup)
    return spared if spared.first > unsafe.first and spared.least > RUNAWAY else unsafe


def _nearest(ahead: Lookahead, wanted: Array, rows: Array, lower: Array) -> Array | None:
    if ahead.slew is None:
        return project(wanted, ahead.metric, rows, lower)
    low, high = ahead.reach()
    middle, half = (high + low) / 2, (high - low) / 2
    metric = ahead.metric * np.outer(half, half) / half.max() ** 2
    found = project((wanted - middle) / half, metric, rows * half, lower - rows @ middle)
    return None if found is None else middle + half * found.clip(-1, 1)


def _bisect(ahead: Lookahead, safe: Verdict, unsafe: Verdict) -> Verdict:
    later = min(safe.later, ahead.backoff)
    for _ in range(_BISECTIONS):
        middle = ahead.judge((safe.u + unsafe.u) / 2, safe.backup)
        if middle.keeps(ahead.backoff / 4, later):
            safe = middle
        else:
            unsafe = middle
    return safe
