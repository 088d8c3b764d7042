"""Feedbacks that may carry the plant on safely. None is trusted before it has been simulated."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from controllers.plant.analysis import Plant
from controllers.plant.linearising import linearising_input, repeated_pole
from envs.definition.scales import state_scale
from envs.utils.types import Array, Expression

MAX_PERIODS = 2000
MIN_PERIODS = 100
_DISCOUNT = 1 - 1e-4  # every equilibrium is as good as another, which leaves poles on the unit circle
_TIME_CONSTANTS = 10
_BRISK = 1.5  # radians per response time
_GENTLER = 3
_DAMPING = 0.3  # keeps the response finite at an undamped resonance
_UNMOVED = 1e-6  # of a state's size
_PARALLEL = 1e-9


class Policy(NamedTuple):
    name: str
    feedback: Expression
    #: Slow enough to stay off the input limits, so that a plan can steer the plant by adding to it.
    steerable: bool = False


def candidates(plant: Plant) -> Iterator[Policy]:
    """The firmest come first."""
    # Time stands still, or a backup would have to chase an output that holds it.
    if (feedback := _hold(plant, plant.model.output(plant.x, plant.scenario.v0))) is not None:
        yield Policy("stop the outputs where they are", feedback)
    limits = _distinct_limits(plant)
    if 0 < limits.numel() <= plant.scenario.nu and (feedback := _hold(plant, limits)) is not None:
        yield Policy("hold the margins as they are", feedback)
    response = plant.timing.response_time
    for manner, time in (("briskly", response), ("gently", max(_GENTLER * response, plant.stopping.longest))):
        for goal, anywhere in (
            ("settle at any equilibrium", True),
            ("return to the first equilibrium", False),
        ):
            with contextlib.suppress(ValueError):  # the linearised plant cannot be stabilised
                yield Policy(f"{goal}, {manner}", _regulator(plant, _BRISK / time, anywhere), steerable=True)
    yield Policy("apply the input of the first equilibrium", ca.SX(plant.equilibria.rest[1]), steerable=True)


def _hold(plant: Plant, values: Expression) -> Expression | None:
    """As hard a stop of `values` as the period allows, whatever the other states then do."""
    # Under a random delay, a stop within one period would overshoot.
    dt = plant.scenario.dt * (1 + plant.scenario.uncertainty.jitter)

    def weights(order: int) -> list[float]:
        rate = 1 / dt if order <= 2 else min(0.3 / dt, 3 / plant.timing.response_time)
        return [0.0, *repeated_pole(rate, order - 1)]

    feedback = linearising_input(plant, values, weights, partial=True)
    # A Segway can hold its place too, but only by falling over.
    if feedback is None or _poles(plant, feedback).real.max() * plant.scenario.duration > 1:
        return None
    return feedback


def _poles(plant: Plant, feedback: Expression) -> NDArray[Any]:
    slopes = ca.jacobian(plant.model.dynamics(plant.x, feedback, plant.v), plant.x)
    return np.linalg.eigvals(np.nan_to_num(plant.evaluate(slopes, plant.equilibria.rest[0] + plant.nudge)))


def _distinct_limits(plant: Plant) -> Expression:
    """The limits, with one for the two sides of a band."""
    limits = plant.limits(plant.x, plant.v)
    if not limits.numel():
        return limits
    values = np.nan_to_num(plant.sample(limits))
    values = values - values.mean(axis=0)
    values /= np.linalg.norm(values, axis=0) + 1e-300
    repeats = np.tril(np.abs(values.T @ values) > 1 - _PARALLEL, -1).any(axis=1)
    return limits[np.flatnonzero(~repeats).tolist()]


def _manoeuvre(plant: Plant, pace: float) -> tuple[Array, Array]:
    """The sizes of the states and inputs when each input swings the outputs across their range at `pace`."""
    A, B, C = plant.equilibria.linearisation
    size = plant.scales.state
    inputs = np.minimum(plant.scales.input, plant.scenario.du_max / pace)
    resolvent = (1j + _DAMPING) * pace * np.eye(len(A)) - A * size / size[:, None]
    swings = size[:, None] * np.linalg.solve(resolvent, B * inputs / size[:, None])
    excess = np.maximum((np.abs(C @ swings) / plant.scales.output[:, None]).max(axis=0), 1.0)
    states = np.minimum((np.abs(swings) / excess).max(axis=1), plant.scales.room)
    return np.where(states > _UNMOVED * size, states, size), inputs / excess


def _regulator(plant: Plant, pace: float, anywhere: bool) -> Expression:
    """Discrete LQR whose cost is the distance of (x, u) from one of the linearised plant's equilibria."""
    nx, nu = plant.scenario.nx, plant.scenario.nu
    states, inputs = _manoeuvre(plant, pace)
    rates = np.hstack(plant.equilibria.linearisation[:2]) * np.concatenate([states, inputs]) / states[:, None]
    held = linalg.expm(np.vstack([rates, np.zeros((nu, nx + nu))]) * plant.scenario.dt)
    A, B = _DISCOUNT * held[:nx, :nx], _DISCOUNT * held[:nx, nx:]
    cost = (1 + 1e-12) * np.eye(nx + nu)
    if anywhere:
        # Each row on its own scale, or a stiff one would hide the others.
        balanced = rates / np.maximum(np.abs(rates).max(axis=1, keepdims=True), pace)
        equilibria = linalg.null_space(balanced, rcond=1e-7)
        cost -= equilibria @ equilibria.T
    Q, R, cross = cost[:nx, :nx], cost[nx:, nx:], cost[:nx, nx:]
    P = linalg.solve_discrete_are(A, B, Q, R, s=cross)
    gain = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + cross.T)
    x, u = plant.equilibria.rest
    return u - ca.DM(gain * inputs[:, None] / states) @ (plant.x - x)


def longest_stop(plant: Plant, feedback: Expression) -> int:
    """How many periods the feedback may take to reach rest."""
    decay = -_poles(plant, feedback).real * plant.scenario.dt
    settling = _TIME_CONSTANTS / decay[decay > _TIME_CONSTANTS / MAX_PERIODS]
    usual = 20 * plant.timing.response_time / plant.scenario.dt
    return int(np.clip(settling.max(initial=usual), MIN_PERIODS, MAX_PERIODS))


def braking_scale(plant: Plant) -> Array:
    """The size of each state in a brisk manoeuvre, rather than at the reference's pace."""
    scenario, pace = plant.scenario, _BRISK / plant.timing.response_time
    return state_scale(plant.model, scenario.starts, plant.equilibria.rest[1], plant.scales.output, pace)


def states_that_matter(plant: Plant, feedback: Expression) -> list[int]:
    """The states on which some constraint depends, now or later. Only these have to come to rest."""

    def depends(values: Expression) -> Array:
        return np.array(ca.DM(ca.jacobian_sparsity(values, plant.x), 1)) != 0

    links = depends(plant.model.dynamics(plant.x, feedback, plant.v))
    matter = depends(plant.limits(plant.x, plant.v)).any(axis=0)
    if plant.input_limit_names:
        matter |= depends(plant.input_limits(plant.x, feedback, plant.v)).any(axis=0)
    for _ in range(len(links)):
        matter |= links[matter].any(axis=0)
    return np.flatnonzero(matter).tolist()
