import os
import subprocess
import sys
import textwrap
import time
from dataclasses import dataclass
from pathlib import Path

import pytest

from benchmark._running.planning import sources
from benchmark.cli import main
from leaderboard.results import read_episodes

# ẋ = u from x = 1 towards 0, for 0.2 s. A constant u gives J_e = 0.2 + 0.02 u, and is safe if u < 0.5.
LINE = """
from envs import Scenario

line = Scenario(
    name="line",
    dynamics=lambda x, u: [u[0]],
    output=lambda x: [x[0]],
    reference_dynamics=lambda v: [0],
    reference_output=lambda v: [v[0]],
    constraints={"wall": lambda x: 1.1 - x[0]},
    x0=[1.0], v0=[0.0], u_min=[-4], u_max=[40], duration=0.2,
    random_start=([0.8], [0.95]), noise_std=0.002, workspace=([-5], [5]),
)
"""

MINE = """
import os, signal, sys, time
import numpy as np
from controllers import Controller, Unsupported


class Constant:
    def __init__(self, scenario, u=-1.0, log=None):
        self.u = u
        if log:
            with open(log, "a") as file:
                print(os.getpid(), os.getppid(), __file__, file=file)

    def act(self, obs):
        return [self.u]


class Jittery(Controller):
    def __init__(self, scenario, pause=0.0, log=None):
        Constant(scenario, log=log)
        time.sleep(pause)

    def reset(self, seed=None):
        self.rng = np.random.default_rng(seed)

    def act(self, obs):
        return [-obs[0] + self.rng.normal() + np.random.normal()]


class Faulty(Constant):
    \"\"\"Misbehaves from the published start only.\"\"\"

    def __init__(self, scenario, how, log=None):
        super().__init__(scenario, log=log)
        if how == "decline":
            raise Unsupported("it needs two inputs")
        self.how = how

    def act(self, obs):
        if obs[0] < 0.98:
            return [-1.0]
        while self.how == "hang":
            time.sleep(0.01)
        if self.how == "exit":
            sys.exit(3)
        if self.how == "vanish":
            os._exit(7)
        if self.how == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.how == "late":
            raise Unsupported("too late to decline")
        return {"nan": [np.nan], "long": [0, 0]}[self.how]
"""

TIMINGS = ["setup_s", "reset_s", "compute_s", "step_us_p50", "step_us_p99", "deadline_misses"]


@dataclass
class Answer:
    code: int
    out: str
    err: str


class Desk:
    """A user's working directory, with a tiny scenario and some controllers in it."""

    def __init__(self, folder, capfd):
        self.folder, self._capfd, self._started = folder, capfd, []
        self.write("line.py", LINE)
        self.write("mine.py", MINE)

    def write(self, name, text):
        file = self.folder / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(textwrap.dedent(text), encoding="utf-8")
        return file

    def edit(self, name, old, new):
        file = self.folder / name
        assert old in file.read_text(encoding="utf-8")
        file.write_text(file.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")

    def cli(self, *words):
        self._capfd.readouterr()
        code = main([str(word) for word in words])
        return Answer(code, *self._capfd.readouterr())

    @staticmethod
    def words(*controllers, episodes=None, jobs=1, out="results"):
        suite = ["--suite", "noise", "--episodes", str(episodes)] if episodes else []
        listed = [word for text in controllers for word in ("-c", text)]
        return ["run", "-s", "line.py:line", *listed, *suite, "--jobs", str(jobs), "--out", out]

    def run(self, *controllers, more=(), **settings):
        return self.cli(*self.words(*controllers, **settings), *more)

    def start(self, *words, command=(sys.executable, "-m", "benchmark"), **settings):
        """The command in a process of its own."""
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self._started.append(subprocess.Popen([*command, *words], **pipes | settings))
        return self._started[-1]

    def shell(self, *words, **settings):
        process = self.start(*words, **settings)
        out, err = process.communicate(timeout=600)
        return Answer(process.returncode, out, err)

    def rows(self, out="results"):
        return read_episodes(self.folder / out)

    def scores(self, out="results"):
        return self.rows(out).drop(columns=TIMINGS)

    def log(self, name="calls.log"):
        """(process, its parent, file) for each controller that was built."""
        file = self.folder / name
        return [line.split(" ", 2) for line in file.read_text().splitlines()] if file.exists() else []

    @staticmethod
    def wait_until(condition, seconds=90):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(0.02)

    @staticmethod
    def is_alive(pid):
        import psutil

        try:
            return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    def close(self):
        for process in self._started:
            process.kill()
            process.communicate()


@pytest.fixture(scope="session")
def ask_once():
    """Loading line.py takes a worker process to itself, so an unedited one is loaded once for all tests."""
    ask, answers = sources.ask, {}

    def remembering(worker, text, seconds, function, *arguments):
        if text != "line.py:line" or not os.path.isfile("line.py") or Path("line.py").read_text() != LINE:
            return ask(worker, text, seconds, function, *arguments)
        if (key := repr(arguments)) not in answers:
            answers[key] = ask(worker, text, seconds, function, *arguments)
        return answers[key]

    return remembering


@pytest.fixture
def desk(tmp_path, monkeypatch, capfd, ask_once):
    monkeypatch.setattr(sources, "ask", ask_once)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "160")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    desk = Desk(tmp_path, capfd)
    yield desk
    desk.close()


@pytest.fixture
def line():
    names = {}
    exec(LINE, names)
    return names["line"]
