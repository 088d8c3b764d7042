"""Compiled look-ahead: the inputs under way, one period of a candidate input, then the backup policy.

The kernel moves a record on by one period. Its layout is
[x, u, braking, gain, gain's estimate, gain's spread | motion, margins]. It applies the backup policy if
`braking`, stores the input that it used in `u`, and replaces x.
"""

from __future__ import annotations

import numpy as np

from controllers._jit import jit, run_kernel
from envs.utils.types import Array

_AT_REST = 1e-5  # the motion per period, as a share of each state's typical size
_EXTRA_PERIODS = 2  # a disturbed plant may need longer to stop
_DIFFERENCE = 1e-4


@jit("i8(i8, f8[::1], i8, f8[:, ::1], i8, f8[:, ::1])")
def _roll(kernel: int, record: Array, nx: int, inputs: Array, periods: int, margins: Array) -> int:
    """From the x in the record, apply `inputs` and then brake. A NaN in the last input means: brake at once.

    Stores the margins from the last input on, for `periods` periods or, if that is 0, until rest.
    Returns how many, negated if rest was not reached. `inputs` is left holding the input that was used.
    """
    count, nu = inputs.shape
    braking = nx + nu
    motion = braking + 1 + 3 * nu
    for k in range(1 - count, periods or len(margins) - _EXTRA_PERIODS):
        record[braking] = k > 0 or np.isnan(inputs[count - 1 + k, 0])
        if not record[braking]:
            for i in range(nu):
                record[nx + i] = inputs[count - 1 + k, i]
        run_kernel(kernel, record)
        if k == 0:
            for i in range(nu):
                inputs[count - 1, i] = record[nx + i]
        if k >= 0:
            for i in range(margins.shape[1]):
                margins[k, i] = record[motion + 1 + i]
        if k > 0 and not periods and record[motion] <= _AT_REST:
            return k + 1
    return periods or _EXTRA_PERIODS - len(margins)


@jit("void(f8[::1], f8[::1], i8)")
def _start(record: Array, x: Array, nu: int) -> None:
    for i in range(len(x)):
        record[i] = x[i]
    for i in range(nu):
        record[len(x) + nu + 1 + i] = record[len(x) + 2 * nu + 1 + i]


@jit("Tuple((i8, f8, f8))(i8, f8[::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1])")
def assess(kernel: int, record: Array, box: Array, inputs: Array, work: Array) -> tuple[int, float, float]:
    """Roll out from the box's centre into work[0], and tighten that for the box and the gain in work[1].

    Returns the periods as `_roll` does, and the least tightened margin in the first period and after it.
    """
    nx, nu = box.shape[1], inputs.shape[1]
    nominal, tight, disturbed = work[0], work[1], work[2]
    _start(record, box[0], nu)
    result = _roll(kernel, record, nx, inputs, 0, nominal)
    periods = abs(result)
    for k in range(periods):
        for i in range(nominal.shape[1]):
            tight[k, i] = nominal[k, i]
    for source in range(nx + nu):
        size = box[1, source] if source < nx else -record[source + 3 * nu + 1]
        if size == 0.0:
            continue
        _start(record, box[0], nu)
        record[source if source < nx else source + nu + 1] += size
        _roll(kernel, record, nx, inputs, periods + _EXTRA_PERIODS, disturbed)
        for k in range(periods):
            for i in range(nominal.shape[1]):
                change = abs(disturbed[k, i] - nominal[k, i])
                if k == periods - 1:
                    change = max(change, abs(disturbed[k + _EXTRA_PERIODS, i] - nominal[k, i]))
                tight[k, i] -= change
    first = later = np.inf
    for i in range(nominal.shape[1]):
        first = min(first, tight[0, i])
        for k in range(1, periods):
            later = min(later, tight[k, i])
    return result, first, later


@jit("i8(i8, f8[::1], f8[::1], f8[:, ::1], f8[:, :, ::1], i8, f8, f8, f8[:, ::1], f8[::1])")
def linearise(
    kernel: int,
    record: Array,
    x: Array,
    inputs: Array,
    work: Array,
    periods: int,
    first_goal: float,
    later_goal: float,
    rows: Array,
    lower: Array,
) -> int:
    """After `assess`: the conditions rows·u ≥ lower that put the tightened margins at their goals.

    Returns their number. Those that hold for every input within ±1 are left out.
    """
    nu, last, limits = inputs.shape[1], len(inputs) - 1, work.shape[2]
    for j in range(nu):
        given = inputs[last, j]
        inputs[last, j] += _DIFFERENCE
        _start(record, x, nu)
        _roll(kernel, record, len(x), inputs, periods, work[2])
        inputs[last, j] = given
        for k in range(periods):
            for i in range(limits):
                rows[k * limits + i, j] = (work[2, k, i] - work[0, k, i]) / _DIFFERENCE
    count = 0
    for k in range(periods):
        for i in range(limits):
            bound, reach = (later_goal if k else first_goal) - work[1, k, i], 0.0
            for j in range(nu):
                bound += rows[k * limits + i, j] * inputs[last, j]
                reach += abs(rows[k * limits + i, j])
            if -reach < bound and 1e-12 < reach < np.inf:
                for j in range(nu):
                    rows[count, j] = rows[k * limits + i, j] / reach
                lower[count] = min(bound / reach, 1.0)
                count += 1
    return count
