"""What the two releases wrote for samples/cart.py still opens, whole. Neither folder is ever made anew.

The first release's episodes, journal, policy and checkpoint are beside the tests of their readers.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import benchmark
from benchmark.cli import main
from leaderboard import best_known, results, site, trajectories

SAMPLES = Path(__file__).with_name("samples")
RELEASES = ("first-release", "second-release")


@pytest.fixture
def opened(tmp_path, monkeypatch):
    def opened(release="second-release"):
        monkeypatch.chdir(shutil.copytree(SAMPLES / release, tmp_path / release))
        shutil.copy(SAMPLES / "cart.py", ".")

    return opened


def test_results_are_read_and_written_back_as_they_were(opened):
    opened()
    rows = results.read_episodes("results")
    assert results.episodes_text(rows) == Path("results/episodes.csv").read_text("utf-8")
    for _, row in rows.query("episode == 0 and suite != 'log'").iterrows():
        run = trajectories.load(f"results/{trajectories.file_name(row)}")
        assert np.trapezoid(run.error, run.time) == pytest.approx(row.J_e, rel=0.01)


@pytest.mark.slow
def test_a_controller_a_policy_and_a_log_give_their_stored_rows_again(opened, capsys):
    opened()
    assert set(results.read_episodes("results").controller) == {"cart.py:PD", "policy.npz", "rig"}
    assert main(["verify", "results", "--strict", "--jobs", "1"]) == 0, capsys.readouterr()


@pytest.mark.slow
def test_new_rows_join_the_old_ones_on_one_page(opened):
    opened()
    before = results.read_episodes("results")
    benchmark.score("trial.csv", "cart.py:cart", map={"x0": "encoder"}, metrics={"n": len}, progress=False)
    after = results.read_episodes("results").query("controller != 'trial'").reset_index(drop=True)
    pd.testing.assert_frame_equal(after[before.columns], before)
    page = site.build("results", "page").read_text("utf-8")
    assert all(name in page for name in (*before.controller, "trial"))


@pytest.mark.slow
def test_a_case_still_breaks_its_constraint(opened):
    opened()
    case = json.loads(Path("case.json").read_text())
    main(["play", "--case", "case.json", "-s", "cart.py:cart", "-c", "cart.py:PD[kp=30]", "--csv", "run.csv"])
    assert pd.read_csv("run.csv").wall.min() == pytest.approx(case["min_margin"], abs=1e-3)


@pytest.mark.parametrize("release", RELEASES)
def test_the_best_known_score_is_found(release):
    (known,) = best_known.read(SAMPLES / release / "results").values()
    assert known.published == pytest.approx([0.3166], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_a_tuning_folder_keeps_its_trials_and_takes_more(opened, release, monkeypatch):
    opened(release)
    (journal,) = Path("tuning").glob("*.log")
    trials = journal.read_bytes()
    # Its name is a digest of the code, which has changed.
    monkeypatch.setattr("benchmark._search.tuning.study_name", lambda *_: journal.stem)
    benchmark.tune("cart.py:cart", "cart.py:PD", trials=3, episodes=2, out="tuning")
    assert journal.read_bytes().startswith(trials) and journal.read_bytes().count(b'"outcome"') == 3
    entry = json.loads(Path("tuning/tuned.json").read_text())["controllers"]["cart.py:PD"]["cart"]
    assert (entry["trials"], entry["untuned_J_e"]) == (3, pytest.approx(0.3045, abs=1e-4))
