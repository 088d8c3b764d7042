"""An edit to a Python truth changes its digest, and nothing else does."""

import functools
import os
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest

from envs.physics.sources import class_digest

SOURCE = '''
import dataclasses, enum, functools, logging, threading
from pathlib import Path
import numpy as np
import rig_helper

GRAVITY = 9.81
GAINS = {"p": np.array([1.5, 2.5]), "kinds": {"dry", "wet", "icy"}}
LOG = logging.getLogger("rig")
UNUSED = 100

class Mode(enum.Enum):
    FAST = 11

@dataclasses.dataclass
class Motor:
    gain: float = 12.0

@functools.cache
def drag(v, c=0.3):
    return c * v if v < 13 else drag(v / 2)

def spring(k):
    return lambda s: k * s

class Base:
    mass = 4.0
    @property
    def weight(self):
        return self.mass * GRAVITY

class Rig(Base):
    """A rig."""
    pull, motor, mode = staticmethod(spring(7.0)), Motor(14.0), Mode.FAST
    def reset(self, x0, seed):
        """Begin."""
        import rig_late
        super().__init__()
        self.table = np.loadtxt(Path(__file__).parent / "data" / "table.csv")  # measured
        self.x = x0 + rig_late.OFFSET
        LOG.debug(threading.Lock())
    def advance(self, u, dt):
        with open("trace.csv", "a") as file:
            file.write("step")
        return [np.sin(x) - drag(x) + rig_helper.push(u) * GAINS["p"] for x in self.x]
'''
FILES = {
    "rig.py": SOURCE,
    "rig_helper.py": "SCALE = 21\ndef push(u):\n    return SCALE * u\n",
    "rig_late.py": "OFFSET = 22\n",
    "data/table.csv": "23\n",
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    """The class after one edit, in a folder of its own. Its text never reaches a file."""
    monkeypatch.chdir(tmp_path)

    def forget():
        for name in ("rig_helper", "rig_late"):
            sys.modules.pop(name, None)

    def edited(old="", new=""):
        folder = tmp_path / str(len(os.listdir(tmp_path)))
        (folder / "data").mkdir(parents=True)
        assert any(old in text for text in FILES.values())
        texts = {name: text.replace(old, new) for name, text in FILES.items()}
        source, scope = texts.pop("rig.py"), {"__file__": str(folder / "rig.py"), "__name__": "__main__"}
        for name, text in texts.items():
            (folder / name).write_text(text)
        forget()
        monkeypatch.syspath_prepend(folder)
        exec(compile(source, "<cell>", "exec"), scope)
        return scope["Rig"]

    yield edited
    forget()


@pytest.mark.parametrize(
    "edit",
    [
        *[(number, "99") for number in ("9.81", "2.5", "11", "12.0", "13", "14.0", "0.3", "4.0", "7.0")],
        *[(number, "99") for number in ("21", "22", "23")],
        *[("np.sin", "np.cos"), ("- drag", "+ drag"), ("icy", "oily"), ("mass * G", "mass / G")],
    ],
    ids=lambda edit: edit[0],
)
def test_what_decides_the_motion_counts(load, edit):
    assert class_digest(load())[0] != class_digest(load(*edit))[0]


@pytest.mark.parametrize(
    "edit", [("# measured", "\n\n# guessed"), ("A rig.", "Mine."), ("Begin.", "Go."), ("100", "101")]
)
def test_comments_folders_and_logs_do_not(load, tmp_path, edit):
    digest, files = class_digest(load())
    (tmp_path / "trace.csv").write_text("step")
    assert class_digest(load(*edit))[0] == digest and [file.name for file in files] == ["table.csv"]


def test_arguments_count_by_value(load):
    class Load:
        def __init__(self, last):
            self.values = np.r_[np.zeros(5000), last, np.zeros(5000)]

    rig = load()
    first, again, other = (class_digest(functools.partial(rig, load=Load(k))) for k in (1, 1, 2))
    assert first == again != other


@pytest.mark.slow
def test_another_process_agrees_after_cloudpickle(load, repo):
    rig = load("@functools.cache\n", "")  # cloudpickle sends a cached function by name
    code = "import pickle, sys, envs.physics.sources as s\n"
    code += "print(s.class_digest(pickle.load(sys.stdin.buffer))[0])"
    settings = os.environ | {"PYTHONPATH": os.pathsep.join([sys.path[0], str(repo)]), "PYTHONHASHSEED": "5"}
    there = subprocess.check_output([sys.executable, "-c", code], input=cloudpickle.dumps(rig), env=settings)
    assert there.decode().strip() == class_digest(rig)[0]


def test_a_scenario_that_the_class_reads_counts_by_its_definition(cart):
    def reading(scenario):
        return type("Rig", (), {"advance": lambda self, u, dt: scenario.model.dynamics(self.x, u)})

    before = class_digest(reading(cart))
    cart.derived("anything", lambda scenario: 1)
    assert before == class_digest(reading(cart)) != class_digest(reading(cart.replace(x0=[1, 0])))
