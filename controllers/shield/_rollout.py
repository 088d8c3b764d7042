"""Compiled look-ahead: the inputs under way, one period of a candidate input, then a backup.

A record is [x, u, offset, asked, time, gain, estimate, pushes, …, held, motion, margins], as in `_model`.
The kernel `policy` writes the backup's input to `u`, and the kernel `step` moves the record on by one period.
A `belief` is the record at the start, with a second row of how far each entry may be off.
The candidate acts for `held` periods, which count as one here.
"""

from __future__ import annotations

import numpy as np

from controllers._jit import jit, run_kernel
from envs.utils.types import Array

EXTRA_PERIODS = 2  # a disturbed plant may need longer to stop
_AT_REST = 1e-5  # the motion per period, as a share of each state's typical size
_STEADY = 1e-9  # of an input's half range
_SATURATED = 0.8  # likewise: what is left beyond this may be too little to answer a disturbance
_DIFFERENCE = 1e-4
_STATE_DIFFERENCE = 1e-6

#: The layers of `work`, each with a row of margins for every period.
NOMINAL, TIGHT, _SPARE, _EARLY, _WORST_TIMING, _ALLOWANCE, _MIRRORED = LAYERS = range(7)

#: What every simulation of one judgement shares: step, policy, record, nx, inputs and offsets.
Course = tuple[int, int, Array, int, Array, Array]
_ROLL = "i8, i8, f8[::1], i8, f8[:, ::1], f8[:, ::1]"
_COURSE = f"Tuple(({_ROLL}))"  # Python passes them singly, so that a step builds no tuple


@jit("void(f8[::1], f8[::1])")
def _copy(source: Array, target: Array) -> None:
    for i in range(min(len(source), len(target))):
        target[i] = source[i]


@jit("i8(f8[:, ::1])")
def _last_change(offsets: Array) -> int:
    for k in range(len(offsets) - 1, 0, -1):
        for i in range(offsets.shape[1]):
            if abs(offsets[k - 1, i] - offsets[-1, i]) > _STEADY:
                return k
    return 0


@jit("void(i8, f8[::1], i8)")
def _hold(step: int, record: Array, limits: int) -> None:
    """After the candidate's first period: the others, and the least margins of them all."""
    margins = record[len(record) - limits :]
    for _ in range(1, int(record[-limits - 2])):
        least = margins.copy()
        run_kernel(step, record)
        for i in range(limits):
            margins[i] = min(margins[i], least[i])


@jit(f"UniTuple(i8, 2)({_COURSE}, i8, f8, f8[:, ::1], f8[:, ::1])")
def _roll(course: Course, periods: int, floor: float, margins: Array, trace: Array) -> tuple[int, int]:
    """From the record, apply `inputs` and then the policy. A NaN in the last input means the policy at once.

    Stores the margins from the last input on, for `periods` periods or, if that is 0, until rest or a margin
    below `floor`. Returns how many, negated if rest was not reached, and how many of them passed until an
    input was last saturated. `inputs` is left holding the input that was used, and `trace` the record
    before each period. `offsets` and `trace` may have no rows.
    """
    step, policy, record, nx, inputs, offsets = course
    count, nu = inputs.shape
    limits = margins.shape[1]
    motion = len(record) - limits - 1
    settled, saturated = _last_change(offsets), 0
    for k in range(1 - count, periods or len(margins) - EXTRA_PERIODS):
        if k >= 0 and len(offsets):
            for i in range(nu):
                record[nx + nu + i] = offsets[k, i]
        if k >= 0 and len(trace):
            _copy(record, trace[k])
        if k > 0:
            run_kernel(policy, record)
        elif np.isnan(inputs[count - 1 + k, 0]):
            held, record[motion - 1] = record[motion - 1], 1.0  # the whole of its change comes at once
            run_kernel(policy, record)
            record[motion - 1] = held
        else:
            for i in range(nu):
                record[nx + i] = inputs[count - 1 + k, i]
        run_kernel(step, record)
        if k < 0:
            continue
        if k == 0:
            _hold(step, record, limits)
            for i in range(nu):
                inputs[count - 1, i] = record[nx + i]
        for i in range(nu):
            if abs(record[nx + i]) > _SATURATED:
                saturated = k + 1
        lost = False
        for i in range(limits):
            margins[k, i] = record[motion + 1 + i]
            lost |= margins[k, i] < floor
        if len(trace):
            _copy(record, trace[k + 1])
        if lost:
            return -1 - k, saturated
        if k > settled and not periods and record[motion] <= _AT_REST:
            return k + 1, saturated
    return periods or EXTRA_PERIODS - len(margins), saturated


@jit(f"void({_COURSE}, f8[::1], i8, i8, f8[:, ::1])")
def _roll_early(course: Course, start: Array, early: int, periods: int, margins: Array) -> None:
    """Under a random delay: input number `early` overtakes the older ones, and the newer ones are late.

    If that is the candidate, the first row of margins covers all the periods in which it acts.
    """
    step, policy, record, nx, inputs, offsets = course
    last, limits = len(inputs) - 1, margins.shape[1]
    least = np.full(limits, np.inf)
    _copy(start, record)
    for k in range(last):
        _copy(inputs[max(k, early)], record[nx:])
        run_kernel(step, record)
        for i in range(limits if early == last else 0):
            least[i] = min(least[i], record[len(record) - limits + i])
    _roll((step, policy, record, nx, inputs[last:], offsets), periods, -np.inf, margins, inputs[:0])
    for i in range(limits):
        margins[0, i] = min(margins[0, i], least[i])


@jit(f"Tuple((i8, f8, f8, i8))({_ROLL}, f8[:, ::1], f8, i8, b1, i8, f8, b1, f8[:, :, ::1], f8[:, ::1])")
def assess(
    step: int,
    policy: int,
    record: Array,
    nx: int,
    inputs: Array,
    offsets: Array,
    belief: Array,
    floor: float,
    doubted: int,
    jitter: bool,
    on_state: int,
    reserve: float,
    afresh: bool,
    work: Array,
    trace: Array,
) -> tuple[int, float, float, int]:
    """Roll out, and tighten the margins of the first `doubted` periods by all that the doubts can change.

    Later steps cannot answer a disturbance with a saturated input, so the doubts last as long as one does.
    The share `reserve` of each present margin is set aside as well.
    The margins after the first `on_state` hold the input. Those lose more at one end of a doubt than they
    gain at the other, so both are tried. A backup keeps them by feedback, so there the changes do not add up.
    Unless `afresh`, the allowance for the doubts in `belief` is that of the call before. Returns the periods
    as `_roll` does, the least tightened margin in the first period and after it, and how many periods pass
    before one is not positive.
    """
    course = (step, policy, record, nx, inputs, offsets)
    nominal, tight, disturbed = work[NOMINAL], work[TIGHT], work[_SPARE]
    timed, allowance = work[_WORST_TIMING], work[_ALLOWANCE]
    _copy(belief[0], record)
    result, saturated = _roll(course, 0, floor, nominal, trace)
    periods, limits = abs(result), nominal.shape[1]
    if doubted:
        doubted = min(max(doubted, saturated if afresh else int(allowance[-1, 0]) + 1), periods)
    for k in range(periods):
        for i in range(limits):
            tight[k, i] = nominal[k, i]
    for early in range(1, len(inputs) if jitter and doubted else 0):
        _roll_early(course, belief[0], early, doubted, work[_EARLY])
        for k in range(doubted):
            for i in range(limits):
                tight[k, i] = min(tight[k, i], work[_EARLY, k, i])
    for k in range(doubted):
        _copy(tight[k], timed[k])
    if reserve:
        _copy(belief[0], record)
        _copy(inputs[0], record[nx:])
        run_kernel(step, record)
        for i in range(limits):
            kept = reserve * max(record[len(record) - limits + i], 0.0)
            for k in range(doubted or periods):
                tight[k, i] -= kept
    last, pushes = doubted + EXTRA_PERIODS, nx + 5 * inputs.shape[1] + 1
    for source in range(belief.shape[1] if doubted and afresh else 0):
        if belief[1, source] == 0.0:
            continue
        _copy(belief[0], record)
        record[source] += belief[1, source]
        _roll(course, last, -np.inf, disturbed, trace[:0])
        mirrored = on_state < limits and source < pushes
        if mirrored:
            _copy(belief[0], record)
            record[source] -= belief[1, source]
            _roll(course, doubted, -np.inf, work[_MIRRORED], trace[:0])
        for k in range(doubted):
            for i in range(on_state, limits):
                least = min(disturbed[k, i], work[_MIRRORED, k, i] if mirrored else np.inf)
                if k:
                    tight[k, i] = min(tight[k, i], least)
                else:
                    tight[k, i] -= abs(nominal[k, i] - least)
            for i in range(on_state):
                change = abs(disturbed[k, i] - nominal[k, i])
                if k == periods - 1:
                    change = max(change, abs(disturbed[k + EXTRA_PERIODS, i] - nominal[k, i]))
                elif source >= pushes:
                    # A period's least margin may lie at its start, before a push has had time to act.
                    change = max(change, abs(disturbed[k + 1, i] - nominal[k + 1, i]))
                if mirrored:
                    change = max(change, nominal[k, i] - work[_MIRRORED, k, i])
                tight[k, i] -= change
    for k in range(doubted):
        for i in range(limits):
            if afresh:
                allowance[k, i] = timed[k, i] - tight[k, i]
            else:
                tight[k, i] = timed[k, i] - allowance[min(k, int(allowance[-1, 0])), i]
    if afresh:
        allowance[-1, 0] = max(doubted - 1, 0)  # its last row that is in use
    first = later = np.inf
    safe_for = len(nominal) - EXTRA_PERIODS
    for k in range(periods):
        for i in range(limits):
            if k:
                later = min(later, tight[k, i])
            else:
                first = min(first, tight[k, i])
            if tight[k, i] <= 0:
                safe_for = min(safe_for, k)
    return result, first, later, safe_for


@jit(f"i8({_ROLL}, f8[::1], f8[:, :, ::1], i8, i8, f8, f8, f8[:, ::1], f8[::1])")
def linearise(
    step: int,
    policy: int,
    record: Array,
    nx: int,
    inputs: Array,
    offsets: Array,
    start: Array,
    work: Array,
    periods: int,
    early: int,
    first_goal: float,
    later_goal: float,
    rows: Array,
    lower: Array,
) -> int:
    """After `assess`: the conditions rows·u ≥ lower that put the tightened margins at their goals.

    Returns their number. Those that hold for every input within ±1 are left out. In the first `early`
    periods, a margin has the slope of an input that acts at once, if that is the worst timing for it.
    """
    course = (step, policy, record, nx, inputs, offsets)
    nu, last, limits = inputs.shape[1], len(inputs) - 1, work.shape[2]
    for j in range(nu):
        given = inputs[last, j]
        inputs[last, j] += _DIFFERENCE
        _copy(start, record)
        _roll(course, periods, -np.inf, work[_SPARE], inputs[:0])
        for k in range(periods):
            for i in range(limits):
                rows[k * limits + i, j] = (work[_SPARE, k, i] - work[NOMINAL, k, i]) / _DIFFERENCE
        if early:
            _roll_early(course, start, last, early, work[_SPARE])
        for k in range(early):
            for i in range(limits):
                if work[_EARLY, k, i] <= work[_WORST_TIMING, k, i]:
                    rows[k * limits + i, j] = (work[_SPARE, k, i] - work[_EARLY, k, i]) / _DIFFERENCE
        inputs[last, j] = given
    count = 0
    for k in range(periods):
        for i in range(limits):
            bound, reach = (later_goal if k else first_goal) - work[TIGHT, k, i], 0.0
            for j in range(nu):
                bound += rows[k * limits + i, j] * inputs[last, j]
                reach += abs(rows[k * limits + i, j])
            if -reach < bound and 1e-12 < reach < np.inf:
                for j in range(nu):
                    rows[count, j] = rows[k * limits + i, j] / reach
                lower[count] = min(bound / reach, 1.0)
                count += 1
    return count


@jit("void(i8, f8[::1], i8, f8[:, ::1], i8, f8[:, ::1])")
def retrace(policy: int, record: Array, nx: int, trace: Array, periods: int, offsets: Array) -> None:
    """The offsets with which `policy` repeats the inputs of `trace`, and then holds the last offset."""
    nu = offsets.shape[1]
    for k in range(periods):
        _copy(trace[k], record)
        run_kernel(policy, record)
        for i in range(nu):
            trace[k, nx + nu + i] = offsets[k, i] = trace[k + 1, nx + i] - record[nx + 2 * nu + i]
    for k in range(periods, len(offsets)):
        _copy(offsets[periods - 1], offsets[k])


@jit("void(i8, i8, f8[::1], i8, f8[::1], f8[:, ::1], f8[:, ::1], i8[::1], i8[:, ::1], f8[:, ::1])")
def sensitivities(
    step: int,
    policy: int,
    record: Array,
    nx: int,
    sizes: Array,
    trace: Array,
    margins: Array,
    blocks: Array,
    watched: Array,
    rows: Array,
) -> None:
    """After `retrace`: the slopes of some margins in the first input and in the offsets of each later block.

    `blocks[k]` is the block of period k, and margin i of period k goes to row `watched[k, i]` unless that is
    negative. `sizes` are those of the entries that one period hands to the next, which begin the record.
    """
    carried, limits = len(sizes), margins.shape[1]
    nu, first_margin = rows.shape[1] // (blocks[-1] + 1), len(record) - limits
    slopes = np.empty((carried + nu, carried + limits))
    so_far, moved = np.zeros((carried, rows.shape[1])), np.zeros((carried, rows.shape[1]))
    for k in range(len(blocks)):
        for j in range(carried + nu):
            _copy(trace[k], record)
            if j < carried:
                change = _STATE_DIFFERENCE * sizes[j]
                record[j] += change
            else:
                # Away from the nearer limit, since an input that is on its limit can only leave it.
                change = -_DIFFERENCE if trace[k + 1, nx + j - carried] > 0 else _DIFFERENCE
                record[nx + nu + j - carried] += change
            if k:
                run_kernel(policy, record)
            else:
                for i in range(nu):
                    record[nx + i] = trace[1, nx + i] + change * (i == j - carried)
            run_kernel(step, record)
            if not k:
                _hold(step, record, limits)
            for i in range(carried):
                slopes[j, i] = (record[i] - trace[k + 1, i]) / change
            for i in range(limits):
                slopes[j, carried + i] = (record[first_margin + i] - margins[k, i]) / change
        column = blocks[k] * nu
        for i in range(carried + limits):
            if i >= carried and watched[k, i - carried] < 0:
                continue
            total = moved[i] if i < carried else rows[watched[k, i - carried]]
            for c in range(column + nu):
                total[c] = slopes[carried + c - column, i] if c >= column else 0.0
            for j in range(carried):
                if slopes[j, i] != 0.0:
                    for c in range(column + nu):
                        total[c] += slopes[j, i] * so_far[j, c]
        so_far, moved = moved, so_far
