"""The pages' examples run, and their links are right when they are read in the repository."""

import re
import shlex
import shutil

import pandas as pd
import pytest

from benchmark.cli import main

NAMES = ("scenarios", "own-scenario", "ssdre", "nmpc", "cbf-qp", "shield", "adapt", "tuning")
PAGES = [f"docs/{name}.md" for name in NAMES]


@pytest.mark.parametrize("page", PAGES)
def test_the_python_examples_run(doc_blocks, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = doc_blocks(page, "python")
    assert blocks
    for block in blocks:
        exec(block, {"__name__": "example"})


@pytest.fixture
def follow(doc_blocks, repo, tmp_path, monkeypatch, capsys):
    """Runs a page's commands in an empty folder beside the examples, and gives the output and any rows."""
    shutil.copytree(repo / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)

    def run(page, save_as=None):
        if save_as:
            (tmp_path / save_as).write_text(doc_blocks(page, "python")[0])
        for line in "".join(doc_blocks(page, "sh")).splitlines():
            words = shlex.split(line, comments=True)
            if words[:3] == ["python", "-m", "benchmark"] and words[3] != "all":
                assert main(words[3:]) == 0, line
        results = tmp_path / "results/episodes.csv"
        return capsys.readouterr().out, pd.read_csv(results) if results.exists() else None

    return run


def unsafe(rows):
    assert (rows.status == "ok").all()
    return set(rows[rows.violations > 0].controller)


@pytest.mark.slow
def test_a_new_scenario_gets_four_controllers_and_the_shield(follow):
    _, rows = follow("docs/own-scenario.md", "cart.py")
    assert set(rows.controller) == {"ssdre", "sdre", "nmpc", "cbf-qp", "sdre+shield"}
    assert unsafe(rows) == {"sdre"}
    assert rows.suite.nunique() == 6


@pytest.mark.slow
def test_a_robots_file_becomes_a_table(follow):
    pytest.importorskip("mujoco")
    assert unsafe(follow("docs/own-plant.md", "reach.py")[1]) == {"sdre"}


@pytest.mark.slow
def test_the_shield_page_shows_the_difference(follow):
    assert unsafe(follow("docs/shield.md")[1]) == {"ssdre"}


@pytest.mark.slow
def test_the_tuning_page_tunes_and_finds_an_optimum(follow):
    output, _ = follow("docs/tuning.md")
    assert "-c 'examples/pid.py:PID[kp=" in output
    # No safe path is nearer than the reference 0.7·sin t cut off at ±0.5, which gives 0.61.
    assert 0.60 < float(re.search(r"best known J_e: (\S+)", output)[1]) < 0.63


def test_every_link_leads_somewhere(repo):
    for page in (repo / "README.md", *repo.glob("docs/**/*.md")):
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
