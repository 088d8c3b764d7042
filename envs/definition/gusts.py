"""An unmeasured push on each state's rate: a steady part, and a few slow waves."""

from __future__ import annotations

import math
from typing import Any

import casadi as ca
import numpy as np

from envs.model import Model
from envs.utils import checks
from envs.utils.types import Array, Expression

_SHARE_OF_INPUT = 0.1  # of each input's half range
STEADY = 0.5  # of the bound, at most; the waves share the rest
WAVES = 3
CYCLES = (1.0, 10.0)  # of a wave in an episode: too fast to pass for steady, too slow to average out
_FEWEST_PERIODS = 20  # in a cycle, so that a wave is smooth to the controller
SHAPE = 1 + 2 * WAVES  # numbers for each state: the steady part, then the waves' cycles, then their phases


def gust_bound(gust: Any, model: Model, x0: Array, v0: Array, limits: tuple[Array, Array]) -> Array:
    if gust is not None:
        return checks.per_item("gust", gust, len(x0))
    middle, moves = (limits[0] + limits[1]) / 2, np.diag(_SHARE_OF_INPUT * (limits[1] - limits[0]) / 2)
    rates = model.dynamics.at_each(x0, middle + np.vstack([moves, -moves]), v0)
    effects = np.nan_to_num(np.abs(rates - model.dynamics.at_each(x0, middle, v0)), posinf=0.0)
    return np.asarray(np.maximum(*np.split(effects, 2)).sum(axis=0))


def draw_gust(rng: np.random.Generator, nx: int) -> Array:
    """One row of `SHAPE` numbers for each state."""
    steady = STEADY * rng.uniform(0.5, 1, (nx, 1)) * rng.choice([-1, 1], (nx, 1))
    cycles = np.exp(rng.uniform(math.log(CYCLES[0]), math.log(CYCLES[1]), (nx, WAVES)))
    return np.hstack([steady, cycles, rng.uniform(0, math.tau, (nx, WAVES))])


def push(bound: Array, shape: Expression, step: Expression, steps: int) -> Expression:
    """The gust after `step` of an episode's `steps` periods. `shape` holds the rows of a draw, end to end."""
    phase_per_cycle = math.tau * step / max(steps, _FEWEST_PERIODS * CYCLES[1])
    result = ca.SX(len(bound), 1)
    for i in np.flatnonzero(bound).tolist():
        steady, cycles, phases = ca.vertsplit(shape[i * SHAPE : (i + 1) * SHAPE], [0, 1, 1 + WAVES, SHAPE])
        result[i] = bound[i] * (
            steady + (1 - STEADY) / WAVES * ca.sum1(ca.sin(cycles * phase_per_cycle + phases))
        )
    return result
