"""A user's wrapper, and a suite's text, in every command that runs episodes."""

import shlex
import shutil

import pytest

import controllers
from benchmark._running.fingerprints.mentions import rewritten
from benchmark._running.planning.sources import files_of
from envs.scenarios import in_force

pytestmark = pytest.mark.slow

CAP = """
import time
from controllers import Wrapper

class Cap(Wrapper):
    def __init__(self, controller, scenario, limit=None, hang=False):
        super().__init__(controller, scenario)
        assert not hasattr(controller, "capped"), "it was built for an earlier episode"
        controller.capped = True
        time.sleep(60 * hang)
        self.most = float(open(limit).read()) if limit else -1.0
    def act(self, obs):
        return [min(self.controller.act(obs)[0], self.most + 0.0)]

class Tell(Wrapper):
    def act(self, obs):
        raise RuntimeError(self.scenario.suite, self.controller.scenario.uncertainty.delay)
"""


def test_it_is_resumed_run_again_after_an_edit_and_verified_from_its_entry(desk):
    desk.write("own/cap.py", CAP)
    desk.write("most.bin", "-1")
    text = "mine.py:Constant[u=3]+own/cap.py:Cap[limit=most.bin]"

    def ran_again_with(u):
        answer = desk.run(text)
        assert desk.rows().J_e.tolist() == [pytest.approx(0.2 + 0.02 * u)]
        return "from an earlier run" not in answer.out

    assert ran_again_with(-1) and not ran_again_with(-1)
    desk.write("most.bin", "-2")
    assert ran_again_with(-2)
    desk.edit("own/cap.py", "+ 0.0", "- 1.0")
    assert ran_again_with(-3)
    for name in ("own", "most.bin", "mine.py"):
        shutil.move(name, "results")
    assert "is verified" in desk.cli("verify", "results", "--jobs", 1).out


def test_around_a_built_in_controller_it_is_still_the_users_code(desk):
    desk.write("cap.py", CAP)
    answer = desk.run("sdre+cap.py:Cap", "sdre+cap.py:Cap[hang=true]", episodes=2, more=["--timeout", 3])
    assert desk.rows().status.tolist() == ["ok", "ok", "timeout", "timeout"], answer.err
    words = ["sdre+cap.py:Cap+shield", "-s", "line.py:line"]
    assert "keeps the contract" in desk.cli("check", *words, "--suite", "delay[periods=3]+noise").out
    assert "+cap.py:Cap cannot be exported" in desk.cli("export", "-c", *words, "--out", "c").err


def test_a_suite_has_one_spelling_and_hides_what_is_not_told(desk, line):
    desk.write("cap.py", CAP)
    texts = ["delay[told=false, periods=5]+noise", "noise+delay[periods=5,told=false]", "delay[periods=2]"]
    more = [*(f"--suite={text}" for text in texts), "--episodes", 1]
    answer = desk.run("sdre+cap.py:Tell", "mine.py:Constant", more=more)
    rows = desk.rows().set_index(["controller", "suite"])
    assert sorted(rows.loc["mine.py:Constant"].index) == ["delay", texts[1]], answer.err
    # The input arrives 3 periods later, so x falls for 0.15 s instead of 0.18 s.
    assert rows.J_e["mine.py:Constant", texts[1]] - rows.J_e["mine.py:Constant", "delay"] == pytest.approx(
        (0.18**2 - 0.15**2) / 2
    )
    assert len(list(desk.folder.glob("results/trajectories/*.npz"))) == 2
    message = rows.message["sdre+cap.py:Tell", texts[1]]
    assert "('noise', 0)" in message
    assert "('delay', 2)" in rows.message["sdre+cap.py:Tell", "delay"]
    assert texts[1] in shlex.split(message.partition("repeat it with:")[2])
    assert "2 of them from an earlier run" in desk.run("mine.py:Constant", more=more).out
    assert "2 of 2 rows reproduce" in desk.cli("verify", "results", "--jobs", 1).out
    made = controllers.make("sdre+cap.py:Tell", in_force(line, texts[1]))
    assert made.scenario.suite == made.controller.scenario.suite == "noise"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sdre+shield[backoff=0.1]", []),
        ("sdre+a.py:F+shield[backup=b.py:brake]", ["a.py", "b.py"]),
        ("a.py:Outer[inner='sdre+b.py:F[k=k.bin]']", ["a.py", "b.py", "k.bin"]),
        ("a.py:A[many={'x': ['k.bin', ('b.py',)]}]", ["a.py", "b.py", "k.bin"]),
        ("a.py:A[inner=named_module:B]", ["a.py", "named_module.py"]),
        ("a.py:A[file=calls.log,trace_file=k.bin,mode=fast]", ["a.py"]),
        ("a.py:A[log_std=k.bin,record=b.py:note]", ["a.py", "b.py", "k.bin"]),
    ],
)
def test_the_files_that_a_text_names(desk, monkeypatch, text, expected):
    for name in ("a.py", "b.py", "named_module.py", "k.bin", "calls.log"):
        desk.write(name, "")
    monkeypatch.syspath_prepend(desk.folder)
    assert sorted(files_of(text).finish().files) == [str(desk.folder / name) for name in expected]
    assert rewritten(text, lambda mention: mention.text) == text
