"""One episode in this process: the loop that every command scores a controller with."""

from __future__ import annotations

import numbers
import time
from dataclasses import dataclass

import numpy as np

from controllers import Controller
from envs import Scenario, suites
from envs.env import TrackingEnv
from envs.simulation.simulator import Metrics
from envs.utils import checks
from envs.utils.types import Array


class BadAction(ValueError):
    """`act` returned something that is not an input."""


@dataclass(frozen=True)
class Played:
    """What happened, measured on the true trajectory. A diverged episode has fewer steps."""

    metrics: Metrics
    states: Array  # the true [x, v] at each sample: steps + 1 rows
    inputs: Array  # the commands after clipping: one row per step
    step_seconds: Array  # the time that each `act` took
    solver_failures: int


def controller_seed(seed: int, episode: int, purpose: str = "evaluation") -> int:
    """The seed for `Controller.reset`. It tells nothing about the environment's draws."""
    key = (len(suites.PURPOSES) + suites.PURPOSES.index(purpose), episode)
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1)[0])


def play(
    scenario: Scenario,
    controller: Controller,
    *,
    seed: int = 0,
    episode: int = 0,
    purpose: str = "evaluation",
) -> Played:
    """Reset `controller` and run it through one numbered episode. Its exceptions pass through."""
    env = TrackingEnv(scenario)
    obs, _ = env.reset(seed=seed, options={"episode": episode, "purpose": purpose})
    scenario = env.scenario
    if hasattr(controller, "reset"):
        controller.reset(seed=controller_seed(seed, episode, purpose))
    # A user's own `reset` may leave the counter as it was.
    failures_before = count(controller, "solver_failures")

    states = np.empty((scenario.steps + 1, scenario.nx + scenario.nv))
    inputs = np.empty((scenario.steps, scenario.nu))
    seconds = np.empty(scenario.steps)
    states[0] = env.state
    act, clock = controller.act, time.perf_counter
    steps, ended = 0, False
    while not ended:
        began = clock()
        action = act(obs)
        seconds[steps] = clock() - began
        try:
            obs, _, terminated, truncated, _ = env.step(action)
        except ValueError as error:
            raise BadAction(f"act gave a bad input at t = {steps * scenario.dt:g} s: {error}") from None
        inputs[steps] = _as_commanded(action)
        steps += 1
        states[steps] = env.state
        ended = terminated or truncated
    return Played(
        metrics=env.metrics(),
        states=states[: steps + 1],
        inputs=inputs[:steps].clip(scenario.u_min, scenario.u_max),
        step_seconds=seconds[:steps],
        solver_failures=max(0, count(controller, "solver_failures") - failures_before),
    )


def count(controller: object, name: str) -> int:
    """A counter that a controller keeps; zero if it has none."""
    value = getattr(controller, name, 0)
    if not isinstance(value, numbers.Integral | np.bool_) or not 0 <= int(value) < 2**53:
        raise ValueError(f"the controller's {name} must be a count, not {value!r:.80}")
    return int(value)


def _as_commanded(action: Array) -> Array:
    return action if type(action) is np.ndarray else checks.array("the action", action)
