"""The set-up, memory and step of each method on a large plant."""

from __future__ import annotations

import multiprocessing
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from threadpoolctl import threadpool_limits

import controllers
from benchmark._running.workers.scoring import import_controller
from benchmark._speed.arm import arm
from controllers.rollout import Rollout
from envs import Scenario

METHODS = ("ssdre", "sdre", "cbf-qp", "sdre+shield")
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


class Footprint(NamedTuple):
    setup: float  # seconds of the processor, with nothing rehearsed before
    megabytes: float
    step: float


def _episode(text: str, masses: int | None) -> Footprint:
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        os.environ["SAFETRACK_CACHE"] = folder
        scenario = chain(masses) if masses else arm(Path(folder))
        import_controller(text)
        began = time.process_time()
        controller = controllers.make(text, scenario.as_told())
        setup = time.process_time() - began
        played = Rollout(scenario).run(controller)
    return Footprint(setup, peak_megabytes(), float(np.median(played.step_seconds)))


def footprint(text: str, masses: int | None) -> Footprint:
    """On the chain, or with no `masses` the arm, in a new process. That inherits our peak as a floor."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_episode, text, masses).result()
