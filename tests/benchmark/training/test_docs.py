"""The examples of docs/rl.md, run as written."""

import runpy
import shlex

import pytest

from benchmark.cli import main
from leaderboard.results import read_episodes

PAGE = "docs/rl.md"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_commands(block):
    for line in block.splitlines():
        words = shlex.split(line)
        assert words[:3] == ["python", "-m", "benchmark"]
        assert main(words[3:]) == 0
    return read_episodes("results")


def test_the_page_has_no_example_that_these_tests_leave_out(doc_blocks):
    assert (len(doc_blocks(PAGE, "python")), len(doc_blocks(PAGE, "bash"))) == (2, 2)


def test_the_wrappers_example(doc_blocks):
    names = {}
    exec(doc_blocks(PAGE, "python")[0], names)
    assert names["obs"] in names["env"].observation_space
    assert names["cost"] == 0.0


@pytest.mark.slow
def test_an_own_script_trains_a_model_that_is_ranked_beside_the_others(doc_blocks):
    pytest.importorskip("stable_baselines3")
    exec(doc_blocks(PAGE, "python")[1], {})
    rows = run_commands(doc_blocks(PAGE, "bash")[0])
    assert (rows.status == "ok").all()
    errors = rows.groupby("controller").J_e.mean()
    assert errors["mine.zip"] < 4 * errors["ssdre"]  # with no input at all it is over 10 times


@pytest.mark.slow
def test_an_agent_in_one_file_learns_and_gets_its_row(repo):
    pytest.importorskip("torch")
    example = runpy.run_path(str(repo / "examples/own_agent.py"))
    rows = example["score"](example["train"](80_000))
    assert (rows.status == "ok").all()
    errors = rows.groupby("controller").J_e.mean()
    assert errors["mine"] < 3 * errors["ppo"]  # with no input at all it is over 10 times


@pytest.mark.slow
def test_train_resume_and_score(doc_blocks, tmp_path):
    pytest.importorskip("stable_baselines3")
    rows = run_commands(doc_blocks(PAGE, "bash")[1])
    assert rows.controller.tolist() == ["runs/cable/policy.npz"]
    assert rows.status[0] in ("ok", "diverged")  # so short a run may still drop the load
    assert (tmp_path / "runs/cable/curve.csv").read_text().splitlines()[-1].startswith("40960,")
