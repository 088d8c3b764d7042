"""The unsafe regions of any scenario, traced in the plane of its first outputs."""

from __future__ import annotations

import functools

import casadi as ca
import contourpy
import numpy as np

from envs.scenario import Scenario
from envs.symbolic.graphs import mentions
from envs.utils.types import Array

_GRID = 201
_LINE = 1001
_INSTANTS = 401  # across a picture against time, where a region moves
_NEWTON_STEPS = 20


class Regions:
    """Where the constraints are broken, between the bounds `low` and `high` on the first output or two.

    `fixed` and `moving` say for each constraint whether it is such a region. A speed limit is neither.
    """

    def __init__(self, scenario: Scenario, low: Array, high: Array) -> None:
        self._scenario, self._low, self._high = scenario, low, high
        x, v = ca.SX.sym("x", scenario.nx), ca.SX.sym("v", scenario.nv)
        self._symbols = x, v
        self._margins = scenario.model.margins(x, v) / scenario.scales.margin
        drawn = _set_by_outputs(scenario, len(low))
        timed = np.array([mentions(self._margins[k], v[-1]) for k in range(len(drawn))], dtype=bool)
        self.fixed, self.moving = drawn & ~timed, drawn & timed
        if len(low) == 1:
            self._axes = [np.linspace(low[0], high[0], _LINE)]
        else:
            self._axes = list(np.linspace(low, high, _GRID).T)

    @functools.cached_property
    def _states(self) -> tuple[Array, np.ndarray]:
        points = np.column_stack([axis.ravel() for axis in np.meshgrid(*self._axes)])
        states, reached = _states_at(self._scenario, points, 1e-6 * (self._high - self._low))
        return np.ascontiguousarray(states), reached

    def _least(self, chosen: np.ndarray, references: Array) -> Array:
        """The least of these margins at each point of the grid, in a row for each `v`."""
        states, reached = self._states
        least = ca.Function(
            "least", self._symbols, [ca.densify(ca.mmin(self._margins[np.flatnonzero(chosen)]))]
        )
        # A plain call would spend most of a frame's time on converting the grid.
        buffer, evaluate = least.map("grid", "serial", len(states), [1], []).buffer()
        values = np.empty((len(references), len(states)))
        buffer.set_arg(0, states.ravel().data)
        for v, row in zip(np.array(references, dtype=np.float64, order="C"), values, strict=True):
            buffer.set_arg(1, v.data)
            buffer.set_res(0, row.data)
            evaluate()
        return np.where(reached, values, np.nan)

    def in_plane(self, chosen: np.ndarray, v: Array) -> list[Array]:
        """The outlines of these constraints over two outputs, at the time that `v` holds."""
        if not chosen.any():
            return []
        return _traced(self._axes[0], self._axes[1], self._least(chosen, v[None]).reshape(_GRID, _GRID))

    def against_time(self, end: float) -> list[Array]:
        """The outlines of all regions over time and the one output."""
        if not (chosen := self.fixed | self.moving).any():
            return []
        times = np.linspace(0, end, _INSTANTS) if self.moving.any() else np.array([0, 2 * end])
        return _traced(times, self._axes[0], self._least(chosen, reference_at(self._scenario, times)).T)


def reference_at(scenario: Scenario, times: Array) -> Array:
    """For each time, a `v` for the constraints, which read only its clock."""
    references = np.tile(scenario.v0, (len(times), 1))
    if scenario.model.clock is not None:
        references[:, scenario.model.clock] += times
    return references


def _traced(across: Array, up: Array, least: Array) -> list[Array]:
    tracer = contourpy.contour_generator(across, up, np.ma.masked_invalid(least), fill_type="OuterOffset")
    outlines: list[Array] = []
    for corners, offsets in zip(*tracer.filled(-np.inf, 0.0), strict=True):
        outlines += np.split(np.asarray(corners), np.asarray(offsets)[1:-1])
    return [_without_straight_runs(outline) for outline in outlines]


def _without_straight_runs(outline: Array) -> Array:
    """A wall needs its two ends, not a corner for each grid line that it crosses."""
    steps = np.diff(outline, axis=0) / np.maximum(np.ptp(outline, axis=0), 1e-300)
    turns = np.abs(np.diff(np.arctan2(*steps.T))) > 1e-6
    return outline[np.concatenate([[True], turns, [True]])]


def _set_by_outputs(scenario: Scenario, count: int) -> np.ndarray:
    """For each constraint, whether moving the state without moving these outputs leaves it as it is."""
    x, scale = ca.SX.sym("x", scenario.nx), scenario.scales.state
    v = ca.SX.sym("v", scenario.nv)
    outputs, margins = scenario.model.output(x, v)[:count], scenario.model.margins(x, v)
    if mentions(outputs, v[-1]):  # a point of the picture is then another state at each time
        return np.zeros(len(scenario.constraint_names), dtype=bool)
    slopes = ca.Function("slopes", [x, v], [ca.jacobian(outputs, x), ca.jacobian(margins, x)])
    result = np.ones(len(scenario.constraint_names), dtype=bool)
    references = reference_at(
        scenario, np.linspace(0, scenario.duration, 64 if scenario.model.timed_margins else 16)
    )
    states = scenario.x0 + scale * np.random.default_rng(0).uniform(-1, 1, (len(references), scenario.nx))
    for state, reference in zip(states, references, strict=True):
        C, G = (np.nan_to_num(m.full(), posinf=0, neginf=0) * scale for m in slopes(state, reference))
        unexplained = G - G @ np.linalg.pinv(C) @ C
        result &= np.linalg.norm(unexplained, axis=1) <= 1e-6 * np.linalg.norm(G, axis=1)
    return result


def _states_at(scenario: Scenario, points: Array, tolerance: Array) -> tuple[Array, np.ndarray]:
    """A state whose first outputs are each point, by Newton's method from x0, and whether it was found."""
    x, y, scale = ca.SX.sym("x", scenario.nx), ca.SX.sym("y", points.shape[1]), scenario.scales.state
    miss = (y - scenario.model.output(x, scenario.v0)[: y.numel()]) / tolerance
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
