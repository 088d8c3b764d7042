"""How much of a long run goes into its episodes, and how much into the harness around them."""

from __future__ import annotations

import os
import time

import benchmark
import controllers
from benchmark.episode import Rollout
from envs.scenarios import in_force

_SUITE = "starts"
_SAMPLE = 50  # episodes that are timed bare, before the run and again after it


def episodes_share(scenario: str = "mechanical", controller: str = "ssdre", episodes: int = 1000) -> float:
    """The share of a run with one job that its episodes take.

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
