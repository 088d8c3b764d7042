import pytest

from benchmark.cli import main

PROBLEMS = """
from controllers import Controller, Range
from envs import Scenario

cart = Scenario(
    name="cart",
    dynamics=lambda x, u: [x[1], u[0]],
    output=lambda x: [x[0]],
    reference_dynamics=lambda v: [0],
    reference_output=lambda v: v,
    constraints={"wall": lambda x: 0.91 - x[0]},
    x0=[0.0, 0.0], v0=[0.9], u_min=[-10], u_max=[10], duration=1.0,
)
unstable = cart.replace(
    name="unstable", dynamics=lambda x, u: [x[1], 100 * x[0] + 20 * u[0]], duration=4.0, dt=0.02
)
doomed = cart.replace(name="doomed", x0=[0.9, 5.0], duration=0.1)


class PD(Controller):
    def __init__(self, scenario, kp=4.0, kd=8, mode="plain"):
        self.kp, self.kd, self.broken = kp, kd, mode == "broken"

    def reset(self, seed=None):
        self.first = True

    def act(self, obs):
        if self.broken:
            raise RuntimeError("as asked")
        if self.first:
            self.first = False
            with open("starts.log", "a") as log:
                print(obs[0], file=log)
        return [self.kp * (obs[2] - obs[0]) - self.kd * obs[1]]

    @classmethod
    def search_space(cls, scenario):
        return {"kp": Range(1.0, 300.0, log=True), "kd": (2, 30), "mode": ["plain", "other", "broken"]}


class Backwards(PD):
    @classmethod
    def search_space(cls, scenario):
        return {"kp": Range(3, 1)}


class Misspelt(PD):
    @classmethod
    def search_space(cls, scenario):
        return {"kq": Range(1, 3)}
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds problems.py, and gives its exit code and output."""
    (tmp_path / "problems.py").write_text(PROBLEMS)
    monkeypatch.chdir(tmp_path)

    def run(line):
        code = main(line.split())
        captured = capsys.readouterr()
        return code, captured.out + captured.err

    return run
