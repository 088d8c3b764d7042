"""Nothing that has finished is lost, and nothing that is stale is kept."""

import errno
import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmark._running import store
from benchmark._running.fingerprints import provenance
from benchmark._running.fingerprints.dependencies import Dependencies
from benchmark._running.workers.tasks import Outcome

pytestmark = pytest.mark.slow

SLOW = "mine.py:Jittery[pause=0.05,log=calls.log]"


def test_one_job_two_jobs_and_interrupted_runs_give_the_same_rows(desk):
    assert desk.run(SLOW, episodes=40, out="one").code == 0
    assert desk.run(SLOW, episodes=40, out="two", jobs=2).code == 0
    assert desk.rows("one").J_e.nunique() == 40
    pd.testing.assert_frame_equal(desk.scores("one"), desk.scores("two"), check_exact=True)

    (desk.folder / "calls.log").unlink()
    for stop, code in ((signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)):
        goal = len(desk.log()) + 8
        process = desk.start(
            *desk.words(SLOW, episodes=40), preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
        )
        desk.wait_until(lambda goal=goal: len(desk.log()) >= goal)
        process.send_signal(stop)
        _, err = process.communicate(timeout=60)
        assert process.returncode == code and "Traceback" not in err
        assert stop == signal.SIGKILL or "the same command resumes" in err
        assert 0 < len(desk.rows()) < 40
    assert "from an earlier run" in desk.run(SLOW, episodes=40).out
    assert len(desk.log()) <= 40 + 2 * 2  # each stop costs the episodes that were under way
    pd.testing.assert_frame_equal(desk.scores("one"), desk.scores(), check_exact=True)
    assert not (desk.folder / "results" / store.JOURNAL).exists()


def test_a_killed_run_leaves_no_hanging_worker(desk):
    process = desk.start(*desk.words("mine.py:Faulty[how=hang,log=calls.log]"))
    desk.wait_until(desk.log)
    process.kill()
    desk.wait_until(lambda: not desk.is_alive(desk.log()[0][0]), 30)


def test_whatever_changes_a_score_makes_the_episode_run_again(desk):
    desk.write("lib/__init__.py", "")
    desk.write("lib/outer.py", "from .inner import A")
    desk.write("lib/inner.py", "A = -1")
    desk.write("late.py", "B = -0.1")
    np.save("weights.npy", -0.01)
    desk.write(
        "c.py",
        """
        import numpy as np
        from lib.outer import A
        class C:
            def __init__(self, scenario):
                import late
                self.u = A + late.B + np.load("weights.npy") + 0.0
            def act(self, obs): return [self.u]
        """,
    )

    def ran_again_with(u, x0=1.0):
        answer = desk.run("c.py:C")
        assert desk.rows().J_e.tolist() == [pytest.approx(0.2 * x0 + 0.02 * u)]
        return "from an earlier run" not in answer.out

    assert ran_again_with(-1.11)
    desk.write("unrelated.py", "")
    assert not ran_again_with(-1.11)
    before = os.stat("lib/inner.py")
    desk.edit("lib/inner.py", "-1", "-2")
    os.utime("lib/inner.py", ns=(before.st_atime_ns, before.st_mtime_ns))  # as cached bytecode would miss
    assert ran_again_with(-2.11)
    desk.edit("late.py", "-0.1", "-0.2")
    assert ran_again_with(-2.21)
    np.save("weights.npy", -0.02)
    assert ran_again_with(-2.22)
    desk.edit("c.py", "+ 0.0", "+ 1.0")
    assert ran_again_with(-1.22)
    desk.edit("line.py", "x0=[1.0]", "x0=[0.9]")
    assert ran_again_with(-1.22, x0=0.9)


def test_a_replaced_policy_file_is_run_again(desk, repo):
    shipped = repo / "controllers/learned/policies"
    scores = []
    for algorithm in ("ppo", "ppo-lag"):
        shutil.copy(shipped / f"mechanical.{algorithm}.npz", "policy.npz")
        assert desk.cli("run", "-s", "mechanical", "-c", "policy.npz", "--jobs", 1).code == 0
        scores += desk.rows().J_e.tolist()
    assert len(set(scores)) == len(scores) == 2


def test_our_own_code_and_data_are_part_of_the_fingerprint(desk, monkeypatch):
    digests = {provenance.code_digest(desk.folder)}
    for name in ("envs/a.py", "controllers/b/c.npz", "controllers/d.json", "benchmark/episode.py"):
        desk.write(name, "1")
        digests.add(provenance.code_digest(desk.folder))
        shutil.move(name, f"elsewhere-{len(digests)}")
    assert len(digests) == 5
    for package in ("envs", "controllers", "benchmark"):
        shutil.rmtree(package)

    desk.run("mine.py:Constant", episodes=3)
    monkeypatch.setattr(provenance, "code_digest", lambda: "another")
    answer = desk.run("mine.py:Constant", episodes=2)
    assert "from an earlier run" not in answer.out
    assert "1 row(s) of mine.py:Constant that other code made" in answer.err


def test_a_second_run_keeps_other_rows_and_retries_failed_ones(desk):
    faulty = "mine.py:Faulty[how=nan,log=calls.log]"
    desk.run(faulty, episodes=3)
    assert desk.run(faulty, episodes=4).code == 1
    assert len(desk.log()) == 3 + 2
    desk.run(faulty, episodes=2, more=["--fresh"])
    assert len(desk.log()) == 3 + 2 + 2
    desk.run("mine.py:Constant")
    assert len(desk.rows()) == 5


def test_only_the_chosen_trajectories_are_kept(desk):
    for setting, kept in ((["--trajectories", "none"], 0), ([], 1), (["--trajectories", "all"], 3)):
        desk.run("mine.py:Constant", episodes=3, more=setting)
        assert len(list(desk.folder.glob("results/trajectories/*.npz"))) == kept
    desk.edit("mine.py", "u=-1.0", "u=-2.0")
    desk.run("mine.py:Constant", episodes=3)
    assert len(list(desk.folder.glob("results/trajectories/*.npz"))) == 1  # the stale two are gone


def test_two_runs_into_one_folder(desk):
    texts = [(f"mine.py:Constant[u={u}]", "mine.py:Jittery[pause=0.02]") for u in (-1, -2)]
    for process in [desk.start(*desk.words(*pair, episodes=60)) for pair in texts]:
        _, err = process.communicate(timeout=300)
        assert process.returncode == 0, err
    assert desk.rows().groupby("controller").size().tolist() == [60, 60, 60]
    assert len(json.loads(Path("results/run.json").read_text())["commands"]) == 2


@pytest.mark.parametrize("writes", [0, 5])
def test_a_full_disk_keeps_what_was_saved(desk, monkeypatch, writes):
    desk.run("mine.py:Constant", episodes=2)
    before = desk.rows()
    left = iter(range(writes))

    def fsync(descriptor):
        if next(left, None) is None:
            os.ftruncate(descriptor, os.fstat(descriptor).st_size - 20)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        answer = desk.run("mine.py:Constant", episodes=30)
    assert answer.code == 2 and "cannot write" in answer.err and "No space left" in answer.err
    pd.testing.assert_frame_equal(desk.rows().head(2), before)
    assert not list(desk.folder.rglob("*.tmp"))
    assert desk.run("mine.py:Constant", episodes=30).code == 0
    assert desk.rows().episode.tolist() == list(range(30))


def test_a_damaged_folder_is_refused_and_left_as_it_is(desk):
    file = desk.write("results/episodes.csv", "my,own\nnotes,here\n")
    answer = desk.cli("run", "-s", "mechanical", "-c", "sdre")
    assert answer.code == 2 and "episodes.csv" in answer.err
    assert file.read_text() == "my,own\nnotes,here\n"


JOURNAL_1 = (
    '\n{"format": 1, "row": {"scenario": "line", "controller": "pid", "suite": "paper", "episode": 0, '
    '"seed": 0, "status": "ok", "env_id": "SafeTrackUser/Line-v0", "fingerprint": "fp0123456789abcdef", '
    '"message": "", "J_e": 0.18, "settle_time": null, "violations": 0, "min_margin": Infinity}}\n'
)


def test_a_stored_journal_is_read_wherever_it_was_cut(tmp_path):
    row = json.loads(JOURNAL_1)["row"]
    for cut in range(1, len(JOURNAL_1) - 2, 23):
        folder = store.Store(tmp_path / str(cut))
        (folder.folder / store.JOURNAL).write_text(JOURNAL_1 + JOURNAL_1.replace("pid", "cut")[:cut])
        folder.add(Outcome(row | {"controller": "later"}))
        assert folder.fold()[["controller", "J_e"]].values.tolist() == [["later", 0.18], ["pid", 0.18]]


def test_a_later_journal_is_refused_and_kept(tmp_path):
    (tmp_path / store.JOURNAL).write_text('{"format": 2}\n')
    with pytest.raises(ValueError, match="Upgrade"):
        store.Store(tmp_path).fold()
    assert (tmp_path / store.JOURNAL).exists()


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("import numpy, json, envs, missing", []),
        ("import dep_space.deep.leaf", ["dep_space/deep/leaf.py"]),
        ("from dep_space.deep import leaf", ["dep_space/deep/leaf.py"]),
        ("import importlib; importlib.import_module('dep_cycle')", ["dep_cycle.py"]),
        ("load(HERE / 'data' / 'k.npy')", ["data/k.npy"]),
        ("open('k.csv', 'a')", []),
        ("np.loadtxt('k.csv')", ["k.csv"]),
        ("make('dep_cycle.py:Base[k=1]', scenario)", ["dep_cycle.py"]),
        ("x = '\\0.npy', 'a' * 9999, ''", []),
    ],
)
def test_the_files_that_code_depends_on(desk, monkeypatch, code, expected):
    for name in ("dep_space/deep/leaf.py", "dep_space/other.py", "data/k.npy", "k.csv"):
        desk.write(name, "")
    desk.write("dep_cycle.py", "import dep_start")
    monkeypatch.syspath_prepend(desk.folder)
    found = Dependencies()
    found.add_file(desk.write("dep_start.py", code))
    assert sorted(os.path.relpath(file) for file in found.finish().files) == sorted(
        [*expected, "dep_start.py"]
    )
