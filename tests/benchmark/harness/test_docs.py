"""The examples of docs/running.md, own-controller.md and debugging.md, run as they are written."""

import re
import shlex
import sys

import pandas as pd
import pytest
from matplotlib import pyplot

from benchmark._running import defaults

pytestmark = pytest.mark.slow


def test_running_shell_examples(desk, doc_blocks):
    answer = desk.shell("-ec", "\n".join(doc_blocks("docs/running.md", "sh")), command=["bash"])
    assert answer.code == 0, answer.err
    assert desk.rows().groupby("suite").size().to_dict() == {"paper": 3, "noise": 5, "delay": 5}
    assert "is verified" in answer.out


def test_running_python_example(desk, doc_blocks):
    (example,) = doc_blocks("docs/running.md", "python")
    answer = desk.shell("-c", example, command=[sys.executable])
    scores = {name: float(J_e) for name, J_e in re.findall(r"^(\w+) +([\d.]+)$", answer.out, re.MULTILINE)}
    assert set(scores) == {"ssdre", "Spring", "stiff"}, answer.err
    assert scores["stiff"] < scores["Spring"]
    assert not (desk.folder / "results").exists()


def test_running_names_every_flag(desk, repo):
    page = (repo / "docs/running.md").read_text(encoding="utf-8")
    for command, text in (("run", page), ("play", (repo / "docs/debugging.md").read_text(encoding="utf-8"))):
        for flag in set(re.findall(r"--[a-z]+", desk.cli(command, "--help").out)) - {"--help"}:
            assert f"`{flag}" in text
    assert f"| {defaults.TIMEOUT:g} |" in page and f"{defaults.MAX_EPISODES:,} episodes" in page


def test_debugging_examples(desk, doc_blocks):
    for line in doc_blocks("docs/debugging.md", "sh")[0].splitlines():
        assert desk.cli(*shlex.split(line)[3:]).code == 0
    assert (desk.folder / "play.png").read_bytes().startswith(b"\x89PNG")
    assert len(pd.read_csv("samples.csv")) == 1001
    exec(doc_blocks("docs/debugging.md", "python")[0], {})
    pyplot.close("all")
    assert (desk.folder / "both.pdf").exists()


def test_own_controller_leads_to_a_ranked_row(desk, doc_blocks):
    (source,), (commands,) = (doc_blocks("docs/own-controller.md", kind) for kind in ("python", "sh"))
    desk.write("mine.py", source)
    answer = desk.shell("-ec", commands, command=["bash"])
    assert answer.code == 0, answer.out + answer.err
    assert "keeps the contract" in answer.out
    assert re.search(r"^\d +mine\.py:Mine[ *]+safe", answer.out, re.MULTILINE)
    assert desk.rows().status.tolist() == ["ok"] * 3
