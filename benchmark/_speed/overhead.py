"""How much of a long run goes into control, and how much into the harness around it."""

from __future__ import annotations

import os
import time

import benchmark
import controllers
from envs.env import TrackingEnv

_SUITE = "starts"
_SAMPLE = 50  # episodes that are timed bare, before the run and again after it


def control_share(scenario: str = "mechanical", controller: str = "ssdre", episodes: int = 1000) -> float:
    """The share of a run with one job that `act` and `env.step` take.

    The run is all of `benchmark.run`: the processor time of this process and of its worker, from the
    worker's start to the last row on the disk. Windows does not report a child's, so there it is the time on
    the clock. `act` and `env.step` are timed in a loop that does nothing else, on the run's first episodes.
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


def _bare_seconds(scenario: str, text: str, episodes: int) -> float:
    env = TrackingEnv(scenario, _SUITE)
    controller = controllers.make(text, env.scenario)
    act, step, seconds = controller.act, env.step, 0.0
    for episode in range(episodes):
        obs, _ = env.reset(seed=0, options={"episode": episode})
        controller.reset(seed=0)
        began = time.process_time()
        for _ in range(env.scenario.steps):
            obs = step(act(obs))[0]
        seconds += time.process_time() - began
    return seconds
