"""Plants that must keep moving to be steered, as wheeled robots must.

Frozen at rest, such a plant seems unable to move sideways, so no gain turns it. The Jacobian is therefore
taken as if its speed were never below a crawl.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from controllers.plant.analysis import Plant
from controllers.plant.slopes import slope
from controllers.plant.target import Target
from envs.utils.types import Array, Expression

_CRAWL = 0.1  # of a speed's size
_STANDING = 0.01  # of the crawl: slower than this counts as forward
_UNLOCKED = 1e3  # the factor by which a speed must lengthen the inputs' reach in some direction
_ROUNDING = 1e-9
_HIGHEST_ORDER = 6


class Speed(NamedTuple):
    """An entry of [x; u] that stops the steering at `rest`, and is kept at least `crawl` away from it."""

    entry: int
    rest: float
    crawl: float  # negative for an input that can only go below `rest`
    reverses: bool

    def kept_moving(self, value: Expression) -> Expression:
        crawls = (value - self.rest) / self.crawl
        kept = ca.fmax(crawls, 1)
        if self.reverses:
            kept = ca.if_else(crawls < -_STANDING, ca.fmin(crawls, -1), kept)
        return self.rest + self.crawl * kept


def find_speeds(plant: Plant, target: Target) -> list[Speed]:
    """The states and inputs that, moved off the equilibrium, let the inputs move the outputs in a new way."""
    scenario, scales, nx = plant.scenario, plant.scales, plant.scenario.nx
    symbols, sizes = ca.vertcat(plant.x, plant.u), np.concatenate([scales.state, scales.input])
    slopes = [slope(plant.rate, plant.x), slope(plant.rate, plant.u), slope(plant.error, plant.x)]
    if slopes[0].is_constant():
        return []
    linearise = ca.Function("linearise", [symbols], ca.substitute(slopes, [plant.v], [ca.SX(scenario.v0)]))

    def reach(point: Array) -> Array:
        """How far the inputs move the outputs in a response time, along each principal direction."""
        A, B, C = (matrix.full() for matrix in linearise(point))
        step = np.linalg.inv((1 + 1j) * np.eye(nx) - A * plant.timing.response_time)
        effect, moves = B * scales.input, []
        for _ in range(min(nx, _HIGHEST_ORDER)):
            effect = step @ effect
            moves.append(C @ effect / scales.output[:, None])
        return np.linalg.svd(np.hstack(moves), compute_uv=False)

    point, speeds = np.concatenate(target.points[0]), []
    most = np.concatenate([np.full(nx, np.inf), scenario.u_max])
    before = reach(point)
    for entry in map(int, [*target.steered, *range(nx, len(point))]):
        moved = point + sizes * (np.arange(len(point)) == entry)
        after = reach(moved)
        if (after > _UNLOCKED * before + _ROUNDING * after.max()).any():
            rest, crawl = float(point[entry]), float(_CRAWL * sizes[entry])
            # An input can change its sign at every step, and steering by that sign would only dither.
            speeds.append(Speed(entry, rest, crawl if rest + crawl <= most[entry] else -crawl, entry < nx))
            point, before = moved, after
    return speeds
