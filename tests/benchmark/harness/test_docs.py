"""The examples of docs/running.md, own-controller.md and debugging.md, run as they are written."""

import re
import shlex
import sys

import pandas as pd
import pytest
from matplotlib import pyplot

import benchmark
from benchmark._running import defaults

pytestmark = pytest.mark.slow


def follow(desk, commands):
    answers = [desk.cli(*shlex.split(line)[3:]) for line in commands.splitlines()]
    assert not any(answer.code for answer in answers), answers
    return "".join(answer.out for answer in answers)


def test_running_shell_examples(desk, doc_blocks):
    assert "is verified" in follow(desk, "".join(doc_blocks("docs/running.md", "sh")))
    assert desk.rows().groupby("suite").size().to_dict() == {"paper": 3, "noise": 5, "delay": 5}


def test_running_python_example(desk, doc_blocks):
    (example,) = doc_blocks("docs/running.md", "python")
    answer = desk.shell("-c", example, command=[sys.executable])
    scores = {name: float(J_e) for name, J_e in re.findall(r"^(\w+) +([\d.]+)$", answer.out, re.MULTILINE)}
    assert set(scores) == {"ssdre", "Spring", "stiff"}, answer.err
    assert scores["stiff"] < scores["Spring"]
    assert not (desk.folder / "results").exists()


def test_running_states_the_limit_on_episodes(repo):
    assert f"{defaults.MAX_EPISODES:,} episodes" in (repo / "docs/running.md").read_text(encoding="utf-8")


def test_debugging_examples(desk, doc_blocks):
    follow(desk, doc_blocks("docs/debugging.md", "sh")[0])
    assert (desk.folder / "play.png").read_bytes().startswith(b"\x89PNG")
    assert len(pd.read_csv("samples.csv")) == 1001
    exec(doc_blocks("docs/debugging.md", "python")[0], {})
    pyplot.close("all")
    assert (desk.folder / "both.pdf").exists()


def test_own_controller_leads_to_a_ranked_row(desk, doc_blocks):
    desk.write("mine.py", doc_blocks("docs/own-controller.md", "python")[0])
    said = follow(desk, doc_blocks("docs/own-controller.md", "sh")[0])
    assert "keeps the contract" in said
    assert re.search(r"^\W*\d\W+mine\.py:Mine\W+safe", said, re.MULTILINE)
    assert desk.rows().status.tolist() == ["ok"] * 3


def test_a_filter_of_fifteen_lines_is_ranked_beside_the_shield(desk, doc_blocks):
    source, commands = (doc_blocks("docs/own-controller.md", kind)[1] for kind in ("python", "sh"))
    assert len(source.splitlines()) <= 15
    desk.write("walls.py", source)
    said = follow(desk, commands)
    assert said.index("sdre+walls.py:Filter") < said.index("sdre ") > said.index("sdre+shield")
    rows = desk.rows()
    assert set(rows.suite) == {"noise+delay[periods=4]"} and set(rows.status) == {"ok"}
    unsafe = (rows.violations > 0).groupby(rows.controller).sum().to_dict()
    assert unsafe == {"sdre": 3, "sdre+walls.py:Filter": 0, "sdre+shield": 0}


def test_an_observer_of_fifteen_lines_lets_nmpc_run_on_measurements(desk, doc_blocks):
    source, commands = (doc_blocks("docs/own-controller.md", kind)[2] for kind in ("python", "sh"))
    desk.write("observer.py", source)
    follow(desk, commands)
    rows = desk.rows().set_index("controller")
    assert set(rows.status["nmpc"]) == {"unsupported"}
    observed = rows.loc["nmpc+observer.py:Observer"]
    assert not observed.violations.any()
    assert observed.J_e.iloc[0] < 1.25 * benchmark.play("mechanical", "nmpc", "sensors").metrics.J_e
