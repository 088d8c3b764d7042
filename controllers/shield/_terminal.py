"""A terminal set for a regulator: where its linearised loop shows that the rest of the course is safe."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from controllers._jit import jit
from controllers.plant.analysis import Plant
from envs.utils.types import Array

_CAUTION = 2.5  # times the linear loop's travel
_LOOKS = 16  # at the future, ever further apart


class Terminal(NamedTuple):
    """With no rows, no state is in it."""

    travel: Array  # from the last period's motion to the change in [x, u] until each look, stacked
    losses: Array  # the most that each margin loses as each state rises, and then as each falls, by one


NO_TERMINAL = Terminal(np.zeros((0, 0)), np.zeros((0, 0)))


def terminal_set(plant: Plant, loop: tuple[Array, Array], periods: int) -> Terminal:
    """`loop` has the closed loop's matrix for one period, and the scaled input's slopes in the state."""
    (A, K), (nx, limits) = loop, (plant.scenario.nx, plant.limits(plant.x))
    sums, power = [np.zeros((nx, nx))], np.eye(nx)
    for _ in range(periods):
        sums.append(sums[-1] + (power := A @ power))
    looks = np.geomspace(2, periods, _LOOKS).astype(int)
    rows = [matrix for k in looks for matrix in (sums[k], K @ (sums[k] + np.eye(nx)))]
    slopes = np.nan_to_num(plant.sample(ca.jacobian(limits, plant.x).T)).reshape(-1, limits.numel(), nx)
    # A curved margin may slope either way elsewhere.
    steepest = np.abs(slopes).max(axis=0) * (np.ptp(slopes, axis=0) > 0)
    losses = np.hstack([np.maximum(-slopes[0], steepest), np.maximum(slopes[0], steepest)])
    return Terminal(_CAUTION * np.vstack(rows), np.ascontiguousarray(losses))


@jit("b1(f8[:, ::1], f8[:, ::1], f8[::1])")
def contains(travel: Array, losses: Array, record: Array) -> bool:
    """The record begins with `x`, `before` and `u`, and ends with the margins."""
    nx, nu = travel.shape[1], len(travel) // _LOOKS - travel.shape[1]
    moves = np.zeros(2 * nx)
    for row in range(len(travel)):
        change, j = 0.0, row % (nx + nu)
        for i in range(nx):
            change += travel[row, i] * (record[i] - record[nx + i])
        if j >= nx and not abs(record[nx + j] + change) < 1:
            return False
        if j < nx:
            moves[j], moves[nx + j] = max(moves[j], change), max(moves[nx + j], -change)
    for i in range(len(losses)):
        left = record[len(record) - len(losses) + i]
        for j in range(2 * nx):
            left -= losses[i, j] * moves[j]
        if not left > 0:
            return False
    return True
