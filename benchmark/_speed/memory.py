"""The memory that each method takes on a large plant."""

from __future__ import annotations

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import casadi as ca
import numpy as np
from threadpoolctl import threadpool_limits

import controllers
from controllers.rollout import Rollout
from envs import Scenario

METHODS = ("ssdre", "sdre", "nmpc", "cbf-qp", "sdre+shield")
_MASSES_AN_INPUT = 10
_WALLED = 0.6  # of the masses


def chain(masses: int) -> Scenario:
    """Masses between hardening springs. Every tenth is pushed, its neighbour tracks, and most face a wall."""
    pushed = list(range(0, masses - 1, _MASSES_AN_INPUT))

    def dynamics(x: Any, u: Any) -> Any:
        position, speed = x[:masses], x[masses:]
        stretch = ca.vertcat(position, 0) - ca.vertcat(0, position)
        tension = stretch + 0.1 * stretch**3
        acceleration = tension[1:] - tension[:-1] - 0.05 * speed
        acceleration[pushed] += u
        return ca.vertcat(speed, acceleration)

    return Scenario(
        name="chain",
        dynamics=dynamics,
        output=lambda x: [x[i + 1] for i in pushed],
        reference=[0.8] * len(pushed),
        constraints={"wall": lambda x: 1 - x[: round(_WALLED * masses)]},
        x0=np.zeros(2 * masses),
        u_min=[-1] * len(pushed),
        u_max=[1] * len(pushed),
        duration=20.0,
        dt=0.1,
    )


def peak_megabytes(*, children: bool = False) -> float:
    import resource

    who = [resource.RUSAGE_SELF, *[resource.RUSAGE_CHILDREN] * children]
    peak = max(resource.getrusage(one).ru_maxrss for one in who)
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def _episode(text: str, masses: int) -> tuple[float, float]:
    scenario = chain(masses)
    with threadpool_limits(1):
        played = Rollout(scenario).run(controllers.make(text, scenario.as_told()))
    return peak_megabytes(), float(np.median(played.step_seconds))


def on_the_chain(text: str, masses: int) -> tuple[float, float]:
    """The peak megabytes and the median step of a new process. It inherits this one's peak as a floor."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_episode, text, masses).result()
