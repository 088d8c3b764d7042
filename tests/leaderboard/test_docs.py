import shlex
import shutil
from pathlib import Path

import pytest

from benchmark.cli import main
from leaderboard import results
from leaderboard.format import advice


def shortened(arguments):
    """The same command on one scenario and one episode of each suite."""
    if "--suite" in arguments:
        arguments += ["-s", "mechanical", "--episodes", "1"]
    if arguments[0] in ("run", "verify"):
        arguments += ["--jobs", "1"]
    return arguments + ["--seconds", "0.2"] * (arguments[0] == "render")


@pytest.mark.slow
def test_the_examples_of_both_pages_work(tmp_path, repo, doc_blocks, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["run", "-s", "mechanical", "-c", "ssdre", "--out", "leaderboard/published"]) == 0
    for line in "".join(doc_blocks("docs/leaderboard.md", "sh")).splitlines():
        program, *arguments = shlex.split(line)
        if program == "mkdir":
            Path(arguments[-1]).mkdir(parents=True)
        elif program == "cp":
            shutil.copy(repo / arguments[0], arguments[1])
        else:
            assert main(shortened(arguments[2:])) == 0, line
    assert set(results.read_episodes("results/site").controller) == {"ssdre", "sdre", "cbf-qp"}
    assert Path("results/site/figures/cable-robot_paths.pdf").exists()
    everyone = results.read_episodes("results/everyone")
    assert set(everyone.controller) == {"ssdre", "leaderboard/entries/my-pid/my_pid.py:PID"}
    assert len(list(Path("results/everyone/trajectories").iterdir())) == 2
    assert Path("results/two-robots.gif").read_bytes().startswith(b"GIF")

    names = {}
    shutil.copytree("results/second", "results", dirs_exist_ok=True)
    exec("".join(doc_blocks("docs/results.md", "python")), names)
    assert names["run"].margin.min() > 0
    for line in "".join(doc_blocks("docs/results.md", "sh")).splitlines():
        assert main(shortened(shlex.split(line)[3:])) == 0, line


def test_every_column_and_status_is_documented(repo):
    page = (repo / "docs/results.md").read_text("utf-8")
    assert [name for name in (*results.COLUMNS, *results.STATUSES) if f"`{name}`" not in page] == []
    page += (repo / "docs/logs.md").read_text("utf-8")
    assert [warning for warning in advice.WHAT_TO_TRY if f"| {warning} |" not in page] == []
