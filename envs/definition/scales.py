"""Typical sizes of a scenario's quantities, so that no default depends on the choice of units."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from envs.definition.output_sizes import CROSSINGS, Outputs
from envs.definition.probe import Mask, Probe, finite
from envs.definition.room import Reach, walls
from envs.definition.state_sizes import SLACK, Walk
from envs.model import Model
from envs.utils import checks
from envs.utils.types import Array, Expression

_REFERENCE_SAMPLES = 2000
_ON_THE_WALL = 1e-15  # of a size: only the edge of a root's domain can be so near to a start
_EXPLORATIONS, _LINEARISATIONS = 4, 4


@dataclass(frozen=True)
class Scales:
    state: Array
    reference: Array
    output: Array
    input: Array
    margin: Array
    input_margin: Array  # of the constraints that hold the input
    room: Array  # the width that each state can span, by its inputs and constraints; may be infinite
    pace: float  # how often per unit of time the task crosses the outputs' range
    crossing: Array  # the least time in which each output might cross its range; may be infinite
    asked_pace: Array  # the pace of each output's reference, without its jumps


def reference_after(model: Model, v: Expression, h: Expression) -> Expression:
    """A Runge–Kutta step."""
    k1 = model.reference(v)
    k2 = model.reference(v + h / 2 * k1)
    k3 = model.reference(v + h / 2 * k2)
    return v + h / 6 * (k1 + 2 * k2 + 2 * k3 + model.reference(v + h * k3))


def reference_path(model: Model, v0: Array, duration: float) -> Array:
    """The reference's state at evenly spaced times over the episode, one row per time."""
    v = ca.SX.sym("v", len(v0))
    rate = model.reference(v)
    jacobian = ca.Function("jacobian", [v], [ca.jacobian(rate, v)])(v0).full()
    fastest = np.abs(np.linalg.eigvals(np.nan_to_num(jacobian))).max()
    substeps = int(np.clip(np.ceil(4 * fastest * duration / _REFERENCE_SAMPLES), 1, 500))
    h = duration / (_REFERENCE_SAMPLES * substeps)
    step = ca.Function("step", [v], [reference_after(model, v, h)])
    path = np.vstack([v0, step.fold(substeps).mapaccum(_REFERENCE_SAMPLES)(v0).full().T])
    if not np.isfinite(path).all():
        raise ValueError(f"reference_dynamics does not stay finite from v0 until t = {duration:g}")
    return path


def derive_scales(
    model: Model,
    starts: Array,
    path: Array,
    limits: tuple[Array, Array],
    duration: float,
    state_scale: ArrayLike | None = None,
) -> Scales:
    probe = Probe(model, starts[0], path, limits)
    targets = model.reference_output.at_each(path)
    if not np.isfinite(targets).all():
        raise ValueError("the reference is not finite throughout the episode")
    if model.timed_output:
        # What time alone does to an output, the state must make up for.
        targets = targets - finite(probe.output_changes(starts[0], path))
    outputs = Outputs(targets, probe.outputs(starts, path[0]), model.angles, probe.unanchored, duration)

    # A first walk finds where else to linearise: at the start alone, a robot at rest cannot move sideways.
    reach = Reach(probe, duration)
    at_home = reach.state
    draft = Walk(probe, outputs.range, CROSSINGS / duration, at_home, np.full(starts.shape[1], np.inf))
    guess = _or_start(draft.with_the_rest(), starts)
    down, up = _walls(probe, guess, draft.measured)
    _explore(probe, reach, np.minimum(guess, down + up))
    room = np.minimum(down + up, reach.state + np.ptp(starts, axis=0))

    outputs.fit(probe, room, down + up)
    crossing = reach.crossing_times(outputs.range)
    pace = outputs.pace(crossing)
    walk = Walk(probe, outputs.range, pace, at_home, room)
    # A state that moves no output matters as far as its nearest wall, unless it starts on it.
    rest, nearest = walk.with_the_rest(), np.array([down, up])
    nearest = np.where(nearest > _ON_THE_WALL * guess, nearest, np.inf).min(axis=0)
    state = np.where(np.isfinite(walk.size), walk.size, np.minimum(rest, nearest))
    state = _or_start(state, starts) if state_scale is None else _checked(state_scale, len(state))
    reference = np.abs(path).max(axis=0)
    reference[reference == 0] = 1.0
    return Scales(
        state=state,
        reference=reference,
        output=outputs.range,
        input=(limits[1] - limits[0]) / 2,
        margin=_margin_scale(probe, state),
        input_margin=_input_margin_scale(model, probe, state),
        room=np.where(room > 0, room, state),
        pace=pace,
        crossing=crossing,
        asked_pace=outputs.asked_pace,
    )


def _explore(probe: Probe, reach: Reach, wanted: Array) -> None:
    """Linearise further out, for as long as that shows a way to more of what is `wanted`."""
    for _ in range(_EXPLORATIONS):
        before = reach.state
        for point in probe.scattered(np.minimum(wanted, before) / 2, _LINEARISATIONS):
            reach.add(point)
        if not ((wanted > reach.state) & (reach.state > SLACK * before)).any():
            break


def _walls(probe: Probe, guess: Array, measured: Mask) -> Array:
    """A margin that depends on several things may give way as they move, so it bounds no measured state."""
    every = walls(probe, guess, np.ones(len(probe.margin_uses), dtype=bool))
    alone = probe.margin_uses.sum(axis=1) == 1
    return every if alone.all() else np.where(measured, walls(probe, guess, alone), every)


def _or_start(size: Array, starts: Array) -> Array:
    """For a state that neither moves nor acts, its value is all there is to go by."""
    at_start = np.abs(starts).max(axis=0)
    return np.where(np.isfinite(size) & (size > 0), size, np.where(at_start > 0, at_start, 1.0))


def _checked(state_scale: ArrayLike, nx: int) -> Array:
    size = checks.per_item("state_scale", state_scale, nx)
    if not (size > 0).all():
        raise ValueError(f"state_scale must be positive in every entry, not {size.tolist()}")
    return size


def state_scale(model: Model, starts: Array, u: Array, output: Array, pace: float) -> Array:
    """Walk back from the outputs: a state is as large as it must be to move the one before it at `pace`."""
    x = ca.SX.sym("x", starts.shape[1])
    slopes = ca.Function(
        "slopes",
        [x],
        [
            ca.jacobian(model.output(x, np.zeros(model.reference.size)), x),
            ca.jacobian(model.dynamics(x, u, np.zeros(model.reference.size)), x),
        ],
    )
    C, A = (np.nan_to_num(np.abs(matrix.full())) for matrix in slopes(starts[0]))
    with np.errstate(divide="ignore"):
        scale = (output[:, None] / C).min(axis=0)
        for _ in range(len(scale)):
            scale = np.where(np.isinf(scale), (pace * scale[:, None] / A).min(axis=0), scale)
    at_start = np.abs(starts).max(axis=0)
    unreached = np.where(at_start > 0, at_start, 1.0)
    return np.where(np.isfinite(scale) & (scale > 0), scale, unreached)


def _margin_scale(probe: Probe, state: Array) -> Array:
    """How much each margin changes when one state moves by a quarter of its scale.

    A constraint that moves is measured when it comes nearest to the start, and not while it is far away.
    """
    x0, moves, count = probe.home.x, np.diag(state / 4), probe.constraint_count
    passing = probe.margins(x0, probe.times)[:, :count]
    nearest = np.where(passing > 0, passing, np.inf).argmin(axis=0)
    points = np.vstack([x0, x0 + moves, x0 - moves])
    margins = np.zeros((count, len(points)))
    for k in np.unique(nearest):
        margins[nearest == k] = probe.margins(points, probe.times[k]).T[:count][nearest == k]
    at_start, nearby = margins[:, :1], margins[:, 1:]
    change = np.nan_to_num(np.abs(nearby - at_start), posinf=0.0).max(axis=1)
    # In the middle of a corridor such as 1 − x², the margin is flat and its height says more.
    ridge = (nearby[:, : len(x0)] + nearby[:, len(x0) :] < (2 - 1e-9) * at_start).any(axis=1)
    return np.where(change > 0, np.maximum(change, ridge * at_start.ravel() / 2), at_start.ravel())


def _input_margin_scale(model: Model, probe: Probe, state: Array) -> Array:
    """How much each changes when one input or state moves by a quarter of its scale, near the start."""
    if not model.input_margins.size:
        return np.zeros(0)
    nx, half = len(state), (probe.limits[1] - probe.limits[0]) / 2
    moves = np.diag(np.concatenate([state, half]) / 4)
    changes = []
    for x, u, v in (probe.home, *probe.scattered(state / 2, _LINEARISATIONS)):
        points = np.concatenate([x, u]) + np.vstack([0 * moves[0], moves, -moves])
        values = model.input_margins.at_each(points[:, :nx], points[:, nx:], v)
        changes.append(np.nan_to_num(np.abs(values[1:] - values[0]), posinf=0.0).max(axis=0))
    size = np.mean(changes, axis=0)
    return np.where(size > 0, size, 1.0)
