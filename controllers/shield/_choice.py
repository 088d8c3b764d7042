"""Which input is applied: the proposed one if some backup is safe after it, else the nearest such input."""

from __future__ import annotations

import numpy as np

from controllers._projection import project
from controllers.shield._design import Design
from controllers.shield._lookahead import Lookahead, Verdict
from controllers.shield._model import RUNAWAY
from envs.utils.types import Array

_NEARER = 0.96  # in squared distance: what a plan must gain over a fixed backup to be worth its time
_LONGEST_PAUSE = 16  # steps without planning, after plans that gained nothing
_LONGEST_SEARCH_PAUSE = 256  # steps between thorough searches, while there is no safe backup
_DISTANT = 0.25  # of the look-ahead
_CORRECTIONS = 6
_BISECTIONS = 6
_SETTLED = 1e-4  # of an input's half range


class _Pause:
    """Lets something be tried at once, and ever more rarely while it does not help."""

    def __init__(self, longest: int) -> None:
        self._longest, self._length, self._left = longest, 0, 0

    def over(self) -> bool:
        self._left -= 1
        return self._left < 0

    def note(self, helped: bool) -> None:
        self._left = self._length = 0 if helped else min(2 * self._length + 1, self._longest)


class Chooser:
    def __init__(self, design: Design) -> None:
        self._ahead, self._planner, self._hold = design.ahead, design.planner, design.hold
        self._backups = design.backups
        self._alone = len(design.backups) == 1 and design.planner is None
        self.reset()

    def reset(self) -> None:
        self._backup = self._backups[0]  # what was checked to follow the last input
        self._planning, self._searching = _Pause(_LONGEST_PAUSE), _Pause(_LONGEST_SEARCH_PAUSE)

    def choose(self, u: Array) -> Verdict:
        """The verdict holds `u` itself if that is to be applied."""
        chosen = self._choose_with_one(u) if self._alone else self._choose_among_several(u)
        self._backup = chosen.backup
        if self._planner is not None and chosen.backup is self._planner.plan:
            self._planner.shift(chosen.rests)
        return chosen

    def skipped(self, periods: int) -> None:
        if self._planner is not None and self._backup is self._planner.plan:
            self._planner.skip(periods)

    def _choose_with_one(self, u: Array) -> Verdict:
        ahead = self._ahead
        wanted = ahead.judge(u, self._backups[0])
        if wanted.keeps(ahead.backoff / 2, ahead.backoff):
            return wanted
        chosen = _correct(ahead, wanted)
        return chosen if chosen.safe else self._least_harm(wanted, chosen)

    def _choose_among_several(self, u: Array) -> Verdict:
        ahead, planner, backoff = self._ahead, self._planner, self._ahead.backoff
        planned = planner is not None and self._backup is planner.plan
        tried = []
        for backup in [*self._backups, self._backup] if planned else self._backups:
            tried.append(wanted := ahead.judge(u, backup, floor=0.0))
            if wanted.keeps(backoff / 2, backoff):
                return wanted
        chosen = self._corrected(u)
        good = chosen.keeps(0.0, backoff / 4) and chosen.safe
        if planner is not None and (planned or not good or self._planning.over()):
            thorough = not chosen.safe and self._searching.over()
            known = self._backup if planned or not good else chosen.backup
            found = planner.search(u, known, self._backups if thorough else ())
            better = self._is_better(found, chosen, u)
            self._planning.note(better)
            if thorough or (found.safe and not ahead.doubtful):
                self._searching.note(found.safe and not ahead.doubtful)
            chosen = found if better else chosen
        return chosen if chosen.safe else self._least_harm(max(tried, key=lambda v: v.safe_for), chosen)

    def _corrected(self, u: Array) -> Verdict:
        """The correction for the fixed backup that is safest now; the last one used wins a tie."""
        ahead, own = self._ahead, []
        for backup in sorted(self._backups, key=lambda backup: backup is not self._backup):
            own.append(ahead.judge(ahead.at_once, backup, floor=0.0))
            if own[-1].keeps(0.0, ahead.backoff / 4):
                break
        best = max(own, key=lambda verdict: (verdict.safe_for, verdict.later))
        if not best.safe and self._planner is not None:
            return ahead.judge(best.u, best.backup)
        return _correct(ahead, ahead.judge(u, best.backup))

    def _is_better(self, found: Verdict, chosen: Verdict, u: Array) -> bool:
        grades = [(v.safe, v.safe and v.later >= self._ahead.backoff / 4) for v in (found, chosen)]
        if grades[0] != grades[1]:
            return grades[0] > grades[1]
        if not found.safe:
            if self._near_miss(found) or self._near_miss(chosen):
                return found.least >= chosen.least
            return (found.safe_for, found.least) >= (chosen.safe_for, chosen.least)
        if not grades[0][1]:
            return found.later > chosen.later
        near, far = (float((v.u - u) @ self._ahead.metric @ (v.u - u)) for v in (found, chosen))
        return near < _NEARER * far

    def _near_miss(self, verdict: Verdict) -> bool:
        """Whether a disturbance has cost a backup some of its margin, without making it useless.

        Winning that margin back matters more than postponing the loss, which can ruin an unstable plant.
        """
        return self._ahead.doubtful and not self._alone and verdict.least > RUNAWAY

    def _least_harm(self, wanted: Verdict, chosen: Verdict) -> Verdict:
        """Nothing is safe. The proposed input stays, unless harm is near and `chosen` lessens it."""
        ahead = self._ahead
        if self._near_miss(chosen):
            acts_at_once = len(ahead.inputs) == 1
            return _spare_first_period(ahead, chosen) if acts_at_once and chosen.first <= 0 else chosen
        if self._backup is self._hold:
            chosen = max(chosen, ahead.judge(ahead.at_once, self._hold), key=lambda verdict: verdict.safe_for)
        if chosen.u is wanted.u:
            return chosen
        # The backups may be what is at fault, so the input is also judged by itself.
        held = ahead.judge(wanted.u, self._hold, floor=0.0)
        if not self._alone:
            wanted = ahead.judge(wanted.u, wanted.backup)
        safe_for = max(wanted.safe_for, held.safe_for)
        distant = not self._alone and safe_for > _DISTANT * ahead.periods
        if not distant and (chosen.safe_for, chosen.least) > (safe_for, wanted.least):
            return chosen
        return held if held.safe_for > max(wanted.safe_for, chosen.safe_for) else chosen._replace(u=wanted.u)


def _correct(ahead: Lookahead, wanted: Verdict) -> Verdict:
    """After `wanted` was judged: the nearest input that is good enough, or else the best that was seen."""
    backup, backoff, tried, own = wanted.backup, ahead.backoff, [wanted], None
    first_goal = backoff / 2
    for _ in range(_CORRECTIONS):
        # An input that is far past a constraint of its own is no runaway.
        lowest = tried[-1].later if ahead.limits_input else tried[-1].least
        if ahead.rolled == ahead.periods and lowest < RUNAWAY:
            break  # the slopes of a runaway say nothing
        u = _nearest(ahead, wanted.u, *ahead.conditions(backup, first_goal, 1.1 * backoff))
        if u is None:
            break
        tried.append(latest := ahead.judge(u, backup))
        if latest.keeps(backoff / 4, 0.75 * backoff):
            return _widened(ahead, wanted.u, latest) if ahead.limits_input and ahead.doubtful else latest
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


def _widened(ahead: Lookahead, wanted: Array, safe: Verdict) -> Verdict:
    """After `safe` was judged: the same correction again, for as long as that moves the input.

    What a wrong gain can take from a constraint on the input grows with that input, so a correction from
    far outside keeps much more in hand than it needs.
    """
    backoff, latest = ahead.backoff, safe
    for _ in range(_CORRECTIONS):
        u = _nearest(ahead, wanted, *ahead.conditions(safe.backup, backoff / 2, 1.1 * backoff))
        if u is None or np.abs(u - latest.u).max() < _SETTLED:
            break
        if (latest := ahead.judge(u, safe.backup)).keeps(backoff / 4, 0.75 * backoff):
            safe = latest
    return safe


def _spare_first_period(ahead: Lookahead, unsafe: Verdict) -> Verdict:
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
