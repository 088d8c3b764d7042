"""`play`: the episode that `run` scores, in a process where the user can look at it."""

import io
import os
import pty
import select
import shlex
import signal
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import benchmark
import controllers
from benchmark._playing.figure import draw
from benchmark._recording import csv_text, record
from benchmark._running.planning.sources import scenario_sources
from benchmark._shell import command_line
from envs import Parameter

BUGGY = """
def gain(x):
    return 1 / int(x > 0.955)

class Buggy:
    def __init__(self, scenario):
        self.secret = 6 * 7
    def act(self, obs):
        return [-gain(obs[0])]

class Curious(Buggy):
    def act(self, obs):
        if obs[0] > 0.993:
            breakpoint()
        return [-1]

class Forgetful(Buggy):
    def act(self, obs):
        u = [-1]
"""
PLAY = ("play", "-s", "line.py:line")


class Constant:
    def __init__(self, scenario=None, u=-1.0):
        self.u = u

    def act(self, obs):
        return [self.u]


@pytest.fixture(autouse=True)
def tidy(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    plt.close("all")


def test_the_frame_is_the_closed_form(line):
    episode = benchmark.play(line, Constant)
    frame, t = episode.frame, np.linspace(0, 0.2, 21)
    assert list(frame.columns) == ["time", "x0", "y0", "y0 target", "u0", "wall"]
    np.testing.assert_allclose(frame, np.c_[t, 1 - t, 1 - t, 0 * t, 0 * t - 1, 0.1 + t], atol=1e-12)
    assert episode.metrics.J_e == pytest.approx(0.18)
    assert "Constant on line" in repr(episode) and "J_e 0.18, safe" in repr(episode)


@pytest.mark.slow
def test_the_figure_shows_each_signal_of_each_episode(line):
    safe, unsafe = benchmark.play(line, Constant), benchmark.play(line, Constant(u=30.0), name="$_{odd")
    figure = safe.plot(unsafe)
    figure.canvas.draw()
    panels = {axes.get_title(loc="left"): axes for axes in figure.axes}
    assert list(panels) == ["y0", "x0", "u0", "wall"]
    for name, axes in panels.items():
        for episode in (safe, unsafe):
            assert any(
                np.array_equal(drawn.get_xydata(), episode.frame[["time", name]]) for drawn in axes.lines
            )
    assert [[0.01, 0]] in [drawn.get_xydata().tolist() for drawn in panels["wall"].lines]
    assert {-4, 40} <= {drawn.get_ydata()[0] for drawn in panels["u0"].lines}
    legend = [text.get_text().strip() for text in figure.subfigs[0].legends[0].get_texts()]
    assert legend == ["Constant: J_e 0.18, safe", "$_{odd: diverged at t = 0.14"]
    with pytest.raises(ValueError, match="other episodes of line"):
        safe.plot(benchmark.play(line.replace(dynamics=lambda x, u: [2 * u[0]]), Constant))


def test_names_units_and_rate_limits_are_the_scenarios(line):
    named = line.replace(states=["level [m]"], outputs=["level [m]"], inputs=["=flow [m/s]"], du_max=[10])
    episode = benchmark.play(named, Constant)
    assert list(episode.frame.columns) == ["time", "level", "level output", "level target", "=flow", "wall"]
    assert episode.frame.attrs["units"]["=flow"] == "m/s"
    np.testing.assert_allclose(episode.frame["=flow"], np.maximum(-0.1 * np.arange(1, 22), -1))
    assert "=flow [m/s]" in [axes.get_title(loc="left") for axes in episode.plot().axes]
    assert ",'=flow," in csv_text([episode.recording])


def test_margins_are_those_of_the_episodes_own_parameters(line):
    uncertain = line.replace(
        parameters={"wall": Parameter(1.5, low=1.1, high=2)},
        constraints={"wall": lambda x, p: p["wall"] - x[0]},
    )
    episode = benchmark.play(uncertain, Constant, "parameters")
    assert episode.frame.wall.min() == pytest.approx(episode.metrics.min_margin)
    assert episode.metrics.min_margin != pytest.approx(0.5)


@pytest.mark.slow
def test_playing_a_scenario_does_not_make_a_resume_run_it_again(line):
    before = scenario_sources(None, line, 1)[0].digest
    benchmark.play(line, Constant, "sensors")
    assert scenario_sources(None, line, 1)[0].digest == before


def test_a_log_with_uneven_samples_and_no_inputs_is_drawn_too(line):
    time = np.array([5.0, 5.01, 5.05, 5.2])
    log = record(line, "rig", time, np.c_[6 - time, 0 * time], None)
    assert log.frame().wall.tolist() == pytest.approx(time - 4.9)
    figure = draw(plt.figure(), [log], "a log")
    assert [axes.get_xlim() for axes in figure.axes] == [pytest.approx((5, 5.2))] * 3


def test_an_exception_passes_through_with_the_episode_until_then(desk):
    desk.write("buggy.py", BUGGY)
    with pytest.raises(ZeroDivisionError) as caught:
        benchmark.play("line.py:line", "buggy.py:Buggy")
    assert [entry.name for entry in caught.traceback[-2:]] == ["act", "gain"]
    assert "t = 0.05 s, obs = [0.95, 0]" in caught.value.__notes__[0]
    np.testing.assert_allclose(caught.value.episode.frame.x0, 1 - 0.01 * np.arange(6))


@pytest.mark.slow
def test_a_failure_in_the_first_step_can_be_drawn(line):
    with pytest.raises(ValueError, match="finite") as caught:
        benchmark.play(line, Constant(u=np.nan))
    assert caught.value.episode.frame.x0.tolist() == [1]
    caught.value.episode.plot().canvas.draw()


@pytest.mark.slow
def test_it_is_the_episode_of_run_and_leaves_the_callers_random_numbers_alone(desk):
    rows = benchmark.run("line.py:line", "mine.py:Jittery", "noise", episodes=3, seed=7, jobs=1)
    np.random.seed(1)
    played = [benchmark.play("line.py:line", "mine.py:Jittery", "noise", episode=k, seed=7) for k in range(3)]
    assert [episode.metrics.J_e for episode in played] == rows.J_e.tolist()
    assert np.random.normal() == np.random.RandomState(1).normal()


@pytest.mark.slow
def test_an_error_row_says_how_to_repeat_it_and_that_command_draws_it(desk):
    desk.write("my code/buggy.py", BUGGY)
    answer = desk.run("my code/buggy.py:Buggy", "my code/buggy.py:Curious", episodes=2)
    assert "Buggy: 2 × error" in answer.err and "It works under `play`" in answer.err
    cause, moment, callers, repeat = desk.rows().message[0].split(" | ")
    assert cause.startswith("ZeroDivisionError") and "line 3: return 1 /" in cause
    assert moment.startswith("at t = 0.0") and "line 9: return [-gain(obs[0])]" in callers

    words = shlex.split(repeat.removeprefix("repeat it with: python -m benchmark"))
    answer = desk.cli(*words, "-c", "mine.py:Constant", "--out", "seen/a.pdf", "--csv", "a.csv")
    assert answer.code == 1 and moment in answer.err and "in act\n" in answer.err
    assert (desk.folder / "seen/a.pdf").read_bytes().startswith(b"%PDF")
    ends = pd.read_csv("a.csv").groupby("controller").time.max()
    assert ends["mine.py:Constant"] == pytest.approx(0.2)
    assert f"t = {ends['my code/buggy.py:Buggy']:g} s" in moment


def converse(desk, words, replies):
    """The command on a terminal of its own, with a reply to each of the debugger's prompts."""
    ours, theirs = pty.openpty()
    process = desk.start(*words, stdin=theirs, stdout=theirs, stderr=theirs)
    os.close(theirs)
    shown, answered = "", 0
    with open(ours, "r+b", buffering=0) as terminal, pytest.raises(OSError):
        while select.select([terminal], [], [], 120)[0]:
            shown += terminal.read(4096).decode()
            if shown.count("(Pdb) ") > answered:
                terminal.write(f"{replies[answered]}\n".encode())
                answered += 1
    return process.wait(), shown


@pytest.mark.slow
def test_a_breakpoint_stops_on_a_real_terminal_and_carries_on(desk):
    desk.write("buggy.py", BUGGY)
    words = [*PLAY, "-c", "buggy.py:Curious", "-c", "buggy.py:Buggy", "--pdb", "--csv", "a.csv"]
    code, shown = converse(desk, words, ["p self.secret", "continue", "p round(1000 * x)", "continue"])
    stopped, _, crashed = shown.partition("Curious: J_e 0.18, safe")
    assert "\n42\r" in stopped and "ZeroDivisionError" in crashed and "\n950\r" in crashed
    assert code == 1


@pytest.mark.slow
@pytest.mark.parametrize("text", ["buggy.py:Forgetful", "buggy.py:Forgetful+shield"])
def test_a_forgotten_return_is_named(desk, text):
    desk.write("buggy.py", BUGGY)
    answer = desk.cli(*PLAY, "-c", text)
    assert answer.code == 1 and "act returned None. End it with `return u`" in answer.err


@pytest.mark.parametrize("imported", [False, True])
@pytest.mark.parametrize(
    ("encoding", "cause"),
    [("utf-16", "as UTF-16"), ("utf-16-be", "as UTF-16"), ("cp1252", "in a legacy code page")],
)
def test_a_file_in_another_encoding_is_named(desk, encoding, cause, imported):
    (desk.folder / "saved_so.py").write_text(f"UNIT = '°C'\n{BUGGY}", encoding=encoding)
    desk.write("outer.py", "from saved_so import Buggy")
    answer = desk.cli(*PLAY, "-c", "outer.py:Buggy" if imported else "saved_so.py:Buggy")
    last = answer.err.splitlines()[-1]
    assert answer.code == 2 and f"is saved {cause}" in last and "saved_so" in last and "as UTF-8" in last


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("-c mine.py:Constant --episode 4", "no episode 4"),
        ("-c mine.py:Constant --out a.gif", "--out must end in"),
        ("-c mine.py:Constant --suite nois", "Did you mean 'noise'?"),
        ("-c mine.py:Constant -c ssdree", "Did you mean 'ssdre'?"),
    ],
)
def test_a_wrong_call_gets_one_line(desk, more, cause):
    answer = desk.cli(*PLAY, *more.split())
    assert (answer.code, answer.out) == (2, "") and cause in answer.err and answer.err.count("\n") == 1


def test_ctrl_c_names_the_line_that_hangs(desk):
    desk.write("buggy.py", BUGGY.replace("u = [-1]", "raise KeyboardInterrupt"))
    answer = desk.cli(*PLAY, "-c", "buggy.py:Forgetful")
    assert answer.code == 130 and "buggy.py, line 19" in answer.err


@pytest.mark.parametrize("disguise", [None, RuntimeError])
def test_ctrl_c_ends_the_episode_whatever_the_controller_makes_of_it(line, disguise):
    class Deaf(Constant):
        steps = 0

        def act(self, obs):
            self.steps += 1
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                if disguise:
                    raise disguise from None
            return [0]

    controller, before = Deaf(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            benchmark.play(line, controller)
        assert controller.steps == 1 and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        (r"C:\work\mine.py:Mine+shield", r"C:\work\mine.py:Mine+shield"),
        ("nmpc[horizon=20,q=(1,2)]", '"nmpc[horizon=20,q=(1,2)]"'),
        ("R&D\\", '"R&D\\\\"'),
        ("my code/a.py:A[mode='x y']", "\"my code/a.py:A[mode='x y']\""),
        ('A[mode="a&b"]', r'^"A[mode=\^"a^&b\^"]^"'),
        ("%PATH%.py:A", '^"^%PATH^%.py:A^"'),
    ],
)
def test_a_command_is_quoted_for_the_platforms_shell(word, quoted):
    assert command_line(["-c", word], windows=True) == f"python -m benchmark -c {quoted}"
    assert shlex.split(command_line([word], windows=False))[-1] == word


class Telling(controllers.Controller):
    def reset(self, seed=None):
        self.signals = {"calls": 0, "time": np.array([7.0]), "log": [1, 2]}

    def act(self, obs):
        self.signals["calls"] += 1
        return np.zeros(2)


class Doubling(controllers.Wrapper):
    def act(self, obs):
        u = self.controller.act(obs)
        self.signals = {"twice": 2 * self.controller.signals["calls"]}
        return u


@pytest.mark.slow
def test_the_signals_of_a_whole_stack_reach_the_frame_the_file_and_the_figure():
    mine = benchmark.play("mechanical", lambda scenario: Doubling(Telling(scenario), scenario), name="mine")
    frame = mine.frame.iloc[:-1]
    assert (frame.calls == frame.index + 1).all() and (frame.twice == 2 * frame.calls).all()
    assert (frame["time signal"] == 7).all() and "log" not in frame
    ssdre = benchmark.play("mechanical", "ssdre")
    assert (ssdre.frame["slowest pole"].iloc[:-1] < 0).all()
    both = pd.read_csv(io.StringIO(csv_text([mine.recording, ssdre.recording]))).groupby("controller").count()
    assert both.calls.to_dict() == {"mine": len(frame), "ssdre": 0} and both.z["ssdre"] == len(frame)
    assert {"calls", "z", "slowest pole"} <= {axes.get_title("left") for axes in mine.plot(ssdre).axes}
