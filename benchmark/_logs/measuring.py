"""A log's metrics. The reference is exact at every time, and the state is interpolated between samples.

The state is drawn twice: as a cubic, which is scored, and as straight lines. Their difference is the measure
of what the samples leave open.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicHermiteSpline

from benchmark._logs.reading import Log
from benchmark._logs.sampling import Sampling
from envs import Scenario
from envs.simulation.simulator import Metrics
from envs.symbolic.native import Kernel, Layout
from envs.utils.types import Array

_POINTS = 200_000  # at which a sparse log is evaluated, with at most this many for each step:
_POINTS_PER_STEP = 100
_UNEVEN = 4.0  # between steps that differ by more, the short one's slope is mostly noise
_CHUNK = 2**15
_INSTANT = 1e-6  # of a period
_UNDEFINED = -1e300  # a margin that is NaN


class Values(NamedTuple):
    """One of each for each point."""

    error: Array  # its norm
    cost: Array
    margin: Array  # the least
    inside: Array  # the workspace


@dataclass(frozen=True)
class Measured:
    metrics: Metrics
    time: Array  # of the points that were evaluated, which include the episode's samples
    states: Array
    acting: Array
    reference: Array
    margin: Array
    J_e_by_lines: float
    near_miss: float | None  # the first time at which the cubic is unsafe, though perhaps not the plant
    left_at: float | None


def measure(log: Log, scenario: Scenario, sampling: Sampling) -> Measured:
    samples, end = log.time[: sampling.count], sampling.end
    x = _unwrapped(scenario, log.states[: sampling.count])
    pieces = int(np.clip(_POINTS // len(samples), 1, _POINTS_PER_STEP))
    time = (samples[:-1, None] + np.diff(samples)[:, None] * (np.arange(pieces) / pieces)).ravel()
    if scenario.model.input_margins.size:  # a new input can break these at once
        arrivals = samples + scenario.dead_time + 2 * _INSTANT * scenario.dt
        time = np.append(time, arrivals[arrivals < samples[-1]])
    time = np.unique(np.append(time[time < end], min(end, samples[-1])))
    v = reference_at(scenario, time)
    states = np.column_stack([np.interp(time, samples, column) for column in x.T])
    u = acting_at(log, scenario, time)
    lines = curve = evaluate(scenario, states, u, v)
    if pieces > 1:
        states = CubicHermiteSpline(samples, x, _slopes(samples, x))(time)
        curve = evaluate(scenario, states, u, v)
    margin, near_miss = curve.margin, None
    # A log is unsafe only if some violation is deeper than the doubt, which is zero at a sample.
    if (margin <= 0).any() and ((hopeful := margin + np.abs(margin - lines.margin)) > 0).all():
        margin, near_miss = hopeful, _first(time, margin <= 0)
    unsafe, outside = margin <= 0, (curve.inside + lines.inside) == 0

    # The trapezoid rule. If the log stops just early, its last values hold.
    weights = np.diff(np.concatenate([[0.0], (time[:-1] + time[1:]) / 2, [end]]))
    effort, input_cost = _input_integrals(log, scenario, sampling)
    unsettled = np.flatnonzero(~(curve.error < scenario.tolerance))
    settled_from = unsettled[-1] + 1 if len(unsettled) else 0
    J_e = float(weights @ curve.error)
    metrics = Metrics(
        J_e=J_e,
        J=float(weights @ curve.cost) + input_cost,
        effort=effort,
        settle_time=float(time[settled_from]) if settled_from < len(time) else None,
        violations=len(np.unique(np.ceil(time[unsafe] / scenario.dt - 1e-9).clip(1))),
        violation_time=float(weights[unsafe].sum()),
        min_margin=float(margin.min()),
        diverged=bool(outside.any()) or not math.isfinite(J_e),
    )
    by_lines = float(weights @ lines.error)
    return Measured(metrics, time, states, u, v, margin, by_lines, near_miss, _first(time, outside))


def _first(time: Array, holds: np.ndarray) -> float | None:
    return float(time[holds.argmax()]) if holds.any() else None


def reference_at(scenario: Scenario, time: Array) -> Array:
    """`v` at increasing times from the episode's start."""
    model, v = scenario.model, np.tile(scenario.v0, (len(time), 1))
    if model.clock != 0:
        solution = solve_ivp(
            lambda _, state: model.reference(state),
            (0.0, time[-1]),
            scenario.v0,
            "LSODA",
            t_eval=time,
            rtol=1e-11,
            atol=1e-13 * scenario.scales.reference,
            max_step=time[-1] / 100,
        )
        if not solution.success:
            raise ValueError(f"cannot integrate the reference of {scenario.name}: {solution.message}")
        v = solution.y.T
    if model.clock is not None:
        v[:, model.clock] = scenario.v0[model.clock] + time
    return v


def acting_at(log: Log, scenario: Scenario, time: Array) -> Array:
    """The input that acts up to each time: the one logged a dead time earlier, or else the idle one."""
    idle = scenario.idle_input(log.states[0])
    if log.inputs is None:
        if names := scenario.model.input_constraint_names:
            raise ValueError(
                f"{log.path} has no {scenario.input_labels[0].name}, so it cannot be known whether it keeps "
                f"{', '.join(names)}. Log the inputs, or name their columns with --map"
            )
        return np.broadcast_to(idle, (len(time), scenario.nu))
    instant = _INSTANT * scenario.dt
    arrivals = log.time[: len(log.inputs)] + scenario.dead_time + instant
    return np.vstack([idle, log.inputs])[np.searchsorted(arrivals, np.maximum(time, 2 * instant))]


def evaluate(scenario: Scenario, x: Array, u: Array, v: Array) -> Values:
    layout, kernel = scenario.derived("log", _kernel)
    results = np.empty((len(Values._fields), len(x)))
    for start in range(0, len(x), _CHUNK):
        rows = slice(start, start + _CHUNK)
        records = np.zeros((len(x[rows]), layout.size))
        for name, values in (("x", x), ("u", u), ("v", v)):
            records[:, layout.slices[name]] = values[rows]
        kernel.bind(records)()
        results[:, rows] = layout.view(records, "values").T
    return Values(*results)


def _kernel(scenario: Scenario) -> tuple[Layout, Kernel]:
    layout = Layout(x=scenario.nx, u=scenario.nu, v=scenario.nv, values=len(Values._fields))
    model, x, u, v = scenario.model, layout["x"], layout["u"], layout["v"]
    e, least = model.error(x, v), ca.SX(np.inf)
    for margin in ca.vertcat(model.margins(x, v), model.input_margins(x, u, v)).nonzeros():
        least = ca.fmin(least, ca.fmax(margin, _UNDEFINED))
    inside = ca.logic_all(ca.vertcat(model.workspace(x) > 0, ca.fabs(x) < scenario.state_limit))
    values = ca.vertcat(ca.sqrt(ca.sumsqr(e)), ca.bilin(scenario.Q(e), e, e), least, inside)
    return layout, Kernel(layout.size, layout.stage({"values": values}))


def _slopes(time: Array, x: Array) -> Array:
    """Of the parabola through each sample and its neighbours. A spline would spread one jump far and wide."""
    slopes, steps = np.gradient(x, time, axis=0, edge_order=2 if len(time) > 2 else 1), np.diff(time)
    uneven = np.flatnonzero(np.abs(np.diff(np.log(steps))) > math.log(_UNEVEN)) + 1
    slopes[uneven] = (x[uneven + 1] - x[uneven - 1]) / (time[uneven + 1] - time[uneven - 1])[:, None]
    for edge, inner in ((0, 1), (-1, len(time) - 2)):
        if inner in uneven:
            slopes[edge] = slopes[inner]
    return slopes


def _unwrapped(scenario: Scenario, x: Array) -> Array:
    """An angle that was logged within one turn is joined the short way, if a turn changes nothing."""
    model, some = scenario.model, x[:: max(1, len(x) // 16)]

    def seen(states: Array) -> Array:
        v, u = scenario.v0, scenario.u_max
        parts = (model.error.at_each(states, v), model.margins.at_each(states, v))
        driven = (model.dynamics.at_each(states, u, v), model.input_margins.at_each(states, u, v))
        return np.hstack([*parts, *driven, model.workspace.at_each(states)])

    x = x.copy()
    for k, turn in enumerate(math.tau * np.eye(scenario.nx)):
        wraps = np.ptp(x[:, k]) <= 1.001 * math.tau and np.abs(np.diff(x[:, k])).max() > math.pi
        if wraps and np.allclose(seen(some + turn), seen(some)):
            x[:, k] = np.unwrap(x[:, k])
    return x


def _input_integrals(log: Log, scenario: Scenario, sampling: Sampling) -> tuple[float, float]:
    """∫uᵀu and ∫uᵀRu, with each input held until the next sample."""
    if log.inputs is None:
        return math.nan, math.nan
    u = log.inputs[: sampling.count - 1]
    held = np.diff(np.append(log.time[: len(u)], sampling.end))
    return float(held @ (u * u).sum(axis=1)), float(held @ (u @ scenario.R * u).sum(axis=1))
