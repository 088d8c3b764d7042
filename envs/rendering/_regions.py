"""The unsafe regions of any scenario, traced in the plane of its first outputs."""

from __future__ import annotations

import casadi as ca
import contourpy
import numpy as np

from envs.scenario import Scenario
from envs.utils.types import Array

_GRID = 201
_LINE = 1001
_NEWTON_STEPS = 20


def unsafe_outlines(scenario: Scenario, low: Array, high: Array) -> tuple[list[Array], tuple[str, ...]]:
    """Outlines of where a constraint is broken, and the names of the constraints that have none.

    `low` and `high` bound the first output or the first two. With one, the outlines are bands from 0 to 1.
    """
    drawn = _set_by_outputs(scenario, len(low))
    not_drawn = tuple(
        name for name, is_drawn in zip(scenario.constraint_names, drawn, strict=True) if not is_drawn
    )
    if not drawn.any():
        return [], not_drawn
    if len(low) == 1:
        across, up = np.meshgrid([0.0, 1.0], np.linspace(low[0], high[0], _LINE))
        points = up.reshape(-1, 1)
    else:
        across, up = np.meshgrid(*np.linspace(low, high, _GRID).T)
        points = np.column_stack([across.ravel(), up.ravel()])
    states, reached = _states_at(scenario, points, 1e-6 * (high - low))
    margins = scenario.model.margins.function(states.T).full().T / scenario.scales.margin
    least = np.where(reached, margins[:, drawn].min(axis=1), np.nan).reshape(across.shape)
    tracer = contourpy.contour_generator(across, up, np.ma.masked_invalid(least), fill_type="OuterOffset")
    outlines: list[Array] = []
    for corners, offsets in zip(*tracer.filled(-np.inf, 0.0), strict=True):
        outlines += np.split(np.asarray(corners), np.asarray(offsets)[1:-1])
    return [_without_straight_runs(outline) for outline in outlines], not_drawn


def _without_straight_runs(outline: Array) -> Array:
    """A wall needs its two ends, not a corner for each grid line that it crosses."""
    steps = np.diff(outline, axis=0) / np.maximum(np.ptp(outline, axis=0), 1e-300)
    turns = np.abs(np.diff(np.arctan2(*steps.T))) > 1e-6
    return outline[np.concatenate([[True], turns, [True]])]


def _set_by_outputs(scenario: Scenario, count: int) -> np.ndarray:
    """For each constraint, whether moving the state without moving these outputs leaves it as it is."""
    x, scale = ca.SX.sym("x", scenario.nx), scenario.scales.state
    outputs, margins = scenario.model.output(x)[:count], scenario.model.margins(x)
    slopes = ca.Function("slopes", [x], [ca.jacobian(outputs, x), ca.jacobian(margins, x)])
    result = np.ones(len(scenario.constraint_names), dtype=bool)
    for offset in np.random.default_rng(0).uniform(-1, 1, (16, scenario.nx)):
        C, G = (
            np.nan_to_num(m.full(), posinf=0, neginf=0) * scale for m in slopes(scenario.x0 + scale * offset)
        )
        unexplained = G - G @ np.linalg.pinv(C) @ C
        result &= np.linalg.norm(unexplained, axis=1) <= 1e-6 * np.linalg.norm(G, axis=1)
    return result


def _states_at(scenario: Scenario, points: Array, tolerance: Array) -> tuple[Array, np.ndarray]:
    """A state whose first outputs are each point, by Newton's method from x0, and whether it was found."""
    x, y, scale = ca.SX.sym("x", scenario.nx), ca.SX.sym("y", points.shape[1]), scenario.scales.state
    miss = (y - scenario.model.output(x)[: y.numel()]) / tolerance
    slope = -ca.jacobian(miss, x) @ ca.diag(scale)
    move = slope.T @ ca.solve(slope @ slope.T + 1e-3 * ca.SX.eye(y.numel()), miss)
    if not ca.is_linear(miss, x):
        move = move / ca.fmax(1, 4 * ca.norm_inf(move))  # long steps overshoot on a curved output
    newton = ca.Function("newton", [x, y], [x + scale * move, ca.norm_inf(miss)]).map(len(points))
    states, targets = ca.repmat(ca.DM(scenario.x0), 1, len(points)), ca.DM(points.T)
    for _ in range(_NEWTON_STEPS):
        states, distance = newton(states, targets)
        reached = distance.full().ravel() < 1
        if reached.all():
            break
    return states.full().T, reached
