"""The suite realtime. Times come from a clock that only the controllers move, so nothing here can flake."""

import gc
import itertools
import os
import random
import threading
import types

import gymnasium
import numpy as np
import pytest

import benchmark
import envs
from benchmark._running.job import outcomes_of
from benchmark.cli import main
from controllers import stopwatch
from controllers.rollout import BadAction, Rollout
from envs.suites import spelled
from leaderboard import results, trajectories
from leaderboard.format import advice, lateness

PERIOD = 0.1
SOURCE = """
import types
import envs
from controllers import stopwatch

cart = envs.Scenario(
    name="cart", dynamics=lambda x, u: [x[1], u[0]], output=lambda x: x[0], reference=[1.0],
    x0=[0.0, 0.0], u_min=[-5.0], u_max=[5.0], duration=4.0, dt=0.1,
)
now = [0.0]

class Slow:
    def __init__(self, scenario, periods=2.5):
        self.periods = periods
        stopwatch.time = types.SimpleNamespace(perf_counter=lambda: now[0], process_time=lambda: now[0])

    def act(self, obs):
        now[0] += 0.1 * self.periods
        return [1 - obs[0] - 1.5 * obs[1]]
"""
SLOW, FAST = "mine.py:Slow", "mine.py:Slow[periods=0.5]"


@pytest.fixture(scope="module")
def cart():
    names = {}
    exec(SOURCE, names)
    return names["cart"]


@pytest.fixture
def spend(monkeypatch):
    """Moves the clocks on, by periods on the wall, of which some are computing and some waiting to."""
    clocks = np.zeros(3)
    fake = types.SimpleNamespace(perf_counter=lambda: clocks[0], process_time=lambda: clocks[1])
    monkeypatch.setattr(stopwatch, "time", fake)
    monkeypatch.setattr(stopwatch, "_SCHEDULER_FILE", __file__)
    monkeypatch.setattr(stopwatch.Stopwatch, "_waited", lambda self: clocks[2])
    return lambda wall, computing=0, waiting=0: np.add(
        clocks, PERIOD * np.array([wall, computing, waiting]), out=clocks
    )


class Steady:
    """It has state and no reset, and writes each input into the same array."""

    def __init__(self, work=lambda calls: None):
        self.work, self.calls, self.heard, self.u = work, 0, [], np.zeros(1)

    def skipped(self, periods):
        self.heard.append((self.calls, periods))

    def act(self, obs):
        self.work(self.calls)
        self.calls += 1
        self.u[0] = 1 - obs[0] - 1.5 * obs[1]
        return self.u


def by_hand(cart, lates, suite="starts"):
    env = envs.make(cart, suite).unwrapped
    obs, held, commands = env.reset(seed=0, options={"episode": 0})[0], [0.0], []
    for late in lates:
        new = [1 - obs[0] - 1.5 * obs[1]]
        for command in [held] * late + [new]:
            obs, _, _, done, _ = env.step(command)
            commands.append(command)
            if done:
                return env.metrics().J_e, commands
        held = new
    raise AssertionError("the episode did not end")


@pytest.mark.parametrize(
    ("others", "suite", "periods", "late"),
    [
        ("starts", "realtime", 2.5, 2),
        ("starts", "realtime", 0.9, 0),
        ("starts", "realtime[slowdown=5,level=2]", 0.35, 3),
        ("noise+delay", "realtime+noise+delay", 1.5, 1),
        ("starts", "realtime[slowdown=1e6]", 0.0010005, 1000),
    ],
)
def test_scores_as_a_loop_by_hand(cart, spend, others, suite, periods, late):
    controller = Steady(lambda calls: spend(periods))
    played = Rollout(cart.under(suite)).run(controller)
    assert (played.metrics.J_e, played.inputs.tolist()) == by_hand(cart, itertools.repeat(late), others)
    assert played.lateness == (late,) * controller.calls
    assert len(played.step_seconds) == controller.calls
    assert controller.heard == [(call, late) for call in range(1, controller.calls) if late]


def test_given_lateness_replaces_the_clock(cart, spend):
    lates = np.random.default_rng(0).integers(0, 4, 40).tolist()
    played = Rollout(cart.under("realtime"), lateness=lates).run(Steady(lambda calls: spend(7)))
    assert (played.metrics.J_e, played.inputs.tolist()) == by_hand(cart, lates)


@pytest.mark.parametrize(
    ("computing", "waiting", "late"),
    [(0, 0, 3), (0.5, 3, 0), (1.5, 2, 1), (3.5, 3, 3)],
    ids=["sleeps", "others run", "others run for a part", "its own threads run"],
)
def test_only_the_controllers_time_counts(cart, spend, computing, waiting, late):
    episode = benchmark.play(cart, Steady(lambda calls: spend(3.5, computing, waiting)), "realtime")
    assert set(episode.frame.late.dropna()) == {late}
    assert (advice.BUSY in episode.warnings) == bool(waiting)


@pytest.mark.skipif(not os.path.exists("/proc/thread-self/schedstat"), reason="needs Linux's scheduler file")
def test_the_real_clock_charges_sleep(cart):
    controller = Steady(lambda calls: threading.Event().wait(0.02))
    assert min(Rollout(cart.under("realtime[slowdown=500]")).run(controller).lateness) >= 1


@pytest.mark.parametrize("copyable", [True, False])
def test_compiling_in_the_first_call_is_free_and_leaves_no_trace(cart, spend, copyable):
    drawn = []

    def work(calls):
        spend(0.1 if drawn else 50)
        drawn.append(random.random())

    controller = Steady(work)
    controller.lock = None if copyable else threading.Lock()
    random.seed(1)
    played = Rollout(cart.under("realtime")).run(controller)
    assert played.lateness == (0,) * 40
    assert controller.calls == 40
    undisturbed = random.Random(1)
    assert drawn[-1] == [undisturbed.random() for _ in range(40)][-1]


def test_the_collector_leaves_older_objects_alone_for_the_episode(cart):
    frozen = []
    Rollout(cart.under("realtime")).run(Steady(lambda calls: frozen.append(gc.get_freeze_count())))
    assert frozen[0] > 10_000 > gc.get_freeze_count()


def test_a_bad_input_is_refused_though_it_would_never_arrive(cart):
    with pytest.raises(BadAction, match="at t = 0 s"):
        Rollout(cart.under("realtime"), lateness=[99]).run(types.SimpleNamespace(act=lambda obs: [np.nan]))


def test_controllers_are_told_nothing_and_real_is_a_group(cart):
    assert cart.under("delay+realtime[slowdown=30]").as_told().suite == "delay"
    assert spelled(["real"]) == ["unmodelled", "realtime"]


@pytest.mark.parametrize(
    "call",
    [
        lambda **suite: envs.make("cruise", **suite),
        lambda **suite: gymnasium.make("SafeTrack/Cruise-v0", **suite),
        lambda **suite: gymnasium.make_vec("SafeTrack/Cruise-v0", 2, **suite),
        lambda **suite: benchmark.train("cruise", **suite),
        lambda **suite: benchmark.tune("cruise", "sdre", **suite),
        lambda **suite: benchmark.falsify("cruise", "sdre", **suite),
    ],
)
def test_what_cannot_time_refuses(call):
    with pytest.raises(ValueError, match="realtime is for `run` and `play`"):
        call(suite="noise+realtime")


def test_realtime_episodes_run_alone():
    batches = []
    runner = types.SimpleNamespace(outcomes=lambda tasks, timeout: batches.append(len(list(tasks))) or [])
    suites = ["noise", "delay", "realtime", "realtime", "noise+realtime", "starts"]
    list(outcomes_of(runner, (types.SimpleNamespace(suite=suite) for suite in suites), 1))
    assert batches == [2, 1, 1, 1, 1]


@pytest.mark.parametrize("steps", [1, 50, 40_000])
def test_a_cell_holds_the_lateness_and_shows_a_cut(steps):
    lates = tuple(np.random.default_rng(steps).integers(0, 3, steps).tolist())
    cell = lateness.to_cell(lates)
    assert len(cell) <= results.MAX_TEXT
    assert lateness.of_row({"lateness": cell.upper()}) == lates
    with pytest.raises(ValueError, match="lateness is damaged"):
        lateness.runs_in(cell[: len(cell) // 2])


@pytest.mark.slow
def test_rows_are_stored_replayed_and_verified(cart, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(stopwatch, "time", stopwatch.time)  # which the controller replaces
    (tmp_path / "mine.py").write_text(SOURCE)
    words = ["-s", "mine.py:cart", "-c", SLOW, "--suite", "realtime"]
    run = ["run", *words, "-c", FAST, "--suite", "starts", "--episodes", "1", "--jobs", "1", "--out", "out"]
    assert main(run) == 0
    table = capsys.readouterr().out
    assert "100%" in table
    assert "as if on time" not in table.partition("suite realtime")[2]
    rows = results.read_episodes("out")
    row = rows.set_index(["controller", "suite"], drop=False).loc
    slow, (J_e, commands) = row[SLOW, "realtime"], by_hand(cart, itertools.repeat(2))
    assert (slow.J_e, slow.lateness, slow.deadline_misses) == (J_e, "14 steps: 14*2", 14)
    assert row[FAST, "realtime"].J_e == row[FAST, "starts"].J_e != J_e
    assert trajectories.load(f"out/{trajectories.file_name(slow)}").inputs.tolist() == commands
    assert main(["verify", "out", "--jobs", "1"]) == 0
    assert "timing:" not in capsys.readouterr().out

    episode = benchmark.play(cart, Steady(), "realtime", name=SLOW, replay=rows)
    assert episode.metrics.J_e == J_e
    assert episode.frame.late.dropna().to_dict() == dict.fromkeys(range(0, 40, 3), 2)
    with pytest.raises(ValueError, match=r"no row .* For episode there is \[0\]"):
        benchmark.play(cart, Steady(), "realtime", name=SLOW, episode=1, replay="out")
    (tmp_path / "mine.py").write_text(SOURCE.replace("periods=2.5", "periods=0.25"))
    assert main(["play", *words, "--replay", "out", "--out", "late.png"]) == 0
    assert f"J_e {J_e:.4g}, safe, 14 of 14 steps late" in capsys.readouterr().out

    rows.loc[(rows.controller == FAST) & (rows.suite == "realtime"), "step_us_p50"] = 2e5
    results.write_episodes(rows, "out")
    assert main(["verify", "out", "--jobs", "1"]) == 1
    said = capsys.readouterr().out
    assert "faster on this machine" in said
    assert "contradicts step_us_p50" in said
    assert "3 of 4 rows reproduce" in said

    results.write_episodes(rows.replace("14 steps: 14*2", "14 steps: 1"), "out")
    with pytest.raises(ValueError, match=r"line \d: lateness is damaged"):
        results.read_episodes("out")
