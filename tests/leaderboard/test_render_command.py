import numpy as np
import pytest
from PIL import Image

from benchmark.cli import main

OWN = """
from controllers import Unsupported
from envs.scenarios import in_force

short = in_force("mechanical").replace(name="short", duration=0.5)

class Still:
    def __init__(self, scenario): pass
    def act(self, obs): return [0.0, 0.0]

class Brakes(Still):
    def act(self, obs): return -20 * obs[2:4]

class Broken(Still):
    def act(self, obs): return 1 / 0

class Declines(Still):
    def __init__(self, scenario): raise Unsupported("too hard")
"""


@pytest.fixture(autouse=True)
def own_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(OWN)


def render(*arguments):
    return main(["render", "-s", "own.py:short", "--seconds", "0.5", "--width", "300", *arguments])


@pytest.mark.slow
def test_the_gif_has_a_panel_for_each_controller_with_its_verdict():
    assert render("-c", "own.py:Still", "-c", "own.py:Brakes") == 0
    with Image.open("results/short.gif") as gif:
        assert (gif.width, gif.n_frames) == (600, 10)
        alarms = []
        for frame in (0, 9):
            gif.seek(frame)
            header = np.asarray(gif.convert("RGB"), dtype=int)[:40]
            red = header[..., 0] - header[..., 1] > 80
            alarms.append([bool(panel.any()) for panel in np.hsplit(red, 2)])
    # With no input the mass coasts into the wall.
    assert alarms == [[False, False], [True, False]]


def test_a_controller_that_fails_is_named_and_the_rest_are_drawn(capsys):
    assert render("-c", "own.py:Broken", "-c", "own.py:Declines", "-c", "own.py:Still", "--out", "a.gif") == 1
    errors = capsys.readouterr().err
    assert "ZeroDivisionError" in errors
    assert "too hard" in errors
    with Image.open("a.gif") as gif:
        assert gif.width == 300


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["-c", "nmcp"], "Did you mean 'nmpc'"),
        (["--seconds", "1e9"], "--seconds"),
        (["--width", "1600", "--seconds", "60"], "pixels"),
        (["--episode", "3"], "no episode 3"),
        (["--out", "own.py"], ".gif"),
    ],
)
def test_a_wrong_call_is_refused(capsys, arguments, cause):
    assert render(*arguments) == 2
    assert cause in capsys.readouterr().err
