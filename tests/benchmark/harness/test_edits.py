"""Edits between two runs into one folder: what runs again, and what is never ranked together."""

import argparse
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmark._running.planning.namesakes import told_apart
from benchmark._running.planning.sources import scenario_sources
from benchmark.commands._shared import add_scenario_argument
from envs.scenarios import FIELD_NAMES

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


def test_a_users_scenario_keeps_a_name_from_the_field_until_the_two_meet(line):
    *field, own = scenario_sources(None, ["field", line.replace(name="cruise")], 1)
    assert tuple(source.name for source in field) == FIELD_NAMES
    built_in = field[FIELD_NAMES.index("cruise")]

    def names(sources, *stored):
        rows = pd.DataFrame(
            [(name, source.env_id) for name, source in stored], columns=["scenario", "env_id"]
        )
        return [source.name for source in told_apart(sources, rows, Path("results"))]

    assert names([own]) == names([own], ("cruise", own)) == ["cruise"]
    assert names([own, built_in]) == ["cruise (user)", "cruise"]
    assert names([own], ("cruise", built_in)) == names([own], ("cruise (user)", own)) == ["cruise (user)"]
    with pytest.raises(ValueError, match="another folder"):
        names([built_in], ("cruise", own))


def test_field_stands_for_its_scenarios_in_every_command():
    parser = argparse.ArgumentParser()
    add_scenario_argument(parser)
    assert parser.parse_args(["-s", "a.py:a", "-s", "field"]).scenario == ["a.py:a", *FIELD_NAMES]
