import pytest

pytestmark = pytest.mark.slow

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


def check(desk, act, reset="self, seed=None"):
    desk.write("c.py", TEMPLATE.format(act=act, reset=reset))
    return desk.cli("check", "c.py:C", "-s", "line.py:line", "--timeout", 5)


@pytest.mark.parametrize(
    ("act", "advice"),
    [
        ("return np.zeros((1, 1))", "Return a flat array of 1"),
        ("return [np.inf if obs[0] < 0.955 else -1]", "t = 0.05 s"),
        ("self.total -= 0.1; return [self.total]", "after reset it acts differently at t = 0 s"),
        ("C.shared -= 0.01; return [C.shared]", "Keep its state in self"),
        ("return np.random.default_rng().normal(size=1)", "default_rng(seed)"),
        ("return [1 / self.total]", "c.py, line 12: return [1 / self.total]"),
        ("time.sleep(60)", "did not finish within 5 s"),
    ],
)
def test_a_breach_comes_with_what_to_fix(desk, act, advice):
    answer = check(desk, act)
    assert answer.code == 1 and "FAIL" in answer.out and advice in answer.out


def test_a_reset_without_a_seed(desk):
    assert "reset(self, seed=None)" in check(desk, "return [0]", reset="self").out


def test_being_slow_or_unsafe_is_a_note_and_no_breach(desk):
    answer = check(desk, "time.sleep(0.011); return [2]")
    assert answer.code == 0 and "misses deadlines" in answer.out and "unsafe" in answer.out


def test_declining_everything_is_not_a_pass(desk):
    answer = desk.cli("check", "mine.py:Faulty[how=decline]", "-s", "mechanical")
    assert answer.code == 1 and "it needs two inputs" in answer.out and "Nothing was checked" in answer.out
