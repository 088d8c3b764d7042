"""The tutorial runs, shows what it says, and is the notebook."""

import json
import re
import shlex
import shutil

import pytest

from benchmark.cli import main
from leaderboard.results import read_episodes

PAGE = "docs/tutorial.md"


@pytest.mark.slow
def test_the_tutorial_shows_what_it_says(doc_blocks, tmp_path, monkeypatch):
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    session = {"__name__": "tutorial"}
    for block in doc_blocks(PAGE, "python"):
        exec(block, session)
    pyplot.close("all")
    assert session["buggy"].metrics.violations and not session["mended"].metrics.violations
    sweep = session["sweep"].groupby("controller")[["J_e", "violations"]].mean()
    assert sweep.J_e.idxmin() == "kp=040" and sweep.violations["kp=040"] == 0 < sweep.violations["kp=080"]
    assert (session["rows"].violations == 0).all()
    pairs = session["pairs"].set_index("suite")
    assert set(pairs.verdict) == {"nmpc tracks better"}
    assert pairs.difference["jitter"] < pairs.difference["starts"] / 2


@pytest.mark.slow
def test_its_study_gives_a_table_and_a_curve_against_delay(doc_blocks, repo, tmp_path, monkeypatch):
    made = shutil.ignore_patterns("results", "paper")
    folder = shutil.copytree(repo / "examples/study", tmp_path / "study", ignore=made)
    monkeypatch.chdir(folder)
    assert doc_blocks(PAGE, "toml") == [(folder / "study.toml").read_text("utf-8")]
    (command,) = doc_blocks(PAGE, "sh")
    assert main([*shlex.split(command)[3:], "--episodes", "3", "--jobs", "1"]) == 0
    named = re.findall(r"`(paper/[^`]+)`", (repo / PAGE).read_text("utf-8"))
    table, curve, page = ((folder / name).read_text("utf-8") for name in named)
    assert all(label in text for label in ("PD", "Ours", "NMPC") for text in (table, curve, page))

    rows = read_episodes(folder / "results").query("controller == 'cart.py:PD'")
    assert f"{rows[rows.suite == 'delay'].peak_speed.mean():.3g}" in table
    error = rows.groupby("suite").J_e.mean()
    assert len(error) == 4 and error["delay[periods=8]"] > 2 * error["delay[periods=0]"]


def test_the_notebook_is_the_page_executed(doc_blocks, repo):
    """If this fails, run examples/make_notebook.py."""
    notebook = json.loads((repo / "examples/tutorial.ipynb").read_text(encoding="utf-8"))
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert ["".join(cell["source"]) for cell in cells] == [b.rstrip() for b in doc_blocks(PAGE, "python")]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert not [output for cell in cells for output in cell["outputs"] if output["output_type"] == "error"]
