"""The ancillary controller: an LQ tracker along the plan, as in Tube-MPPI (Williams et al., RSS 2018).

Without its feedback, nearly every sample of an unstable plant falls over and says nothing about the plan.
It knows no constraint. Its slopes are differences between samples, so an input with no slope merely gets no
feedback, and the widest noise.
"""

from __future__ import annotations

import math

import numpy as np

from controllers._jit import jit
from controllers.mppi.rollouts import Stage
from envs.symbolic.lanes import LANES
from envs.utils.types import Array

_STATE_STEP = 1e-4  # of a state's size
_INPUT_STEP = 0.02  # of the half range
_STATE_WEIGHT = 1e-6  # beside the error's: it holds what no output shows, such as a quadrotor's yaw
_TERMINAL_WEIGHT = 5.0  # stages
_NO_SLEW_LIMIT = 1e9


@jit("void(f8[:, :, ::1], f8[:, ::1], f8[::1], f8[:, :, ::1], f8[:, :, ::1], f8[:, ::1])")
def _riccati(slopes: Array, weights: Array, last: Array, gains: Array, shapes: Array, pull: Array) -> None:
    """`slopes[k]` is [1; z; residuals] after stage k, by [1; z; u] before, as changes from the plan.

    A shape S has S·Sᵀ = (R + BᵀPB)⁻¹, and S·pull is the feed-forward.
    """
    stages, rows, n = slopes.shape
    nu, nz = gains.shape[1:]
    first = 1 + nz
    P, PZ, H = np.zeros((first, first)), np.zeros((rows, n)), np.zeros((n, n))
    for k in range(stages - 1, -1, -1):
        Z = slopes[k]
        for i in range(rows):
            own = 0.0 if i < first else last[i - first] if k == stages - 1 else 1.0
            for j in range(n):
                PZ[i, j] = own * Z[i, j]
        for i in range(first):
            for m in range(first):
                for j in range(n):
                    PZ[i, j] += P[i, m] * Z[m, j]
        for i in range(n):
            for j in range(n):
                H[i, j] = weights[i, j]
            for m in range(rows):
                for j in range(n):
                    H[i, j] += Z[m, i] * PZ[m, j]
        # Eliminating the inputs, the last first, leaves P in the corner and a triangle in their rows.
        for p in range(n - 1, nz, -1):
            for i in range(p):
                factor = H[p, i] / H[p, p]
                for j in range(p):
                    H[i, j] -= factor * H[p, j]
        for a in range(nu):
            p = first + a
            pull[k, a] = -H[p, 0] / math.sqrt(H[p, p])
            for j in range(nz):
                gains[k, a, j] = H[p, 1 + j] / H[p, p]
            for j in range(nu):
                shapes[k, a, j] = (a == j) / math.sqrt(H[p, p])
            for b in range(a):
                factor = H[p, first + b] / H[p, p]
                for j in range(nz):
                    gains[k, a, j] -= factor * gains[k, b, j]
                for j in range(nu):
                    shapes[k, a, j] -= factor * shapes[k, b, j]
        for i in range(first):
            for j in range(first):
                P[i, j] = (H[i, j] + H[j, i]) / 2


class Tracker:
    def __init__(self, stage: Stage, horizon: int, length: float, stiffness: float) -> None:
        """An error of the outputs' range over `stiffness` costs as much as full input."""
        scenario, scales = stage.plant.scenario, stage.plant.scales
        self._stage, self._stiffness, nu = stage, stiffness, scenario.nu
        self._sizes = np.concatenate([scales.state, np.ones(len(stage.limited))])
        nz = len(self._sizes)
        lanes = LANES * math.ceil((1 + nz + nu) / LANES)
        self._steps = np.zeros((horizon, nu, lanes))
        self._starts, self._ends = np.zeros((2, horizon, stage.sample.size, lanes))
        self._moves = _STATE_STEP * self._sizes[:, None] * np.eye(nz, lanes, 1)
        self._directions = np.eye(nu, lanes, 1 + nz)
        self._reach = (length * scenario.du_max / scales.input)[stage.limited, None]
        self._units = np.concatenate([self._sizes, np.ones(scenario.ny), np.full(nu, stiffness)])[:, None]
        self._weights = np.diag([0.0] + [_STATE_WEIGHT] * nz + [(1e-3 / stiffness) ** 2] * nu)
        self._last = np.array([_TERMINAL_WEIGHT] * scenario.ny + [1.0] * (nu + len(stage.limited)))

    def update(self, table: Array) -> Array:
        """Write the gains and shapes that suit the plan, and return the noise that leads to the tracker's."""
        stage, (stages, nu, _), nz = self._stage, self._steps.shape, len(self._sizes)
        row, bare = stage.row, table.copy()
        for name, value in (("gain", 0), ("shape", np.eye(nu)), ("slew", _NO_SLEW_LIMIT)):
            row.view(bare, name)[...] = value
        inwards = np.where(row.view(table, "u")[:-1] > 0, -_INPUT_STEP, _INPUT_STEP)
        self._steps[...] = inwards[:, :, None] * self._directions
        self._starts[:, :nz] = row.view(table, "z")[:-1, :, None] + self._moves
        stage.run(bare, self._steps, self._starts, self._ends)

        n, nx = 1 + nz + nu, stage.plant.scenario.nx
        gains, shapes, pull = np.zeros((stages, nu, nz)), np.zeros((stages, nu, nu)), np.zeros((stages, nu))
        slopes = np.zeros((stages, 1 + nz + len(self._last), n))
        with np.errstate(invalid="ignore", over="ignore"):
            ends = self._ends[:, : len(self._units), :n]
            ends[:, -nu:] -= stage.rest_input[:, None]
            slopes[:, 1 : 1 + len(self._units)] = ends / self._units
            if nz > nx:
                change = ends[:, nx:nz] - self._starts[:, nx:nz, :n]
                slopes[:, nx - nz :] = change / (self._stiffness * self._reach)
            slopes[:, :, 1:] -= slopes[:, :, :1]
            slopes[:, :, 1 : 1 + nz] /= _STATE_STEP
            slopes[:, :, 1 + nz :] /= inwards[:, None]
        slopes[:, 0, 0], slopes[:, 1 : 1 + nz, 0] = 1, 0
        slopes[~np.isfinite(slopes)] = 0
        _riccati(slopes, self._weights, self._last, gains, shapes, pull)
        if not np.isfinite(gains.sum() + shapes.sum() + pull.sum()):
            gains[...], shapes[...], pull[...] = 0, np.eye(nu), 0
        row.view(table, "gain")[:-1], row.view(table, "shape")[:-1] = gains / self._sizes, shapes
        return pull
