"""What differs on Windows, simulated here."""

import dataclasses
import errno
import os

import pytest

from benchmark._running import store
from benchmark._running.fingerprints import provenance
from benchmark._running.fingerprints.dependencies import Dependencies, file_digest
from benchmark._running.planning import sources
from benchmark._running.workers import cluster
from benchmark._running.workers.tasks import ControllerSource, Task

pytestmark = pytest.mark.slow

ADDER = """
import numpy as np

class Adder:
    def __init__(self, scenario, one, other):
        import helper
        self.u = helper.U + np.loadtxt(one) + np.loadtxt(other)
    def act(self, obs): return [self.u]
"""


def test_files_from_windows_keep_their_places_on_another_systems_worker(desk, line):
    files = {
        r"C:\Users\me\work\code\adder.py": ADDER,
        r"C:\Users\me\lib\helper.py": "U = -1",
        r"C:\Users\me\work\data\k.txt": "-0.5",
        r"D:\Users\me\work\data\k.txt": "-0.25",
    }
    needs = Dependencies()
    needs.files = {path: file_digest(desk.write("scratch", text)) for path, text in files.items()}
    needs.folders = [r"C:\Users\me\lib"]
    contents = {path: text.encode() for path, text in files.items()}
    shipment = cluster.Shipment("run", provenance.code_digest(), contents, r"C:\Users\me\work", windows=True)
    (scenario,) = sources.scenario_sources(None, line, 1)
    scenario = dataclasses.replace(scenario, needs=Dependencies())
    mirror = cluster._Mirror(shipment, str(desk.folder))
    try:
        for file in (r"code\adder.py", r"c:\users\me\work\code\adder.py"):
            text = rf"{file}:Adder[one=data\k.txt,other=D:\Users\me\work\data\k.txt]"
            controller = ControllerSource(text, text, None, "adder", "", needs, "")
            row = mirror.outcome(Task(scenario, controller, "paper", 0, 0), 60).row
            assert (row["message"], row.get("J_e")) == ("", pytest.approx(0.2 - 0.02 * 1.75))
    finally:
        mirror.close()


def test_a_run_carries_on_while_its_table_is_open_in_a_spreadsheet(desk, monkeypatch):
    desk.run("mine.py:Constant", episodes=2)
    replace = os.replace

    def refuse(source, target):
        if str(target).endswith("episodes.csv"):
            raise PermissionError(errno.EACCES, "The file is being used by another process")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", refuse)
        answer = desk.run("mine.py:Constant", episodes=6)
    assert answer.code == 0 and "6/6" in answer.out and answer.err.count("Excel") == 1
    assert len(desk.rows()) == 2
    assert "6 of them from an earlier run" in desk.run("mine.py:Constant", episodes=6).out
    assert len(desk.rows()) == 6 and not (desk.folder / "results" / store.JOURNAL).exists()
