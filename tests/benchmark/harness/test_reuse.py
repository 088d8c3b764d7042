"""A worker derives a built-in controller once, and each episode still begins with one as good as new."""

import dataclasses
import time

import numpy as np
import pytest

from benchmark._running.planning import sources
from benchmark._running.workers import pool, scoring
from benchmark._running.workers.tasks import Task
from benchmark.episode import Rollout
from controllers import registry
from envs.scenarios import in_force

pytestmark = pytest.mark.slow

TIMINGS = {"setup_s", "reset_s", "compute_s", "step_us_p50", "step_us_p99", "deadline_misses"}


@pytest.fixture
def builds(monkeypatch):
    """The tasks for which a controller was built."""
    built, build = [], scoring.build
    monkeypatch.setattr(scoring, "_kept", {})
    monkeypatch.setattr(scoring, "build", lambda task: built.append(task) or build(task))
    return built


def task_of(scenario, text, suite):
    (problem,) = sources.scenario_sources(None, scenario, 1)
    (controller,) = sources.controller_sources(None, text, [], [], 1)
    return Task(problem, controller, suite, 0, 0)


def scores(task, episode):
    row = scoring.score(dataclasses.replace(task, episode=episode)).row
    assert row["status"] == "ok", row["message"]
    return {name: value for name, value in row.items() if name not in TIMINGS}


@pytest.mark.parametrize("text", registry.ALL)
def test_a_used_controller_gives_the_row_of_a_new_one(builds, text):
    task = task_of(in_force("mechanical").replace(duration=0.5), text, "delay")
    new = scores(task, 2)
    scores(task, 1)
    assert scores(task, 2) == new

    ((controller, _),) = scoring._kept.values()
    for obs in np.random.default_rng(0).normal(size=(10, 6)) * np.logspace(0, 4, 10)[:, None]:
        controller.act(obs)  # as in an episode that diverges
    assert scores(task, 2) == new
    assert len(builds) == 1


def test_another_suite_or_an_exception_gets_a_new_controller(builds, line):
    task = task_of(line, "sdre", "starts")
    scoring.prepare(task)
    expected = scores(task, 0)
    scoring._kept[task.setup][0].act = lambda obs: 1 / 0
    assert scoring.score(task).row["status"] == "error" and len(builds) == 1
    assert scores(task, 0) == expected and len(builds) == 2
    assert scores(dataclasses.replace(task, suite="slow"), 0) != expected and len(builds) == 3


def test_our_own_setup_is_outside_the_episodes_timeout(line):
    class Worker:
        loaded, prepared = {"sdre"}, None

        def reserve(self, owner):
            pass

        def call(self, timeout, function, task):
            allowed.append((function, timeout))

    allowed, worker, task = [], Worker(), task_of(line, "sdre", "starts")
    for episode in range(3):
        pool.make_ready(worker, dataclasses.replace(task, episode=episode), 0.5)
    assert allowed == [(scoring.prepare, 600)]


def test_the_wait_for_an_answer_that_comes_later_is_timed(line):
    class Later:
        def __array__(self, dtype=None, copy=None):
            time.sleep(0.001)
            return np.zeros(1)

    class Asynchronous:
        def act(self, obs):
            return Later()

    assert Rollout(line).run(Asynchronous()).step_seconds.min() >= 0.001
