"""`tune`, `optimum`, `falsify` and `score` from Python, with objects that no file defines."""

import functools
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import benchmark
from benchmark.episode import Rollout
from controllers import Range, Unsupported
from envs import Scenario
from leaderboard import best_known, results

pytestmark = pytest.mark.usefixtures("command")

LINE = Scenario(
    name="line", dynamics=lambda x, u: [u[0]], output=lambda x: [x[0]], reference=[0.9],
    constraints={"wall": lambda x: 1 - x[0]},
    x0=[0.0], u_min=[-1], u_max=[1], duration=1.0, dt=0.05, random_start=([-0.5], [0.5]),
)  # fmt: skip


class Gain:
    def __init__(self, scenario, gain=0.5, push=0.0):
        self.gain, self.push = gain, push
        with open("told.log", "a") as log:
            print(scenario.suite, scenario.uncertainty.delay, file=log)

    def act(self, obs):
        return [self.gain * (0.9 - obs[0]) + self.push]

    @classmethod
    def search_space(cls, scenario):
        return {"gain": Range(1.0, 5.0), "push": [0.0, 0.01]}


def built():
    """What each controller since the last call was told."""
    log = Path("told.log")
    lines = log.read_text().splitlines() if log.exists() else []
    log.unlink(missing_ok=True)
    return lines


@pytest.mark.slow
def test_tune_gives_parameters_that_score_as_it_says_and_resumes_unless_an_object_changes(capsys):
    tune = functools.partial(benchmark.tune, suite="delay[told=false]", episodes=1, progress=False)
    (row,) = tune(LINE, Gain, trials=4).itertuples()
    assert built() == ["starts 0"] * 5 and capsys.readouterr().out == ""
    delayed = LINE.under("delay")
    played = Rollout(delayed, purpose="tuning").run(Gain(delayed, **row.parameters))
    assert played.metrics.J_e == row.J_e < row.untuned_J_e
    assert (
        json.loads(Path("runs/tune/tuned.json").read_text())["controllers"]["Gain"]["line"]["J_e"] == row.J_e
    )

    built()
    assert tune(LINE, Gain, trials=4).parameters[0] == row.parameters and len(built()) == 1
    tune(LINE.replace(random_start=lambda rng: [rng.uniform(0, 0.1)]), Gain, trials=4)
    assert len(built()) == 5
    for push in (0.02, 0.03):
        assert list(tune(LINE, {"mine": functools.partial(Gain, push=push)}, trials=4).parameters[0]) == [
            "gain"
        ]
        assert len(built()) == 5


@pytest.mark.slow
def test_tune_has_a_row_for_a_controller_that_declines():
    def declines(scenario):
        raise Unsupported("it needs two inputs")

    rows = benchmark.tune(LINE, [declines, Gain], trials=1, episodes=1)
    assert rows[["controller", "status"]].to_numpy().tolist() == [["declines", "unsupported"], ["Gain", "ok"]]


WRAPPER = """
from controllers import Wrapper

class Halve(Wrapper):
    def __init__(self, controller, scenario, by=2.0):
        super().__init__(controller, scenario)
        self.by = by

    def act(self, obs):
        return [self.controller.act(obs)[0] / self.by]
"""


@pytest.mark.slow
def test_the_commands_take_a_users_wrapper_and_keep_the_suites_one_spelling(command):
    Path("halve.py").write_text(WRAPPER)
    names = "-s problems.py:cart -c problems.py:PD+halve.py:Halve[by=3]"
    typed, spelled = "--suite delay[periods=4]+noise[level=1]", "noise+delay[periods=4]"
    printed = shlex.split(command(f"tune {names} {typed} --trials 2 --episodes 1")[1].splitlines()[-1])
    assert printed[-4:-2] == ["--suite", spelled] and printed[-1].endswith("+halve.py:Halve[by=3]")
    assert f'"suite": "{spelled}"' in Path("runs/tune/tuned.json").read_text()
    Path("starts.log").unlink()
    Path("halve.py").write_text(WRAPPER + "EDITED = True")
    command(f"tune {names} {typed} --trials 2 --episodes 1")
    assert len(Path("starts.log").read_text().split()) == 2  # it began afresh
    assert command(f"falsify {names} {typed} --budget 3")[0] == 0
    assert json.loads(Path("case.json").read_text())["suite"] == spelled
    assert "This repeats the saved episode" in command(f"play --case case.json {names} {typed}")[1]
    assert "name it yourself" in command("play --case case.json -s problems.py:cart")[1]
    assert command(f"render {names} {typed} --seconds 0.2 --width 120 --out a.gif") == (0, "Wrote a.gif\n")


@pytest.mark.slow
def test_optimum_reaches_the_closed_form_on_a_scenario_of_lambdas(monkeypatch):
    monkeypatch.setattr("benchmark._search.optimum._controllers", lambda scenario: [])
    (row,) = benchmark.optimum(LINE, out="best").itertuples()
    assert row.J_e == pytest.approx(0.9**2 / 2, rel=0.01)  # full speed until the target
    assert [known.published for known in best_known.read("best").values()] == [(row.J_e,)]


def test_falsify_gives_an_episode_to_replay_and_leaves_the_callers_random_numbers_alone():
    np.random.seed(1)
    finding = benchmark.falsify(LINE, functools.partial(Gain, gain=0, push=0.7), suite="delay[told=false]")
    assert np.random.normal() == np.random.RandomState(1).normal()
    case, episode = json.loads(Path("case.json").read_text()), finding.replay()
    assert (finding.found, finding.outcome, case["controller"]) == (True, "violation", "Gain")
    # The delay is two periods, and the controller is told nothing of it.
    assert finding.min_margin == episode.metrics.min_margin == pytest.approx(1 - case["x0"][0] - 0.7 * 0.9)
    assert set(built()) == {"starts 0"}


@pytest.mark.slow
def test_the_case_of_an_object_is_never_replayed_as_a_built_in_namesake(command):
    def nmpc(scenario):
        return Gain(scenario)

    benchmark.falsify(LINE.replace(name="cruise"), nmpc, budget=1)
    case = json.loads(Path("case.json").read_text())
    assert (case["scenario"], case["controller"]) == ("cruise (user)", "nmpc (user)")
    assert "name it yourself" in command("play --case case.json")[1]


@pytest.mark.slow
def test_score_takes_files_and_frames_and_returns_their_rows():
    t = np.linspace(0, 1, 41)
    pd.DataFrame({"time": t, "level": 0.4 * t}).to_csv("slow.csv", index=False)
    logs = ["slow.csv", pd.DataFrame({"time": t, "level": 0.8 * t})]
    rows = benchmark.score(iter(logs), LINE, name="rig", map={"x0": "level"}, controller=Gain, format="svg")
    assert rows.J_e.tolist() == pytest.approx([0.9 - 0.2, 0.9 - 0.4]) and rows.episode.tolist() == [0, 1]
    assert len(list(Path("results/figures").glob("*.svg"))) == 2
    assert benchmark.score(logs[1], LINE, name="rig", map="x0=level").episode.tolist() == [1]
    assert results.read_episodes("results").J_e.tolist() == rows.J_e.tolist()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: benchmark.tune(LINE, Gain, trials=1.5), "trials"),
        (lambda: benchmark.tune(LINE, Gain(LINE)), "already built"),
        (lambda: benchmark.tune(LINE, lambda scenario: Gain(scenario)), "nothing to tune"),
        (lambda: benchmark.tune(LINE, [lambda s: 1, lambda s: 2]), "Name them with a dict"),
        (lambda: benchmark.optimum([LINE, LINE.replace(duration=2.0)]), "both called 'line'"),
        (lambda: benchmark.optimum(LINE, time="long"), "time"),
        (lambda: benchmark.optimum(3), "unknown scenario"),
        (lambda: benchmark.falsify(LINE, 3), "a controller is"),
        (lambda: benchmark.falsify(LINE, Gain, suite="delay[periods=-1]"), "periods"),
        (lambda: benchmark.train(LINE, discount="0.9"), "discount"),
        (lambda: benchmark.score(Path().glob("*.csv"), LINE), "no log"),
        (lambda: benchmark.score([3], LINE), "a log is"),
        (lambda: benchmark.optimum([]), "no scenario"),
        (lambda: benchmark.tune(LINE, []), "no controller"),
        (lambda: benchmark.score("a.csv", LINE, format="gif"), "unknown format"),
    ],
)
@pytest.mark.slow
def test_bad_input_is_a_value_error_and_writes_nothing(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
    assert {path.name for path in Path().iterdir()} <= {"problems.py", "told.log"}
