"""Edits between two runs into one folder: what runs again, and what is never ranked together."""

import shutil
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow

# From x = 1 at rest, a table that ends at y gives J_e = 0.2 − 0.1 y.
FOLLOW = """
from envs import Scenario, references

follow = Scenario(
    name="follow", dynamics=lambda x, u: [u[0]], output=lambda x: [x[0]],
    reference=references.table("lap.csv"), x0=[1.0], u_min=[-4], u_max=[4], duration=0.2,
)
"""


def test_an_edited_table_is_another_scenario(desk):
    desk.write("follow.py", FOLLOW)
    desk.write("lap.csv", "t,y\n0,0\n0.2,0.5\n")

    def run(*texts):
        return desk.cli("run", "-s", "follow.py:follow", *(f"-c{text}" for text in texts), "--jobs", 1)

    run("mine.py:Constant[u=0]", "mine.py:Constant")
    assert "1 of them from an earlier run" in run("mine.py:Constant[u=0]").out
    desk.edit("lap.csv", "0.5", "0.8")
    answer = run("mine.py:Constant[u=0]")
    old, new = desk.rows().itertuples()
    assert new.J_e == pytest.approx(0.12) and new.definition != old.definition
    assert new.controller_version == old.controller_version
    assert "1 row(s) of mine.py:Constant on another definition of follow" in answer.err
    assert "mine.py:Constant " not in answer.out


def test_the_shields_backup_is_part_of_the_controller(desk):
    desk.write("brake.py", "def brake(x): return [-1.0]")
    text, seen = "mine.py:Constant[u=3]+shield[backoff=0.1,backup=brake.py:brake]", []
    for _ in range(2):
        answer = desk.run(text)
        assert answer.code == 0 and "earlier run" not in answer.out
        seen += desk.rows().controller_version.tolist()
        desk.edit("brake.py", "]", " - 1]")
    assert len(set(seen)) == 2
    answer = desk.run("mine.py:Constant+shield[backoff=-1]")
    assert answer.code == 2 and "backoff" in answer.err


def test_a_folder_that_the_first_release_left_in_mid_run_opens_whole_and_resumes(desk):
    shutil.copytree(Path(__file__).parent / "samples/killed-0.1.0", "results")
    assert desk.run("mine.py:Constant[u=-2]").code == 0
    old = desk.rows().query("suite == 'starts'")
    assert old.episode.tolist() == [0, 1, 2] and (old.definition == "").all()
    assert desk.run("mine.py:Constant", more=["--suite", "starts", "--episodes", 4]).code == 0
    new = desk.rows().query("suite == 'starts'")
    assert len(new) == 4
    np.testing.assert_allclose(new.J_e[:3], old.J_e)
