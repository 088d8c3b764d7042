"""Sweeps, study files, and the record of how to repeat a run."""

import functools
import shlex

import pytest

import benchmark
from benchmark._running.planning.sweeps import Sweeps
from benchmark._running.repeating import how_to_repeat
from envs.utils import grammar
from leaderboard import results

STUDY = """
scenario = "line.py:line"
controller = ["mine.py:Constant[u={-1|-2},log=calls.log]"]
suite = "delay[periods={0|2}]"
episodes = 2
seed = 5
jobs = 1
"""
TEN = "{0|1|2|3|4|5|6|7|8|9}"


@pytest.mark.parametrize(
    ("text", "texts"),
    [
        ("a[k={1|2},j={x | y}]", ["a[k=1,j=x]", "a[k=1,j=y]", "a[k=2,j=x]", "a[k=2,j=y]"]),
        ("a[k={1,2},j={3}]", ["a[k={1,2},j={3}]"]),
        ("a[k={{1,2}|(3,4)|[5]}]", ["a[k={1,2}]", "a[k=(3,4)]", "a[k=[5]]"]),
        ("a[k={'q':{1|2}}]", ["a[k={'q':1}]", "a[k={'q':2}]"]),
        ("a[k='{1|2}',j={'}'|\"|\"}]", ["a[k='{1|2}',j='}']", "a[k='{1|2}',j=\"|\"]"]),
        ("{a[k={1|2}]|b}{|+c}", ["a[k=1]", "a[k=1]+c", "a[k=2]", "a[k=2]+c", "b", "b+c"]),
        ("bob's/{1|2}/ann's.npz", ["bob's/1/ann's.npz", "bob's/2/ann's.npz"]),
    ],
)
def test_braces_with_a_bar_stand_for_every_combination(text, texts):
    assert grammar.sweep(text) == texts and grammar.sweep_size(text) == len(texts)


def test_a_file_keeps_the_braces_in_its_path(desk):
    desk.write("{a|b}/mine.py", "")
    given = ["{a|b}/mine.py:Mine", "{c|d}/mine.py:Mine"]
    texts = Sweeps("mechanical", given, "paper", 1).controllers(["paper"], [1])
    assert texts == [given[0], "c/mine.py:Mine", "d/mine.py:Mine"]


@pytest.mark.parametrize(
    "call",
    [
        {"controllers": f"ssdre[q_z=1{TEN * 40}]"},
        {"controllers": f"ssdre[q_z=1{TEN * 5}]", "suite": "starts", "scenarios": "mechanical"},
        {"controllers": "ssdre", "suite": f"gusts[level=1.{TEN * 4}]", "episodes": 30},
    ],
)
def test_a_sweep_past_the_limit_is_refused_without_being_written_out(call, monkeypatch):
    monkeypatch.setattr(grammar, "sweep", None)
    with pytest.raises(ValueError, match="one run may have 1,000,000"):
        benchmark.run(**call)


@pytest.mark.slow
def test_a_study_runs_beside_its_file_resumes_from_anywhere_and_can_be_repeated(desk, monkeypatch):
    desk.write(
        "study.toml",
        STUDY + '[leaderboard]\nout = "paper"\nlabel = { "mine.py:Constant[u=-1,log=calls.log]" = "Gentle" }',
    )
    (desk.folder / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert desk.cli("run", "../study.toml").code == 0
    rows = desk.rows()
    assert sorted(set(rows.suite)) == ["delay", "delay[periods=0]"] and set(rows.seed) == {5}
    prompt = rows[(rows.suite == "delay[periods=0]") & (rows.episode == 0)]
    assert list(prompt.J_e) == pytest.approx([0.18, 0.16]) and len(rows) == len(desk.log()) == 8
    assert "Gentle" in (desk.folder / "paper/leaderboard.md").read_text("utf-8")
    assert not list((desk.folder / "elsewhere").iterdir())
    assert "from here or from .." in desk.cli("run", "../study.toml", "-c", "mine.py:Constant").err

    monkeypatch.chdir(desk.folder)
    record = results.read_run("results")
    assert record["asked"] == {"line": {"delay[periods=0]": 2, "delay": 2}} and record["states"] == {
        "line": ["x0"]
    }
    assert "8 of them from an earlier run" in desk.cli(*shlex.split(record["commands"][0])[3:]).out
    desk.write("study.toml", STUDY)
    assert desk.cli("run", "study.toml", "--seed", 0, "--episodes", 1).code == 0
    assert len(desk.log()) == 12 and set(desk.rows().seed) == {0, 5}
    assert results.read_run("results")["asked"] == record["asked"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("episdes = 3", "unknown key 'episdes'. Did you mean 'episodes'?"),
        ("[leaderbord]", "Did you mean 'leaderboard'?"),
        ("[leaderboard]\nlabels = []", "[leaderboard]: unknown key 'labels'. Did you mean 'label'?"),
        ("# nothing yet", "has no keys"),
        ("leaderboard = true", "must be a table"),
        ("episodes = 2.5", "episodes: invalid int value"),
        ("seed = [1, 2]", "seed takes a text or a number"),
        ("fresh = 'false'", "true or false"),
        ("controller = []", "controller is empty"),
        ('out = "runs\\new"', "single quotes"),
        ('out = "runs\\one"', "single quotes"),
        ("seed = 1\nseed = 2", "line 2"),
        ("suite = 'delay[periods={1|2]'", "brace is not closed"),
    ],
)
def test_a_mistake_in_a_study_is_named_before_anything_runs(desk, text, cause):
    desk.write("study.toml", text + "\n")
    answer = desk.cli("run", "study.toml")
    assert answer.code == 2 and cause in answer.err and not (desk.folder / "results").exists()


@pytest.mark.slow
def test_a_call_from_python_records_its_command(desk):
    controllers = (text for text in ["mine.py:Constant[u={-1|-2}]"])
    rows = benchmark.run("line.py:line", controllers, "noise", episodes=1, seed=3, out="results", jobs=1)
    assert list(rows.controller) == ["mine.py:Constant[u=-1]", "mine.py:Constant[u=-2]"]
    (command,) = results.read_run("results")["commands"]
    assert "2 of them from an earlier run" in desk.cli(*shlex.split(command)[3:]).out


def test_a_call_with_objects_is_recorded_by_their_names(line):
    controllers = ["nmpc", {"mine": functools.partial(dict, gain=2.0)}]
    assert how_to_repeat("run", [line], controllers, ["noise"], {"n": len}, episodes=3, seed=0) == (
        "benchmark.run(scenarios=[line], controllers=['nmpc', {'mine': partial(dict, gain=2.0)}], "
        "suite=['noise'], metrics={'n': len}, episodes=3, seed=0)"
    )


@pytest.mark.slow
def test_a_failed_realtime_row_is_repeated_with_its_lateness(desk):
    desk.run("mine.py:Faulty[how=nan]", more=["--suite", "realtime", "--episodes", "1"])
    words = shlex.split(desk.rows().message[0].partition("repeat it with: ")[2])[3:]
    assert words[-2:] == ["--replay", "results"]
    assert "act gave a bad input" in desk.cli(*words).err
