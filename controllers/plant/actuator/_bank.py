"""Least squares for a lag and a backlash: a bank of candidates, and a Gauss–Newton step from each.

Each candidate is simulated under the commands. Its *changes* from sample to sample are compared with those of
the input that acted, with a free gain, so neither a slow push nor a wrong gain favours any. Inputs are in
half ranges, and times in periods.
"""

from __future__ import annotations

import math

import numpy as np

from controllers._jit import jit
from envs.utils.types import Array

_LAGS = np.append(0.0, np.geomspace(0.2, 10, 20))  # near enough to each other for one Gauss–Newton step
_BACKLASHES = np.append(0.0, np.geomspace(0.005, 0.1, 7))
_REACH = 0.6  # of the way to its neighbours: how far a candidate may step
_STEP = 1e-2  # of that, for finite differences
_LEAST_GAIN, _MOST_GAIN = 0.5, 2.0
_RIDGE = 1e-3  # towards a gain of one: after a single step, a backlash looks like a gain

# A change is measured from a running mean with this pole. Plain differences would stress the fastest motion,
# where a dead time or a second-order actuator looks least like a lag.
_MEMORY = 0.7
_ACTIVITY_DECAY = 0.8  # a move of the command informs the next few samples
_LEAST_ACTIVITY = 1e-3
_LARGE_MOVE = 0.1  # larger ones count alike, so that no single one decides
_FORGETTING = 0.998  # for each sample that informs

# An actuator is reported when it leaves this many times less unexplained than none, and kept at the second.
_FINDING_RATIO, _KEEPING_RATIO = 2.5, 1.4
_BACKLASH_RATIO = 1.5  # the same for a backlash against a lag alone: any dead time looks a little like one
_FITTED = 3  # values: so many samples prove nothing
_EVIDENCE = 5.0  # over the further samples: how much higher the log of that ratio must be at first
_LEAST_EFFECT = 0.05  # of the command's changes: wrong parameters can mimic less

# Each candidate has three variants: itself, with a little more lag, and with a little more backlash.
_LAG, _BACKLASH = (np.repeat(grid.reshape(1, -1), 3, axis=0) for grid in np.meshgrid(_LAGS, _BACKLASHES))
_LAG_REACH, _BACKLASH_REACH = (
    _REACH * grid.ravel() for grid in np.meshgrid(np.gradient(_LAGS), np.gradient(_BACKLASHES))
)
_LAG[1] += _STEP * _LAG_REACH
_BACKLASH[2] += _STEP * _BACKLASH_REACH
_DECAY = np.exp(-1 / np.maximum(_LAG, 1e-100))
_COUNT = _LAG.shape[1]

# The rows of an input's `bank`, each by variant and candidate. The last four hold sums of products.
_LAGGED, _ACTING, _TOTAL, _LAST, _WITH_MEASURED, _GRAM = range(6)
_ROWS = _GRAM + 3
# The rows of `state`, each by input.
LAG, BACKLASH, LAGGED, ACTING, MEAN, _EXPECTED, _COMMAND, _ACTIVITY, _MEASURED, _ERROR = range(10)
_SAMPLES, _ENERGY, _NOISE = range(10, 13)
# What is left in the changes of a push that was there from the start, and its sums of products.
_ONSET, _ONSET_SIZE, _ONSET_MEASURED, _ONSET_COMMANDED = range(13, 17)


def allocate(inputs: int) -> tuple[Array, Array]:
    return np.zeros((inputs, _ROWS, 3, _COUNT)), np.zeros((_ONSET_COMMANDED + 1, inputs))


def rest_at(bank: Array, state: Array, command: Array) -> None:
    bank[:], state[:] = 0.0, 0.0
    bank[:, [_LAGGED, _ACTING, _LAST]] = command[:, None, None, None]
    state[[LAGGED, ACTING, MEAN, _COMMAND, _MEASURED]] = command
    state[_ONSET] = 1.0


@jit("UniTuple(f8, 3)(f8, f8, f8, f8, f8, f8)")
def _period(
    command: float, lagged: float, acting: float, lag: float, decay: float, backlash: float
) -> tuple[float, float, float]:
    """`through_actuator`, for one period."""
    after = command + (lagged - command) * decay
    if abs(after - acting) <= backlash:
        return acting, after, acting
    gap = math.copysign(backlash, after - acting)
    edge, idle = acting + gap, 0.0
    if lag and abs(command - lagged) > abs(command - edge) * (1 + 1e-9):
        idle = min(lag * math.log(abs((command - lagged) / (command - edge))), 1.0)
    return acting + (command - edge) * (1 - idle) - lag * (after - edge), after, after - gap


@jit("void(f8[:, :, :, ::1], f8[:, ::1], f8[::1])")
def advance(bank: Array, state: Array, commands: Array) -> None:
    """Hold the commands for a period. The row `MEAN` gets what the present estimate makes of them."""
    for i, command in enumerate(commands):
        rows, own = bank[i], state[:, i]
        for v in range(3):
            for c in range(_COUNT):
                mean, rows[_LAGGED, v, c], rows[_ACTING, v, c] = _period(
                    command,
                    rows[_LAGGED, v, c],
                    rows[_ACTING, v, c],
                    _LAG[v, c],
                    _DECAY[v, c],
                    _BACKLASH[v, c],
                )
                rows[_TOTAL, v, c] += mean
        decay = math.exp(-1 / own[LAG]) if own[LAG] else 0.0
        own[MEAN], own[LAGGED], own[ACTING] = _period(
            command, own[LAGGED], own[ACTING], own[LAG], decay, own[BACKLASH]
        )
        own[_EXPECTED] += own[MEAN]
        own[_ACTIVITY] = max(_ACTIVITY_DECAY * own[_ACTIVITY], abs(command - own[_COMMAND]))
        own[_COMMAND] = command


@jit("void(f8[:, :, ::1], f8, f8, f8)")
def _add_sample(rows: Array, measured: float, weight: float, periods: float) -> None:
    """The regressors are a candidate's change, and its slopes in the lag and the backlash."""
    for c in range(_COUNT):
        change = rows[_TOTAL, 0, c] / periods - rows[_LAST, 0, c]
        regressors = (
            change,
            (rows[_TOTAL, 1, c] / periods - rows[_LAST, 1, c] - change) / _STEP,
            (rows[_TOTAL, 2, c] / periods - rows[_LAST, 2, c] - change) / _STEP,
        )
        for j in range(3):
            weighted = weight * regressors[j]
            rows[_WITH_MEASURED, j, c] = _FORGETTING * rows[_WITH_MEASURED, j, c] + weighted * measured
            for k in range(j + 1):
                rows[_GRAM + j, k, c] = _FORGETTING * rows[_GRAM + j, k, c] + weighted * regressors[k]


@jit("UniTuple(f8, 3)(f8[:, :, ::1], i8)")
def _refined(rows: Array, c: int) -> tuple[float, float, float]:
    """The steps in lag and backlash, as shares of their reach, and by how much the sum of squares falls.

    The fit is g · change + a · (slope in the lag) + b · (slope in the backlash), with the gain g.
    """
    gg, ga, gb = rows[_GRAM, 0, c], rows[_GRAM + 1, 0, c], rows[_GRAM + 2, 0, c]
    aa, ab, bb = rows[_GRAM + 1, 1, c], rows[_GRAM + 2, 1, c], rows[_GRAM + 2, 2, c]
    gy, ay, by = rows[_WITH_MEASURED, 0, c], rows[_WITH_MEASURED, 1, c], rows[_WITH_MEASURED, 2, c]
    if not gg:
        return 0.0, 0.0, 0.0
    # Eliminating g leaves [p q; q r] [a; b] = [s; t].
    inverse = 1 / (gg * (1 + _RIDGE))
    g, ridge = (gy + _RIDGE * gg) * inverse, 1e-12 * gg
    p, q, r = aa - ga * ga * inverse + ridge, ab - ga * gb * inverse, bb - gb * gb * inverse + ridge
    s, t = ay - ga * g, by - gb * g
    most = min(max(g, _LEAST_GAIN), _MOST_GAIN)
    least_a, least_b = -most * (_LAG[0, c] > 0), -most * (_BACKLASH[0, c] > 0)
    b = min(max((p * t - q * s) / (p * r - q * q), least_b), most)
    a = min(max((s - q * b) / p, least_a), most)
    b = min(max((t - q * a) / r, least_b), most)
    g = min(max(g - (ga * a + gb * b) * inverse, _LEAST_GAIN), _MOST_GAIN)
    fitted = g * g * gg + a * a * aa + b * b * bb + 2 * (g * a * ga + g * b * gb + a * b * ab)
    return a / g, b / g, 2 * (g * gy + a * ay + b * by) - fitted - _RIDGE * gg * (g - 1) ** 2


@jit("b1(f8[:, :, ::1], f8[:], f8, f8)")
def _is_convincing(rows: Array, own: Array, explained: float, backlash: float) -> bool:
    """The rival is no actuator, with any gain and any steady push."""
    commanded, along, rival = rows[_GRAM, 0, 0], rows[_WITH_MEASURED, 0, 0], own[_ENERGY]
    left, size = max(rival - explained, 1e-12 * commanded), commanded * (1 + 1e-9)
    if own[_ONSET_SIZE]:
        rival -= own[_ONSET_MEASURED] ** 2 / own[_ONSET_SIZE]
        along -= own[_ONSET_MEASURED] * own[_ONSET_COMMANDED] / own[_ONSET_SIZE]
        size -= own[_ONSET_COMMANDED] ** 2 / own[_ONSET_SIZE]
    gain = min(max(along / size, 0.0), _MOST_GAIN)
    rival -= gain * (2 * along - gain * size)
    if own[LAG] or own[BACKLASH]:
        return rival > _KEEPING_RATIO * left
    # Feedback makes the commands follow the noise, so no part of that can be trusted to average out.
    if rival - left < own[_NOISE] + _LEAST_EFFECT**2 * commanded or backlash > _BACKLASHES[-1]:
        return False
    return max(own[_SAMPLES] - _FITTED, 0) * math.log(rival / left / _FINDING_RATIO) > _EVIDENCE


@jit("void(f8[:, :, ::1], f8[:])")
def _decide(rows: Array, own: Array) -> None:
    best, more_lag, more_backlash, explained, needed = 0, 0.0, 0.0, 0.0, 0.0
    for c in range(_COUNT):
        if c == len(_LAGS):  # those so far have next to no backlash
            needed = own[_ENERGY] - (own[_ENERGY] - explained) / _BACKLASH_RATIO
        a, b, fit = _refined(rows, c)
        if fit > max(explained, needed):
            best, more_lag, more_backlash, explained = c, a, b, fit
    lag = max(_LAG[0, best] + more_lag * _LAG_REACH[best], 0.0)
    gap = max(_BACKLASH[0, best] + more_backlash * _BACKLASH_REACH[best], 0.0)
    if not _is_convincing(rows, own, explained, gap):
        own[LAG], own[BACKLASH], own[LAGGED], own[ACTING] = 0.0, 0.0, own[_COMMAND], own[_COMMAND]
        return
    if not (own[LAG] or own[BACKLASH]):
        own[ACTING] = rows[_ACTING, 0, best]
    own[LAG], own[BACKLASH] = lag, gap
    lagged = rows[_LAGGED, 0, best]
    own[LAGGED] = lagged = lagged + more_lag * (rows[_LAGGED, 1, best] - lagged) / _STEP
    own[ACTING] = min(max(own[ACTING], lagged - gap), lagged + gap)


@jit("b1(f8[:, :, :, ::1], f8[:, ::1], f8[::1], f8[::1], f8)")
def learn(bank: Array, state: Array, changes: Array, errors: Array, periods: float) -> bool:
    """Over the last `periods`, the inputs were `changes` above the estimate's, to within `errors`.

    Returns whether any input has a lag or a backlash.
    """
    found = False
    for i in range(len(bank)):
        rows, own = bank[i], state[:, i]
        measured = own[_EXPECTED] / periods + changes[i]
        change, error = measured - own[_MEASURED], errors[i] + own[_ERROR]
        if math.isfinite(change) and own[_ACTIVITY] > _LEAST_ACTIVITY + error:
            weight = 1 / (own[_ACTIVITY] ** 2 + _LARGE_MOVE**2)
            _add_sample(rows, change, weight, periods)
            own[_SAMPLES] += 1
            commanded = rows[_TOTAL, 0, 0] / periods - rows[_LAST, 0, 0]
            for k, other in enumerate((own[_ONSET], change, commanded)):
                own[_ONSET_SIZE + k] = _FORGETTING * own[_ONSET_SIZE + k] + weight * own[_ONSET] * other
            own[_ENERGY] = _FORGETTING * own[_ENERGY] + weight * change**2
            own[_NOISE] = _FORGETTING * own[_NOISE] + weight * (error / 2) ** 2
            _decide(rows, own)
        kept = _MEMORY if math.isfinite(change + error) else 0.0
        own[_ONSET] *= kept * (own[_ONSET] > 1e-9)
        own[_MEASURED] = measured - kept * change if kept else measured
        own[_ERROR], own[_EXPECTED] = max(errors[i], kept * own[_ERROR]) if kept else errors[i], 0.0
        for v in range(3):
            for c in range(_COUNT):
                mean, rows[_TOTAL, v, c] = rows[_TOTAL, v, c] / periods, 0.0
                rows[_LAST, v, c] = mean + kept * (rows[_LAST, v, c] - mean)
        found = found or own[LAG] > 0 or own[BACKLASH] > 0
    return found
