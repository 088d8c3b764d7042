"""A real scheduler and two workers, on the loopback address."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import benchmark
from benchmark._running.fingerprints import provenance
from benchmark._running.workers import cluster as cluster_module
from envs import references

pytestmark = pytest.mark.slow

# Left to its defaults, Dask listens on every interface and asks the way to a public address.
ONLY_LOOPBACK = """
import sys

def refuse(event, arguments):
    if event in ("socket.bind", "socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        if arguments[1][0] not in ("127.0.0.1", "::1"):
            print(event, arguments[1], file=open(__file__ + ".refused", "a"))
            raise PermissionError(arguments[1])

sys.addaudithook(refuse)
"""

PUSH = """
#include <force.h>
typedef double controller_real;
typedef struct { int unused; } controller_state;
void controller_reset(controller_state *state) {}
int controller_act(controller_state *state, const double *obs, double *u) { u[0] = FORCE; return 0; }
"""
SUM = """
import os
import controllers

class Sum(controllers.Wrapper):
    def __init__(self, controller, scenario, other, offset):
        super().__init__(controller, scenario)
        assert all("safetrack-" in path for path in (__file__, other, offset, os.environ["CC"])), "not sent"
        self.other, self.offset = controllers.make(other, scenario), float(open(offset).read())
    def act(self, obs):
        return self.controller.act(obs) + self.other.act(obs) + self.offset
"""


class Dask:
    """Started with the commands of docs/running.md, on a free port."""

    def __init__(self, folder, documented):
        self.folder, self.processes, self._documented = folder, [], documented
        (folder / "sitecustomize.py").write_text(ONLY_LOOPBACK)

    def words(self, command):
        (line,) = [line for line in self._documented if command in line]
        return line.replace("tcp://127.0.0.1:8786", str(self.address())).replace("8786", "0").split()[1:]

    def start(self, role, *more):
        command = [*self.words(f"dask {role}"), *more]
        with open(self.folder / "dask.log", "a") as log:
            path = os.pathsep.join([str(self.folder), str(provenance.ROOT)])
            env = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(self.folder), "PYTHONPATH": path}
            self.processes.append(subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log, env=env))

    def address(self):
        try:
            return json.loads((self.folder / "scheduler.json").read_text())["address"]
        except (OSError, ValueError):
            return None

    def registered(self):
        return (self.folder / "dask.log").read_text().count("Registered to:")


@pytest.fixture
def dask(desk, tmp_path_factory, doc_blocks):
    dask = Dask(tmp_path_factory.mktemp("cluster"), doc_blocks("docs/running.md", "console")[0].splitlines())
    try:
        dask.start("scheduler", "--scheduler-file", "scheduler.json")
        desk.wait_until(dask.address)
        yield dask
    finally:
        for process in dask.processes:
            process.kill()
            process.wait()
    assert not list(dask.folder.glob("*.refused"))


def add_workers(desk, dask, count, nanny=False):
    for _ in range(count):
        dask.start("worker", "--nanny" if nanny else "--no-nanny")
    desk.wait_until(lambda: dask.registered() == count)


def test_a_cluster_gives_the_local_rows(desk, dask, line, monkeypatch):
    add_workers(desk, dask, 2, nanny=True)
    there = ["--scheduler", dask.address()]
    log = desk.folder / "calls.log"
    desk.write("deep/helper.py", "U = -0.5")
    np.save("deep/beside.npy", -0.25)
    np.save("given.npy", -0.125)
    shipped = desk.write(
        "deep/shipped.py",
        """
        from pathlib import Path
        import numpy as np

        class Shipped:
            def __init__(self, scenario, file):
                import helper
                self.u = helper.U + np.load(Path(__file__).parent / "beside.npy") + np.load(file)
            def act(self, obs): return [self.u]
        """,
    )
    desk.write("own/sign.py", "SIGN = -1")
    desk.write("own/metrics.py", "import sign\ndef push(frame): return sign.SIGN * frame.u0[0]")
    flags = ["--timeout", 3, "--metric", f"{desk.folder / 'own/metrics.py'}:push"]
    texts = [
        "cbf-qp",
        f"mine.py:Jittery[log={log}]",
        f"{shipped}:Shipped[file={desk.folder / 'given.npy'}]",
        *(f"mine.py:Faulty[how={how}]" for how in ("hang", "kill", "typo")),
    ]
    assert desk.run(*texts, episodes=3, jobs=2, out="here", more=flags).code == 1
    log.unlink()
    answer = desk.run(*texts, episodes=3, jobs=2, more=[*there, *flags])
    assert answer.code == 1, answer.err
    assert set(desk.rows().set_index("controller").push[texts[2]]) == {0.875}
    pd.testing.assert_frame_equal(desk.scores("here"), desk.scores(), check_exact=True)
    assert desk.rows().status.value_counts().to_dict() == {"ok": 15, "timeout": 1, "crashed": 1, "error": 1}
    assert all(Path(file).is_relative_to(dask.folder) for *_, file in desk.log()) and len(desk.log()) == 3
    assert set(json.loads(Path("results/run.json").read_text())["machines"]) == set(desk.rows().machine)
    # Dask's own workers outlived it all, and nothing of the run is left on them.
    assert all(process.poll() is None for process in dask.processes)
    assert not any(desk.is_alive(pid) for pid, *_ in desk.log())
    assert not list(dask.folder.rglob("mine.py"))

    desk.write("mine.py", (desk.folder / "mine.py").read_text() + "Mine = Constant")
    answer = desk.cli(*dask.words("benchmark run")[3:], "-s", "line.py:line", "--episodes", 1, "--out", "doc")
    assert answer.code == 0, answer.err
    assert desk.rows("doc").suite.nunique() == 6

    class Notebook:
        def __init__(self, scenario):
            pass

        def act(self, obs):
            return [-2.0]

    assert benchmark.run(line, Notebook, scheduler=dask.address()).J_e[0] == pytest.approx(0.16)

    # So do a wrapper, whatever its parameters name, and the headers on the compiler's path.
    desk.write("far/force.h", "#define FORCE (-0.5 * SCALE)")
    desk.write("push.c", PUSH)
    desk.write("deep/sum.py", SUM)
    desk.write("offset.bin", "-0.125")
    monkeypatch.setenv("CC", f"cc -I {desk.folder / 'far'} -DSCALE=2")
    inner = f"{desk.folder / 'mine.py'}:Constant[u=-0.25]"
    text = f"push.c+deep/sum.py:Sum[other={inner!r},offset={desk.folder / 'offset.bin'}]"
    rows = benchmark.run(line, text, "delay[periods=10,told=false]", episodes=1, scheduler=dask.address())
    assert (rows.message[0], rows.J_e[0]) == ("", pytest.approx(0.2 - 1.375 * 0.1**2 / 2))

    # A table travels inside its scenario, and as a file for a controller whose own file reads it.
    desk.write("lap.csv", "t,y\n0,0\n0.2,0.5\n")
    lap = 'from envs import references\nlap = line.replace(name="lap", reference=references.table("lap.csv"))'
    desk.write("both.py", f"from line import line\nfrom mine import Constant\n{lap}")
    assert benchmark.run("both.py:lap", "both.py:Constant", scheduler=dask.address()).J_e[0] == pytest.approx(
        0.13
    )
    held = line.replace(name="held", reference=references.table("lap.csv"))
    os.remove("lap.csv")
    assert benchmark.run(held, Notebook, scheduler=dask.address()).J_e[0] == pytest.approx(0.11)


def test_losing_a_worker_costs_nothing_and_losing_the_scheduler_keeps_the_rows(desk, dask):
    add_workers(desk, dask, 2)
    text = f"mine.py:Jittery[pause=0.1,log={desk.folder / 'calls.log'}]"
    process = desk.start(*desk.words(text, episodes=30), "--scheduler", dask.address())
    victim = dask.processes[1]
    desk.wait_until(lambda: sum(int(parent) == victim.pid for _, parent, _ in desk.log()) >= 2)
    victim.kill()
    _, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    assert desk.run(text, episodes=30, jobs=2, out="here").code == 0
    pd.testing.assert_frame_equal(desk.scores("here"), desk.scores(), check_exact=True)

    built = len(desk.log())
    process = desk.start(*desk.words(text, episodes=200), "--scheduler", dask.address())
    desk.wait_until(lambda: len(desk.log()) > built + 5)
    dask.processes[0].kill()
    _, err = process.communicate(timeout=300)
    assert process.returncode == 2 and "Dask" in err and "the same command resumes" in err
    assert "Traceback" not in err
    assert 30 < len(desk.rows()) < 200 and set(desk.rows().status) == {"ok"}


def test_a_cluster_that_cannot_do_the_job_says_why(desk, dask, monkeypatch):
    words = ["run", "-s", "mechanical", "-c", "sdre", "--scheduler", dask.address()]
    with monkeypatch.context() as patch:
        patch.setattr(cluster_module, "WAIT_FOR_WORKERS_SECONDS", 0.5)
        answer = desk.cli(*words)
    assert answer.code == 2 and "no worker" in answer.err

    add_workers(desk, dask, 1)
    monkeypatch.setattr(provenance, "code_digest", lambda: "another")
    answer = desk.cli(*words)
    assert answer.code == 2 and "SafeTrack differs" in answer.err

    for process in dask.processes:
        process.kill()
        process.wait()
    monkeypatch.setattr(cluster_module, "CONNECT_SECONDS", 1)
    answer = desk.cli(*words)
    assert answer.code == 2 and "cannot reach a Dask scheduler" in answer.err
