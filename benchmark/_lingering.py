"""An error that lingers although the target is safe: a stall, a cycle or an offset in the true trajectory."""

from __future__ import annotations

import casadi as ca
import numpy as np

from envs import Scenario
from envs.model import Equation, equation
from envs.symbolic import slopes
from envs.utils.types import Array
from leaderboard.format import advice

# Mean errors, in tolerances. A derived tolerance is 2% of the outputs' range.
_LARGE = 3.0
_LARGE_CYCLE = 1.0
_JUMP = 0.1  # of the outputs' range in a period: such a target begins a new transient
_CLOSING = 0.6  # a transient is on its way if its second half takes the error below this share
_RECORD = 1.5  # an error within this factor of the least so far has not come back
_STILL = 0.1  # how far the outputs may move in the last quarter of a stall, as a share of the error
_SLOWED = 0.5  # and as a share of their way in an average quarter, so that a steady crawl is no stall
_SWINGS = 4  # across their own range in half an episode, for outputs that cycle
_AT_LIMIT = 0.01  # of an input's half range
_FLAT_OUT = 0.9  # if one input stays on one limit for this share of the error, the plant can do no more
_LOOKS = 100  # at whether the target is safe
_EXCUSED = 0.5  # if less of the error than this falls where the target is safe, it is the way back
_HELD = 0.1  # of the episode: how long it must be safe to stay on the target
_NEWTON_STEPS = 8


def lingering(scenario: Scenario, states: Array, inputs: Array, errors: Array) -> str | None:
    """The warning, if any. `states` and `errors` have a row for each sample, and `inputs` one fewer."""
    sizes, half = np.linalg.norm(errors, axis=1), len(errors) // 2
    targets = scenario.model.reference_output.at_each(scenario.split(states)[1])
    counted, inputs = np.where(_in_transient(scenario, sizes, targets), 0, sizes), np.r_[inputs[:1], inputs]

    def level() -> float:
        return float(max(counted.mean(), counted[half:].mean()) / scenario.tolerance)

    if not level() > _LARGE_CYCLE:
        return None
    looks = np.unique(np.linspace(0, len(states) - 1, _LOOKS).astype(int))
    safe = np.interp(np.arange(len(states)), looks, _target_is_safe(scenario, states[looks], inputs[looks]))
    if counted @ safe < _EXCUSED * counted.sum():
        return None
    counted *= safe
    outputs, last = errors + targets, 3 * len(errors) // 4
    swinging = _travel(outputs[half:]) > max(_SWINGS * _extent(outputs[half:]), 2 * _travel(targets[half:]))
    if swinging and min(counted[half:].mean(), _extent(errors[half:])) > _LARGE_CYCLE * scenario.tolerance:
        return advice.CYCLES
    if not level() > _LARGE:
        return None
    if _extent(outputs[last:]) < min(_STILL * counted[last:].mean(), _SLOWED * _travel(outputs) / 4):
        return advice.STALLS
    near = _AT_LIMIT * scenario.scales.input
    at_limits = np.hstack([inputs <= scenario.u_min + near, inputs >= scenario.u_max - near])
    return None if (counted @ at_limits).max() > _FLAT_OUT * counted.sum() else advice.STAYS_OFF


def _extent(path: Array) -> float:
    return float(np.linalg.norm(np.ptp(path, axis=0)))


def _travel(path: Array) -> float:
    return float(np.linalg.norm(np.diff(path, axis=0), axis=1).sum())


def _in_transient(scenario: Scenario, sizes: Array, targets: Array) -> Array:
    """The samples at which the error that the start or a jump of the target left is still being closed."""
    moves = np.linalg.norm(np.diff(targets, axis=0), axis=1)
    jumps = 1 + np.flatnonzero(moves > _JUMP * np.linalg.norm(scenario.scales.output))
    found = []
    for part in np.split(sizes, jumps):
        least = np.minimum.accumulate(part)
        # It may first grow, as that of a vehicle that starts in the wrong direction does.
        if part[0] > _LARGE * scenario.tolerance:
            least[: np.append(part < part[0], True).argmax()] = np.inf
        on_its_way = part[-1] < _CLOSING * part[len(part) // 2] or part.min() < _LARGE * scenario.tolerance
        found.append((part <= _RECORD * least) & on_its_way)
    return np.concatenate(found)


def _target_is_safe(scenario: Scenario, states: Array, inputs: Array) -> Array:
    """1 where the nearest state with no error keeps the constraints. Elsewhere safety is the error's cause.

    States that no output depends on run on for a while: a car at its target speed uses up the gap ahead.
    """
    if not scenario.constraint_names:
        return np.ones(len(states))
    model, size, (x, v) = scenario.model, scenario.scales.state, scenario.split(states)
    slope, unseen = scenario.derived("what the error depends on", _dependence)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            C = np.nan_to_num(slope.at_each(x, v), posinf=0, neginf=0).reshape(len(x), scenario.ny, -1) * size
            step = np.linalg.pinv(C) @ np.nan_to_num(model.error.at_each(x, v))[:, :, None]
            x = x - size * step[:, :, 0] / np.maximum(np.abs(step).max(axis=1), 1)
        reached = np.linalg.norm(model.error.at_each(x, v), axis=1) < scenario.tolerance
        later = np.where(unseen, x + _HELD * scenario.duration * model.dynamics.at_each(x, inputs, v), x)
        margins = np.hstack([model.margins.at_each(x, v), model.margins.at_each(later, v)])
        return 1.0 * (~reached | (margins > 0).all(axis=1))


def _dependence(scenario: Scenario) -> tuple[Equation, Array]:
    """The error's slope in the state, row by row, and which states never affect it."""
    x, u, v = (ca.SX.sym("symbol", size) for size in (scenario.nx, scenario.nu, scenario.nv))
    error, rate = scenario.model.error(x, v), scenario.model.dynamics(x, u, v)
    seen = np.array(ca.which_depends(error, x, 1, False))
    for _ in range(scenario.nx if seen.any() else 0):
        seen |= ca.which_depends(rate[np.flatnonzero(seen).tolist()], x, 1, False)
    return equation("slope", ca.vec(slopes.jacobian(error, x).T), x=x, v=v), ~seen
