"""Feedbacks that may carry the plant on safely. None is trusted before it has been simulated."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize

from controllers.plant.analysis import Plant
from controllers.plant.linearising import linearising_input, repeated_pole
from envs.definition.probe import Mask
from envs.utils.types import Array, Expression

MIN_PERIODS, MAX_PERIODS = 100, 2000
SPREADS = (1, 3, 9)  # of the generic points about the start: a gentle manoeuvre, and harder ones
_DISCOUNT = 1 - 1e-4  # every equilibrium is as good as another, which leaves poles on the unit circle
_TIME_CONSTANTS = 10
_BRISK = 1.5  # radians per response time
_GENTLER = 3
_DAMPING = 0.3  # keeps the response finite at an undamped resonance
_UNMOVED = 1e-6  # of a state's size
_PARALLEL = 1e-9
_HOLDS = (1, 3, 8)  # periods between a late controller's inputs, for each of which a regulator has a gain
_PULL = 1e-3  # towards the start, against a drift of a state's size in MIN_PERIODS
_DEADBEAT_REACTION = 4  # of its time constants


class Policy(NamedTuple):
    name: str
    feedback: Callable[[Any], Expression]  # of the periods for which each input holds
    reaction: int = MAX_PERIODS
    #: Slow enough to stay off the input limits, so that a plan can steer the plant by adding to it.
    steerable: bool = False


def resources(plant: Plant) -> list[int]:
    """The limits that run down whatever the input, as fuel does."""
    scenario, limits = plant.scenario, plant.limits(plant.x)
    if not limits.numel():
        return []
    rate = ca.jtimes(limits, plant.x, plant.rate)
    # A margin that falls with a speed, and not with the input itself, might be made to rise later.
    falls = _depends(rate, plant.u).any(axis=1) | ~_depends(rate, plant.x).any(axis=1)
    falls &= ~_depends(limits, plant.v).any(axis=1)
    for u, spread in itertools.product((plant.u, scenario.u_min, scenario.u_max), SPREADS):
        x = scenario.x0 + spread * (plant.x - scenario.x0)
        falls &= (plant.sample(ca.substitute(rate, ca.vertcat(plant.x, plant.u), ca.vertcat(x, u))) < 0).all(
            axis=0
        )
    return np.flatnonzero(falls).tolist()


def settle(plant: Plant, spent: list[int]) -> Mask:
    """Make `plant.equilibria.rest` a safe point to carry on from. Returns the states that keep moving there.

    Failing a safe equilibrium, the resources `spent` run down. Failing that, so does all that feeds nothing.
    """
    running = _depends(plant.limits(plant.x), plant.x)[spent].any(axis=0)
    if _is_safe(plant, plant.equilibria.rest[0]):
        return np.zeros_like(running)
    cruising = running | ~_depends(plant.rate, plant.x).any(axis=0)
    for moving in (running, cruising)[not spent :]:
        if _is_safe(plant, (point := _steady(plant, moving))[0]):
            plant.equilibria.rest = point
            return moving
    return np.zeros_like(running)


def _is_safe(plant: Plant, x: Array) -> bool:
    return bool((plant.evaluate(plant.limits(plant.x), x) > 0).all())


def _steady(plant: Plant, moving: Mask) -> tuple[Array, Array]:
    """The `(x, u)` nearest to the start at which the other states stand still."""
    scenario, nx = plant.scenario, plant.scenario.nx
    start = np.concatenate([scenario.x0, plant.middle_input])
    units = np.concatenate([plant.scales.state * ~moving, plant.scales.input])

    def residual(step: Array) -> Array:
        rate = plant.model.dynamics(*np.split(start + units * step, [nx]), scenario.v0) / plant.scales.state
        return np.concatenate([rate[~moving] * MIN_PERIODS * scenario.dt, _PULL * step])

    bound = np.concatenate([np.full(nx, np.inf), np.ones(scenario.nu)])
    x, u = np.split(
        start + units * optimize.least_squares(residual, 0 * units, bounds=(-bound, bound)).x, [nx]
    )
    return x, u


def candidates(plant: Plant, moving: Mask) -> Iterator[Policy]:
    """The firmest come first."""
    # Time stands still, or a backup would have to chase an output that holds it.
    yield from _stop(plant, "stop the outputs where they are", plant.model.output(plant.x, plant.scenario.v0))
    if 0 < (limits := _distinct_limits(plant)).numel() <= plant.scenario.nu:
        yield from _stop(plant, "hold the margins as they are", limits)
    response = plant.timing.response_time
    # A state that changes the linearisation, as a heading does, may have to stay near its first value.
    every, bent = (
        np.ones_like(moving),
        _depends(ca.vec(ca.jacobian(plant.rate, plant.x)), plant.x).any(axis=0),
    )
    goals = {"keep any steady motion" if moving.any() else "settle at any equilibrium": ~every}
    if not moving.any():
        goals |= {"settle at an equilibrium like the first": bent} if 0 < bent.sum() < len(bent) else {}
        goals |= {"return to the first equilibrium": every}
    for manner, time in (("briskly", response), ("gently", max(_GENTLER * response, plant.stopping.longest))):
        for goal, pinned in goals.items():
            with contextlib.suppress(ValueError):  # the linearised plant cannot be stabilised
                feedback = _regulator(plant, _BRISK / time, pinned, moving)
                yield Policy(f"{goal}, {manner}", feedback, steerable=True)
    yield Policy(
        "apply the input of the first equilibrium", lambda _: plant.equilibria.rest[1], steerable=True
    )


def _stop(plant: Plant, name: str, values: Expression) -> Iterator[Policy]:
    """As hard a stop of `values` as the period allows, whatever the other states then do."""
    # Under a random delay, a stop within one period would overshoot.
    periods, orders = 1 + plant.scenario.uncertainty.jitter, set()

    def weights(held: Any, order: int) -> list[Any]:
        dt = plant.scenario.dt * periods * held
        orders.add(order)
        rate = 1 / dt if order <= 2 else ca.fmin(0.3 / dt, 3 / plant.timing.response_time)
        return [0.0, *repeated_pole(rate, order - 1)]

    def law(held: Any) -> Expression:
        return linearising_input(plant, values, functools.partial(weights, held), partial=True)

    u = law(1)
    # A Segway can hold its place too, but only by falling over.
    if u is not None and _poles(plant, u).real.max() * plant.scenario.duration <= 1:
        yield Policy(name, law, _DEADBEAT_REACTION * periods if max(orders) <= 2 else MAX_PERIODS)


def _poles(plant: Plant, feedback: Expression) -> NDArray[Any]:
    slopes = ca.jacobian(plant.model.dynamics(plant.x, ca.SX(feedback), plant.v), plant.x)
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


def _regulator(plant: Plant, pace: float, pinned: Mask, moving: Mask) -> Callable[[Any], Expression]:
    """Discrete LQR on the distance of (x, u) from the linear equilibria that move nothing `pinned`."""
    nx, nu = plant.scenario.nx, plant.scenario.nu
    states, inputs = _manoeuvre(plant, pace)
    rates = np.hstack(plant.equilibria.linearisation[:2]) * np.concatenate([states, inputs]) / states[:, None]
    rates[moving] = 0.0
    # Each row on its own scale, or a stiff one would hide the others.
    balanced = rates / np.maximum(np.abs(rates).max(axis=1, keepdims=True), pace)
    equilibria = linalg.null_space(np.vstack([balanced, np.eye(nx, nx + nu)[pinned]]), rcond=1e-7)
    cost = (1 + 1e-12) * np.eye(nx + nu) - equilibria @ equilibria.T
    Q, R, cross = cost[:nx, :nx], cost[nx:, nx:], cost[:nx, nx:]
    x, u = plant.equilibria.rest
    laws: list[tuple[int, Expression]] = []
    for periods in _HOLDS:
        try:
            sampled = linalg.expm(np.vstack([rates, np.zeros((nu, nx + nu))]) * plant.scenario.dt * periods)
            A, B = _DISCOUNT * sampled[:nx, :nx], _DISCOUNT * sampled[:nx, nx:]
            P = linalg.solve_discrete_are(A, B, Q, R, s=cross)
        except ValueError:
            if laws:  # the plant allows no such hold
                break
            raise
        gain = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + cross.T)
        laws.append((periods, u - ca.DM(gain * inputs[:, None] / states) @ (plant.x - x)))
    return lambda held: functools.reduce(
        lambda longer, law: ca.if_else(held <= law[0], law[1], longer), laws[-2::-1], laws[-1][1]
    )


def closed_loop(plant: Plant, policy: Policy) -> tuple[Array, Array]:
    """Linearised at rest: one period under the policy, and the scaled input's slopes in the state."""
    (A, B, _), (nx, nu) = plant.equilibria.linearisation, (plant.scenario.nx, plant.scenario.nu)
    K = plant.evaluate(ca.jacobian(ca.SX(policy.feedback(1)), plant.x), plant.equilibria.rest[0])
    sampled = linalg.expm(np.block([[A, B], [np.zeros((nu, nx + nu))]]) * plant.scenario.dt)
    return sampled[:nx, :nx] + sampled[:nx, nx:] @ K, K / plant.scales.input[:, None]


def longest_stop(plant: Plant, policy: Policy) -> int:
    """How many periods the policy may take to reach rest."""
    decay = -_poles(plant, policy.feedback(1)).real * plant.scenario.dt
    settling = _TIME_CONSTANTS / decay[decay > _TIME_CONSTANTS / MAX_PERIODS]
    usual = 20 * plant.timing.response_time / plant.scenario.dt
    return int(np.clip(settling.max(initial=usual), MIN_PERIODS, MAX_PERIODS))


def states_that_matter(plant: Plant, policies: list[Policy]) -> list[int]:
    """The states on which some constraint depends, now or later. Only these have to come to rest."""
    inputs = [ca.SX(policy.feedback(1)) for policy in policies]
    links = np.any([_depends(plant.model.dynamics(plant.x, u, plant.v), plant.x) for u in inputs], axis=0)
    # One that feeds nothing, such as a rotor's angle, gets only rounding for a gain.
    links &= _depends(plant.rate, plant.x).any(axis=0) | (len(policies) == 1)
    matter = _depends(plant.limits(plant.x), plant.x).any(axis=0)
    for u in inputs if plant.input_limit_names else ():
        matter |= _depends(plant.input_limits(plant.x, u, plant.v), plant.x).any(axis=0)
    for _ in range(len(links)):
        matter |= links[matter].any(axis=0)
    return np.flatnonzero(matter).tolist()


def _depends(values: Expression, symbols: Expression) -> Any:
    """A mask, by value and symbol."""
    return np.array(ca.DM(ca.jacobian_sparsity(values, symbols), 1)) != 0
