"""What `speed` measures. Timings are medians, in seconds."""

from __future__ import annotations

import itertools
import os
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import gymnasium
import numpy as np

import benchmark
import controllers
import envs
from benchmark._speed import acados_peer, memory
from controllers import Controller
from controllers.nmpc import NMPC
from controllers.nmpc.controller import design
from controllers.plant.analysis import Plant
from controllers.registry import ALL
from controllers.rollout import Played, Rollout
from controllers.ssdre import SSDRE
from envs import Scenario
from envs.scenarios import in_force
from envs.utils.types import Array
from envs.vector import TrackingVectorEnv

VECTOR_SIZE = 256
_RICCATI_SAMPLES = 100
_ROUNDS = 15
_REPEATS = 3  # of an episode at one horizon
_SUITE = "starts"
_SAMPLE = 50  # episodes that are timed bare, before the run and again after it


def median_call(function: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> float:
    seconds = []
    for arguments in calls:
        began = time.perf_counter()
        function(*arguments)
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))


def in_turns(*timings: Callable[[], float], rounds: int | None = None) -> list[float]:
    """Each timing's median over rounds that take them all, so that a machine's slow spell hits all alike."""
    return np.median([[timing() for timing in timings] for _ in range(rounds or _ROUNDS)], axis=0).tolist()


def median_step(played: Played) -> float:
    return float(np.median(played.step_seconds))


def step_timing(scenario: Scenario, controller: Controller) -> Callable[[], float]:
    return lambda: median_step(Rollout(scenario).run(controller))


def riccati_problems(
    controller: SSDRE, played: Played, count: int = _RICCATI_SAMPLES
) -> list[tuple[Array, ...]]:
    """The method's whole equation in [x; z; v], as (A, B, Q, R), at states along an episode."""
    design, nv = controller.design, controller.scenario.nv
    part = design.problem(with_barriers=True)
    n, nu = part.B.shape
    cross = part.Q_cross[:, :nv]
    A = ca.blockcat(part.A, part.C[:, :nv], ca.SX(nv, n), part.A_w[:nv, :nv])
    Q = ca.blockcat(part.Q, cross, cross.T, design.H_d.T @ design.Q @ design.H_d)
    matrices = ca.Function(
        "care", [design.plant.obs], [A, ca.vertcat(part.B, ca.SX(nv, nu)), (Q + Q.T) / 2, part.R]
    )
    states = played.states[:: max(1, len(played.states) // count)]
    return [tuple(matrix.full() for matrix in matrices(obs)) for obs in states]


def _stepper(env: Any, actions: Any, vector: bool) -> Callable[[], float]:
    """Gives the mean time per step over the actions, resets included."""
    env.reset(seed=0)

    def one_round() -> float:
        began = time.perf_counter()
        for action in actions:
            outcome = env.step(action)
            if not vector and (outcome[2] or outcome[3]):
                env.reset()
        return (time.perf_counter() - began) / len(actions)

    return one_round


def env_steps(scenario: Scenario, inputs: Array, *, vector: bool) -> list[float]:
    """The time of our step under a controller's recorded inputs, and of Pendulum-v1's, taken in turns."""
    rng, length = np.random.default_rng(0), 20 if vector else 1000
    if vector:
        ours: Any = TrackingVectorEnv(scenario, VECTOR_SIZE)
        theirs: Any = gymnasium.make_vec("Pendulum-v1", VECTOR_SIZE, vectorization_mode="sync")
        inputs = np.broadcast_to(inputs[:, None], (len(inputs), *ours.action_space.shape))
    else:
        ours, theirs = envs.make(scenario), gymnasium.make("Pendulum-v1")
    torques = rng.uniform(-2, 2, (length, *theirs.action_space.shape)).astype(np.float32)
    return in_turns(_stepper(ours, inputs, vector), _stepper(theirs, torques, vector))


def episode_timing(scenario: Scenario) -> Callable[[], float]:
    controller = SSDRE(scenario.as_told())
    return lambda: median_call(lambda: Rollout(scenario).run(controller), [()])


def peak_megabytes(scenarios: Sequence[Scenario]) -> float:
    """The largest process of a run of every built-in controller. Call it before loading anything large."""
    benchmark.run(scenarios, ALL, progress=False)
    return memory.peak_megabytes(children=True)


def swarm(count: int) -> Scenario:
    """Planar robots that close up from a wide circle onto a turning one, with a barrier for each pair."""
    angles = 2 * np.pi * np.arange(count) / count
    turn = np.array([[0.0, 0.5], [-0.5, 0.0]])

    def apart(i: int, j: int) -> Callable[[Any], Any]:
        return lambda x: ca.sumsqr(x[2 * i : 2 * i + 2] - x[2 * j : 2 * j + 2]) - 0.1**2

    def circle(radius: float, phase: float) -> Array:
        return radius * np.column_stack([np.cos(angles + phase), np.sin(angles + phase)]).ravel()

    return Scenario(
        name=f"{count} robots",
        dynamics=lambda x, u: u,
        output=lambda x: x,
        reference_dynamics=lambda v: ca.sparsify(ca.DM(np.kron(np.eye(count), turn))) @ v,
        reference_output=lambda v: v,
        constraints={f"{i}-{j}": apart(i, j) for i, j in itertools.combinations(range(count), 2)},
        x0=circle(4.0, 0.5),
        v0=circle(2.0, 0.0),
        u_min=[-6] * 2 * count,
        u_max=[6] * 2 * count,
        duration=1.0,
    )


@dataclass(frozen=True)
class Timed:
    played: Played
    seconds: Array  # of each step after the first

    @property
    def median(self) -> float:
        return float(np.median(self.seconds))

    @property
    def worst(self) -> float:
        return float(self.seconds.max())


def _timed(repeats: Sequence[Played]) -> Timed:
    """Each step's least time over identical episodes, so that the worst step is the solver's own."""
    steps = min(len(played.step_seconds) for played in repeats)
    least = np.min([played.step_seconds[:steps] for played in repeats], axis=0)
    return Timed(repeats[0], least[1:] if steps > 1 else least)


def at_horizon(scenario: Scenario, horizon: int) -> tuple[Timed, Timed | None]:
    """`nmpc[horizon=…]`, and acados on the same problem if it is installed and can state it."""
    solvers: list[Controller] = [NMPC(scenario.as_told(), horizon=horizon)]
    if acados_peer.installed() and not scenario.rate_limited:
        solvers.append(acados_peer.Acados(design(Plant(scenario.as_told()), {"horizon": horizon})[0]))
    rounds = [[Rollout(scenario).run(controller) for controller in solvers] for _ in range(_REPEATS)]
    ours, *peer = map(_timed, zip(*rounds, strict=True))
    return ours, peer[0] if peer else None


def episodes_share(scenario: str = "mechanical", controller: str = "ssdre", episodes: int = 1000) -> float:
    """The share of a run with one job that its episodes take. The rest is the harness's.

    The run is all of `benchmark.run`: the processor time of this process and of its worker, from the
    worker's start to the last row on the disk. Windows does not report a child's, so there it is the time on
    the clock. The run's first episodes are timed alone, in this process.
    """
    run = benchmark.run  # imported before the clock starts
    sample = min(_SAMPLE, episodes)
    before = _bare_seconds(scenario, controller, sample)
    began, began_on_the_clock = os.times(), time.perf_counter()
    rows = run(scenario, controller, _SUITE, episodes=episodes, jobs=1, progress=False)
    own_user, own_system, *workers = (now - then for now, then in zip(os.times()[:4], began[:4], strict=True))
    whole = own_user + own_system + sum(workers) if any(workers) else time.perf_counter() - began_on_the_clock
    if (rows.status != "ok").any():
        raise ValueError(f"{controller} did not finish every episode of {scenario}")
    return (before + _bare_seconds(scenario, controller, sample)) / (2 * sample) * episodes / whole


def _bare_seconds(name: str, text: str, episodes: int) -> float:
    scenario = in_force(name, _SUITE)
    controller, began = controllers.make(text, scenario.as_told()), time.process_time()
    for episode in range(episodes):
        Rollout(scenario, episode=episode).run(controller)
    return time.process_time() - began
