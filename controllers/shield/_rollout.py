"""The compiled loops around the kernels `step` and `policy` of `_model`.

A *course* has one record for each period: row 0 after the candidate input, and the others under a backup.
Loops are written out, since Numba takes far longer to compile operations on whole arrays.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numba
import numpy as np

from controllers._jit import jit, run_kernel
from controllers.shield._model import LOST
from controllers.shield._terminal import NO_TERMINAL, Terminal, contains
from envs.utils.types import Array

_SATURATED = 0.8  # of an input's half range: what is left may be too little to answer a disturbance
_RADIUS = 1.5  # of the doubts' ellipsoid: 2.6 standard deviations, if they are uniform within their bounds
_FINAL = 12  # rows of saturation, after which no loss can be made good
_SETTLING = 3  # periods
_TERMINAL_EVERY = 4  # rows
_DIFFERENCE = 1e-4  # of an input's half range


class Fields(NamedTuple):
    """Where fields of the record begin. The margins end it, and from `on_input` they hold the input."""

    u: int
    gain: int
    offset: int
    held: int
    span: int
    longest: int
    asked: int
    steps: int
    rests: int
    margins: int
    on_input: int


class Loop(NamedTuple):
    """The plant under a backup. The kernels are given by their addresses."""

    step: int
    policy: int
    offsets: Array  # to the policy's input, for each row; the last one holds
    at: Fields
    terminal: Terminal


class Situation(NamedTuple):
    """What is known at a sample."""

    record: Array
    doubts: Array  # each row is a way in which the record may be off
    inputs: Array  # those that were sent, oldest first, and then the candidate
    timings: Array  # each row is a way in which they may act: for how many periods each does


class Horizon(NamedTuple):
    """In rows of a course."""

    most: int
    least: int  # no rest counts before this
    reaction: int  # after which later steps will have answered a disturbance
    followed: int  # the least for which what it did by then is followed


_I, _F, _VECTOR, _MATRIX = numba.int64, numba.float64, numba.float64[::1], numba.float64[:, ::1]
_AT, _HORIZON = (numba.typeof(kind(*[0] * len(kind._fields))) for kind in (Fields, Horizon))
_LOOP = numba.types.NamedTuple((_I, _I, _MATRIX, _AT, numba.typeof(NO_TERMINAL)), Loop)
_NOW = numba.types.NamedTuple((_VECTOR, _MATRIX, _MATRIX, _MATRIX), Situation)


@jit((_VECTOR, _VECTOR))
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@jit((_I, _AT, _VECTOR, _MATRIX, _VECTOR))
def _apply(step: int, at: Fields, record: Array, inputs: Array, spans: Array) -> float:
    """Hold each input for its span. Returns the least margin."""
    least = np.inf
    for k in range(len(inputs)):
        for i in range(inputs.shape[1]):
            record[at.u + i] = inputs[k, i]
        if spans[k] > 0:
            record[at.span] = spans[k]
            run_kernel(step, record)
            for i in range(at.margins, len(record)):
                least = min(least, record[i])
    return least


@jit((_LOOP, _NOW, _I, _VECTOR))
def _begin(loop: Loop, now: Situation, timing: int, record: Array) -> float:
    """Add the present to `record`, and apply the inputs. Returns the least margin before the candidate.

    A NaN for a candidate is replaced by the backup's own input.
    """
    at, spans = loop.at, now.timings[timing]
    for i in range(len(record)):
        record[i] += now.record[i]
    pending = _apply(loop.step, at, record, now.inputs[:-1], spans)
    if np.isnan(now.inputs[-1, 0]):
        _copy(loop.offsets[0], record[at.offset :])
        run_kernel(loop.policy, record)
        _copy(record[at.u : at.u + now.inputs.shape[1]], now.inputs[-1])
    _apply(loop.step, at, record, now.inputs[-1:], spans[-1:])
    record[at.span], record[at.longest] = record[at.held], 1.0
    return pending


@jit((_LOOP, _MATRIX, _I, _I, _F))
def _roll(loop: Loop, course: Array, k: int, least: int, floor: float) -> int:
    """Fill the rows from `k` on, until a margin is below `floor` or, after `least`, the plant rests."""
    step, policy, offsets, at, (travel, losses) = loop
    record = course[k - 1].copy()
    while k < len(course) and not (k > least and record[at.rests]):
        for i in range(at.margins, len(record)):
            if record[i] < floor:
                return k
        for i in range(offsets.shape[1]):
            record[at.offset + i] = offsets[min(k, len(offsets) - 1), i]
        run_kernel(policy, record)
        run_kernel(step, record)
        if len(travel) and k >= least and not k % _TERMINAL_EVERY and contains(travel, losses, record):
            record[at.rests] = 1.0
        for i in range(len(record)):
            course[k, i] = record[i]
        k += 1
    return k


@jit((_LOOP, _NOW, _I, _I, _MATRIX))
def _lower(loop: Loop, now: Situation, timing: int, rows: int, margins: Array) -> None:
    """Lower the first `rows` of `margins` to what this timing leaves."""
    course = np.zeros((rows, len(now.record)))
    _begin(loop, now, timing, course[0])
    _roll(loop, course, 1, rows, -np.inf)
    for k in range(rows):
        for i in range(margins.shape[1]):
            margins[k, i] = min(margins[k, i], course[k, loop.at.margins + i])


@jit((_LOOP, _NOW, _MATRIX, _MATRIX, _I, _F, _MATRIX))
def _allow(
    loop: Loop, now: Situation, course: Array, margins: Array, pushed: int, final: float, allowance: Array
) -> None:
    """What the doubts, if they last `pushed` rows, can take from `margins`, which timing has lowered.

    They seldom all reach their bounds at once, so they are taken to lie in an ellipsoid as well as in their
    box. A timing or a state's error is rarely near its bound, and counts for less unless its loss is `final`.
    """
    at, (rows, size) = loop.at, course.shape
    other, squares = np.empty((rows, size)), np.zeros((rows, allowance.shape[1]))
    for doubt in range(len(now.doubts)):
        radius = 1 + (_RADIUS - 1) * (1.0 if np.any(now.doubts[doubt, at.gain :]) else final)
        losses = np.zeros(squares.shape)
        # Saturated, a backup loses more at one end of a doubt than it gains at the other.
        for sign in range(1, -2 if final else 0, -2):
            for i in range(size):
                other[0, i] = sign * now.doubts[doubt, i]
            _begin(loop, now, 0, other[0])
            _roll(loop, other[:pushed], 1, rows, -np.inf)
            _copy(now.record[at.gain : at.offset], other[pushed - 1][at.gain :])
            _roll(loop, other, pushed, rows, -np.inf)
            for k in range(rows):
                # A backup keeps the constraints on the input by its own feedback.
                for i in range((at.on_input if k else size) - at.margins):
                    loss = course[k, at.margins + i] - other[k, at.margins + i]
                    losses[k, i] = max(losses[k, i], loss if final else abs(loss))
        for k in range(rows):
            for i in range(allowance.shape[1]):
                allowance[k, i] += losses[k, i]
                squares[k, i] += (radius * losses[k, i]) ** 2
    for k in range(rows):
        for i in range(allowance.shape[1]):
            timing = course[k, at.margins + i] - margins[k, i]
            rare = (1 - final) * timing
            allowance[k, i] = min(allowance[k, i], math.sqrt(squares[k, i] + rare**2) - rare)
            allowance[k, i] += (_RADIUS - 1) * final * timing  # one mistimed input may follow another


@jit((_LOOP, _NOW, _HORIZON))
def simulate(loop: Loop, now: Situation, horizon: Horizon) -> tuple[Array, Array, Array, int, float]:
    """The course, its margins under the worst timing, and their allowance for the doubts.

    Then the rows in which timings and doubts count, and the least margin before the candidate acts.
    """
    at, course = loop.at, np.empty((horizon.most, len(now.record)))
    course[0] = 0.0
    pending = _begin(loop, now, 0, course[0])
    rows = _roll(loop, course, 1, max(horizon.least, len(loop.offsets)), LOST)
    pushed = doubted = saturated = 0
    if len(now.doubts) or len(now.timings) > 1:
        for k in range(1, rows):
            for i in range(now.inputs.shape[1]):
                if abs(course[k, at.u + i]) > _SATURATED:
                    saturated = k
        pushed = max(horizon.reaction, saturated + _SETTLING)
        rows = _roll(loop, course, rows, pushed + _SETTLING, LOST)
        doubted = min(max(pushed + _SETTLING, horizon.followed), rows)
    margins = course[:rows, at.margins :].copy()
    allowance = np.zeros(margins.shape)
    if doubted:
        for timing in range(1, len(now.timings)):
            _lower(loop, now, timing, doubted, margins)
        final = min(saturated / _FINAL, 1.0)
        _allow(loop, now, course[:doubted], margins, min(pushed, doubted), final, allowance)
    return course[:rows], margins, allowance, doubted, pending


@jit((_LOOP, _NOW, _MATRIX, _MATRIX, _I, numba.int64[::1]))
def differentiate(
    loop: Loop, now: Situation, course: Array, margins: Array, doubted: int, edges: Array
) -> Array:
    """By row, margin and variable: the slopes in the candidate, and in the offsets between later `edges`.

    The last edge is the number of rows. With more than one, the loop needs an offset for each row.
    """
    at, nu, rows, limits = loop.at, now.inputs.shape[1], edges[-1], margins.shape[1]
    blocks = max(len(edges) - 1, 1)
    slopes, other = np.zeros((rows, limits, blocks * nu)), np.empty((rows, len(now.record)))
    for j in range(nu):
        given, moved = now.inputs[-1, j], np.full((rows, limits), np.inf)
        now.inputs[-1, j] += _DIFFERENCE
        for timing in range(len(now.timings)):
            _lower(loop, now, timing, min(doubted, rows) if timing else rows, moved)
        now.inputs[-1, j] = given
        for k in range(rows):
            for i in range(limits):
                slopes[k, i, j] = (moved[k, i] - margins[k, i]) / _DIFFERENCE
        for block in range(1, blocks):
            first, end, total, offsets = edges[block], edges[block + 1], 0.0, loop.offsets.copy()
            for k in range(first, end):
                total += course[k, at.u + j]
            # Away from the nearer limit, since an input that is on its limit can only leave it.
            change = -_DIFFERENCE if total > 0 else _DIFFERENCE
            for k in range(first, end):
                offsets[k, j] += change
            _copy(course[first - 1], other[first - 1])
            _roll(Loop(loop.step, loop.policy, offsets, at, loop.terminal), other, first, rows, -np.inf)
            for k in range(first, rows):
                for i in range(at.margins, at.margins + limits):
                    slopes[k, i - at.margins, block * nu + j] = (other[k, i] - course[k, i]) / change
    return slopes


@jit((_LOOP, _MATRIX))
def retrace(loop: Loop, course: Array) -> None:
    """Write the offsets with which the policy repeats the inputs of `course`."""
    record = np.empty(course.shape[1])
    for k in range(1, len(course)):
        _copy(course[k - 1], record)
        run_kernel(loop.policy, record)
        for i in range(loop.offsets.shape[1]):
            loop.offsets[k, i] = course[k, loop.at.u + i] - record[loop.at.asked + i]


@jit((_I, _AT, _NOW))
def predict(step: int, at: Fields, now: Situation) -> Array:
    """Move the record on under the first timing. Returns what each doubt would have added to it."""
    effects, start = now.doubts.copy(), now.record.copy()
    _apply(step, at, now.record, now.inputs, now.timings[0])
    for k in range(len(effects)):
        for i in range(len(start)):
            effects[k, i] += start[i]
        _apply(step, at, effects[k], now.inputs, now.timings[0])
        for i in range(len(start)):
            effects[k, i] -= now.record[i]
    return effects
