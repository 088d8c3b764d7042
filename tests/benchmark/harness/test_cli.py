import json
import os
import pty
import sys

import pytest

from controllers.catalogue import BUILT_IN, WRAPPER
from envs.scenarios import BUILT_IN_NAMES
from envs.suites import EVERY_SUITE, HARD_SUITES, SUITES

pytestmark = pytest.mark.slow

HEAVY = ("casadi", "numba", "numpy", "pandas", "matplotlib", "scipy", "torch", "envs", "controllers", "rich")


def test_help_loads_no_solver(desk):
    code = f"import sys, benchmark.cli as c; c.main(['--help']); print(set({HEAVY}) & set(sys.modules))"
    answer = desk.shell("-c", code, command=[sys.executable])
    assert answer.out.endswith("set()\n")
    for name in ("all", "run", "list", "check", "paper", "leaderboard", "verify", "speed", "tune", "train"):
        assert f"\n    {name}" in answer.out
        assert desk.cli(name, "--help").code == 0


def test_help_gives_every_command_a_purpose(desk):
    assert "Other:" not in desk.cli("--help").out


def test_list_and_help_name_everything(desk):
    listing = desk.cli("list").out
    assert all(f"\n  {name} " in listing for name in (*BUILT_IN_NAMES, *BUILT_IN, *EVERY_SUITE))
    assert all(name in desk.cli("run", "--help").out for name in (*SUITES, *HARD_SUITES))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("rnu", "Did you mean 'run'?"),
        ("run --episode 3", "Did you mean '--episodes'?"),
        ("run -s mechanicl", "Did you mean 'mechanical'?"),
        ("run -c ssdree", "Did you mean 'ssdre'?"),
        ("run -s mechanical -c sdre[gama=1]", "Did you mean 'gamma'?"),
        ("run -s mechanical -c sdre[gamma=-1]", "gamma = -1 is too small"),
        ("run -s mechanical -c nmpc[horizon=1000000000]", "horizon must be a whole number from 1 to"),
        ("run -c nmpc[horizon", "name[key=value"),
        ("run -c missing.py:Mine", "no file 'missing.py'"),
        ("run -c mine.py:Constnt", "Did you mean 'Constant'?"),
        ("run -s mine.py:Constant", "not a Scenario"),
        ("run --suite nois", "Did you mean 'noise'?"),
        ("run -c sdre+sheild", "Did you mean 'shield'?"),
        ("run -s mechanical -s line.py:line --suite slow[factor=20]", "on line"),
        ("check sdre -s mechanical --suite mismatch[level=100]", "a gain of mechanical"),
        ("run --episodes 0", "episodes must be"),
        ("run --episodes many", "--episodes"),
        ("run --suite starts --episodes 1000000000000", "episodes must be"),
        ("run --suite all --episodes 1000000", "one run may have 1,000,000"),
        ("run --jobs 0", "jobs must be"),
        ("run --seed -1", "seed must be"),
        ("run --timeout nan", "timeout must be"),
        ("run --timeout 1e300", "timeout must be"),
        ("run --trajectories some", "unknown trajectories"),
        ("run --out mine.py", "is a file"),
        ("verify nowhere", "does not exist"),
        ("verify . --sample 0", "sample must be"),
    ],
)
def test_a_mistake_gets_one_plain_line(desk, words, cause):
    answer = desk.cli(*words.split())
    assert (answer.code, answer.out) == (2, "")
    assert cause in answer.err and answer.err.count("\n") == 1
    assert not (desk.folder / "results").exists()


@pytest.mark.parametrize(
    ("flag", "source", "cause"),
    [
        ("-c", "x = 1\nimport not_installed", "bad.py, line 2: import not_installed"),
        ("-c", "import os; os._exit(4)", "exited with code 4"),
        ("-s", "from line import line\nX = line.replace(duration=1e12)", "1 to 1,000,000 steps"),
    ],
)
def test_a_file_that_cannot_be_imported(desk, flag, source, cause):
    desk.write("bad.py", source)
    answer = desk.cli("run", flag, "bad.py:X")
    assert answer.code == 2 and cause in answer.err


@pytest.mark.parametrize("name", ["envs/__init__.py", "controllers.py", "leaderboard/__init__.py"])
def test_a_folder_that_shadows_ours_is_named_with_the_way_out(desk, name):
    desk.write(name, "raise SystemExit('the wrong one was imported')")
    answer = desk.shell("list")
    assert answer.code == 2 and f"{desk.folder / name.split('/')[0]} shadows" in answer.err
    assert "`safetrack` command" in answer.err
    answer = desk.shell("-c", "from benchmark import run", command=[sys.executable])
    assert "shadows SafeTrack's package" in answer.err


def test_the_ways_out_of_shadowing_work(desk):
    for name in ("envs", "controllers", "leaderboard", "benchmark"):
        desk.write(f"{name}/__init__.py", "raise SystemExit('the wrong one was imported')")
    desk.write("controllers/own.py", (desk.folder / "mine.py").read_text())
    assert desk.shell(*desk.words("controllers/own.py:Constant"), command=["safetrack"]).code == 0
    assert desk.shell("list", command=[sys.executable, "-P", "-m", "benchmark"]).code == 0
    answer = desk.shell("check", "controllers.own:Constant", "-s", "mechanical", command=["safetrack"])
    assert answer.code == 2 and "has the name of SafeTrack's package 'controllers'" in answer.err


TWICE = """
from controllers import Wrapper

class Twice(Wrapper):
    def act(self, obs): return [2 * self.controller.act(obs)[0]]
"""


def test_a_plug_in_is_listed_ranked_and_run_again_when_it_changes(desk, monkeypatch):
    desk.write("site-packages/plug/__init__.py", "from plug.core import Constant")
    desk.write("site-packages/plug/core.py", (desk.folder / "mine.py").read_text())
    desk.write("site-packages/plug-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: plug\nVersion: 1\n")
    desk.write("site-packages/wrap.py", TWICE)
    desk.write(
        "site-packages/plug-1.dist-info/entry_points.txt",
        "[safetrack.controllers]\nsteady = plug:Constant\n[safetrack.wrappers]\ntwice = wrap:Twice",
    )
    monkeypatch.syspath_prepend(desk.folder / "site-packages")
    assert "steady" in desk.cli("list").out and "twice" in WRAPPER.summaries()

    def J_e():
        assert desk.run("steady+twice").code == 0
        return desk.rows().J_e.item()

    assert J_e() == pytest.approx(0.16)
    desk.edit("site-packages/plug/core.py", "u=-1.0", "u=-0.50")
    assert J_e() == pytest.approx(0.18)
    desk.edit("site-packages/wrap.py", "2 *", "3.0 *")
    assert J_e() == pytest.approx(0.17)


def test_every_suite_and_a_progress_bar_on_a_terminal(desk):
    reader, terminal = pty.openpty()
    words = [
        *desk.words("mine.py:Jittery[pause=0.05]"),
        "--suite",
        "all",
        "--suite",
        "hard",
        "--episodes",
        "2",
    ]
    process = desk.start(*words, stderr=terminal, env=os.environ | {"TERM": "xterm"})
    os.close(terminal)
    shown = b""
    with open(reader, "rb", buffering=0) as screen, pytest.raises(OSError):
        while chunk := screen.read(4096):
            shown += chunk
    assert process.wait() == 0 and b"21/21" in shown
    assert desk.rows().groupby("suite").size().to_dict() == dict.fromkeys(SUITES | HARD_SUITES, 2) | {
        "paper": 1
    }
    assert desk.rows().query("suite == 'gusts'").draw.nunique() == 2
    (command,) = json.loads((desk.folder / "results/run.json").read_text())["commands"]
    assert command.endswith("--suite all --suite hard --episodes 2 --seed 0")
