import pytest

from benchmark._checking.contract import examine
from benchmark._running.fingerprints.dependencies import Dependencies
from benchmark._running.planning.sources import scenario_source
from benchmark._running.workers.tasks import ControllerSource, Task

TEMPLATE = """
import time
import numpy as np

class C:
    shared = 0.0
    def __init__(self, scenario):
        self.total = 0.0
    def reset({reset}):
        pass
    def act(self, obs):
        {act}
"""


def check(desk, act):
    desk.write("c.py", TEMPLATE.format(act=act, reset="self, seed=None"))
    return desk.cli("check", "c.py:C", "-s", "line.py:line", "--timeout", 3)


def breach(desk, line, act, reset="self, seed=None"):
    """What `check` would mark FAIL, without its worker process."""
    text = f"{desk.write('c.py', TEMPLATE.format(act=act, reset=reset))}:C"
    controller = ControllerSource(text, text, None, text, "", Dependencies(), "")
    findings = examine(Task(scenario_source(line), controller, "paper", 0, 0))
    (failure,) = (finding.text for finding in findings if finding.level == "FAIL")
    return failure


@pytest.mark.parametrize(
    ("act", "advice"),
    [
        ("return np.zeros((1, 1))", "Return a flat array of 1"),
        ("return [np.inf if obs[0] < 0.955 else -1]", "t = 0.05 s"),
        ("self.total -= 0.1; return [self.total]", "after reset it acts differently at t = 0 s"),
        ("C.shared -= 0.01; return [C.shared]", "Keep its state in self"),
        ("return np.random.default_rng().normal(size=1)", "default_rng(seed)"),
        ("return [1 / self.total]", "c.py, line 12: return [1 / self.total]"),
    ],
)
@pytest.mark.slow
def test_a_breach_comes_with_what_to_fix(desk, line, act, advice):
    assert advice in breach(desk, line, act)


@pytest.mark.slow
def test_a_reset_without_a_seed(desk, line):
    assert "reset(self, seed=None)" in breach(desk, line, "return [0]", reset="self")


@pytest.mark.slow
def test_a_hang_fails_the_command(desk):
    answer = check(desk, "time.sleep(60)")
    assert answer.code == 1 and "FAIL" in answer.out and "did not finish within 3 s" in answer.out


@pytest.mark.slow
def test_being_slow_or_unsafe_is_a_note_and_no_breach(desk):
    answer = check(desk, "time.sleep(0.011); return [2]")
    assert answer.code == 0 and "misses deadlines" in answer.out and "unsafe" in answer.out


@pytest.mark.slow
def test_declining_everything_is_not_a_pass(desk):
    answer = desk.cli("check", "mine.py:Faulty[how=decline]", "-s", "mechanical")
    assert answer.code == 1 and "it needs two inputs" in answer.out and "Nothing was checked" in answer.out
