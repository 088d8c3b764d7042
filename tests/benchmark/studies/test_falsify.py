"""The command `falsify`, and `play --case`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from benchmark.cli import main

SAMPLE = Path(__file__).with_name("case_format_1.json")
CODE = """
import numpy as np
from controllers import Unsupported
from envs import Scenario

line = Scenario(
    name="line", dynamics=lambda x, u: [u[0]], output=lambda x: [x[0]], reference=[0.0],
    constraints={"wall": lambda x: 1 - x[0]}, workspace=([-2], [2]),
    x0=[0.0], u_min=[-10], u_max=[10], duration=1.0, dt=0.1, random_start=([-0.5], [0.5]),
)


def note(word):
    with open("calls.log", "a") as log:
        print(word, file=log)


class Push:
    def __init__(self, scenario, u=0.0, then=None, after=0):
        if then == "decline":
            raise Unsupported("it needs two inputs")
        note("built")
        self.u, self.then, self.after, self.offset = u, then, after, 0.01 * np.random.rand()

    def reset(self, seed=None):
        note("reset")
        self.after -= 1

    def act(self, obs):
        if self.then == "interrupt" and self.after < 0:
            raise KeyboardInterrupt
        if self.then == "raise" and obs[0] > 0.45:
            raise RuntimeError("as asked")
        return [self.u - 0.01 * obs[0] + self.offset + 0.01 * np.random.rand()]


class Remembers:
    def __init__(self, scenario):
        self.u = 0.0

    def act(self, obs):
        self.u += 0.02
        return [self.u]
"""


@pytest.fixture(scope="module")
def code(tmp_path_factory):
    """One file for all tests, so that its scenario is compiled once."""
    path = tmp_path_factory.mktemp("falsify") / "mine.py"
    path.write_text(CODE)
    return path


@pytest.fixture
def call(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([str(word) for word in words])
        return status, "".join(capsys.readouterr())

    return run


@pytest.fixture
def names(code):
    return lambda controller: ("-s", f"{code}:line", "-c", f"{code}:{controller}")


def read_samples():
    return np.genfromtxt("samples.csv", delimiter=",", names=True)


def saved():
    return json.loads(Path("case.json").read_text())


@pytest.mark.parametrize("suite", ["starts", "noise", pytest.param("rough", marks=pytest.mark.slow)])
def test_a_violation_exits_with_1_and_is_replayed_exactly(call, names, suite):
    status, said = call("falsify", *names("Push[u=0.52]"), "--suite", suite, "--budget", 200)
    case = saved()
    assert (status, case["found"], case["outcome"]) == (1, True, "violation")
    assert "broken: wall" in said
    assert 0.3 < case["x0"][0] <= 0.5
    status, said = call("play", "--case", "case.json", *names("Push[u=0.52]"), "--csv", "samples.csv")
    assert (status, "This repeats the saved episode" in said) == (0, True)
    samples = read_samples()
    assert (samples["x0"][0], samples["wall"].min()) == (case["x0"][0], case["min_margin"])


@pytest.mark.parametrize("budget", [1, 2, 37])
def test_finding_nothing_spends_the_budget_on_one_controller_and_proves_nothing(call, names, budget):
    status, said = call("falsify", *names("Push"), "--budget", budget)
    assert (status, saved()["found"], saved()["episodes"]) == (0, False, budget)
    assert "proves nothing" in said
    assert f"of {budget} episodes" in said
    assert Path("calls.log").read_text().split() == ["built"] + ["reset"] * budget


@pytest.mark.slow
def test_the_seed_decides_the_search(call, names):
    def case(seed):
        call("falsify", *names("Push"), "--suite", "noise", "--budget", 15, "--seed", seed)
        return saved()

    assert case(1) == case(1)
    assert case(1)["recipe"] != case(2)["recipe"]


@pytest.mark.parametrize(
    ("controller", "outcome", "words", "replayed"),
    [
        ("Push[then=raise]", "error", "RuntimeError: as asked", 1),
        ("Push[u=-1.6]", "diverged", "workspace", 0),
    ],
)
def test_an_exception_or_a_divergence_is_a_finding(call, names, controller, outcome, words, replayed):
    status, said = call("falsify", *names(controller))
    assert (status, saved()["found"], saved()["outcome"], words in said) == (1, True, outcome, True)
    status, said = call("play", "--case", "case.json", *names(controller), "--csv", "samples.csv")
    assert (status, "This repeats the saved episode" in said) == (replayed, True)


def test_a_controller_that_remembers_is_not_blamed_for_earlier_episodes(call, names):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda message, **details: print(message))
        status, said = call("falsify", *names("Remembers"), "--budget", 20)
    assert (status, "built anew" in said) == (0, True)


def test_ctrl_c_saves_the_worst_so_far(call, names):
    status, said = call("falsify", *names("Push[then=interrupt,after=7]"))
    assert (status, saved()["episodes"], saved()["finished"]) == (130, 7, False)
    assert "saved in case.json" in said


@pytest.mark.parametrize(
    ("controller", "more", "words"),
    [
        ("Push", ("--budget", 0), "--budget"),
        ("Push", ("--seed", -1), "--seed"),
        ("Push", ("--suite", "hard"), "a group of suites"),
        ("Push", ("--out", "."), "folder"),
        ("Push[then=decline]", (), "declines"),
        ("Pull", (), "unknown name"),
    ],
)
def test_a_wrong_call_exits_with_2(call, names, controller, more, words):
    status, said = call("falsify", *names(controller), *more)
    assert (status, words in said, Path("case.json").exists()) == (2, True, False)


@pytest.mark.slow
def test_the_sample_case_replays_without_names(call):
    case = json.loads(SAMPLE.read_text())
    assert call("play", "--case", SAMPLE, "--csv", "samples.csv")[0] == 0
    samples = read_samples()
    assert list(samples[0])[1:5] == case["x0"]
    least = min(samples[margin].min() for margin in ("x1_margin", "x2_margin"))
    assert least == pytest.approx(case["min_margin"], abs=1e-3)


def edited(**changes):
    Path("case.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | changes))
    return "case.json"


@pytest.mark.parametrize(
    "change",
    [
        {"scenario": "planted.py:s"},
        {"controller": "planted.py:C"},
        {"controller": "planted:C"},
        {"controller": "ssdre+shield[backup=planted.py:f]"},
        {"controller": "policy.zip"},
    ],
)
def test_a_case_runs_no_code_that_the_user_did_not_name(call, change):
    Path("planted.py").write_text("open('ran', 'w').close()")
    status, said = call("play", "--case", edited(**change))
    assert (status, "only if you name it yourself" in said, Path("ran").exists()) == (2, True, False)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"definition": "0" * 16}, "has been edited"),
        ({"format": 2}, "Upgrade"),
        ({"x0": [2.9, 0, 0, 0]}, "its x0 is not what"),
        ({"x0": None}, "its x0 is not what"),
        ({"gain": [5, 1]}, "its gain is not what"),
        ({"parameters": [1]}, "its parameters is not what"),
        ({"x0": [float("nan")] * 4}, "finite"),
        ({"recipe": {"seed": 0, "numbers": [1.5]}}, "out of bounds"),
        ({"recipe": {"seed": 0, "numbers": [0.5]}}, "draws nothing"),
        ({"recipe": []}, "damaged"),
        ({"suite": "storm"}, "unknown suite"),
        ({"controller": "\x1b[2J"}, "line of text"),
    ],
)
def test_an_edited_case_is_refused_with_the_cause(call, change, words):
    status, said = call("play", "--case", edited(**change))
    assert (status, words in said) == (2, True), said


@pytest.mark.parametrize("content", [b"", b"[]", b"{}", b'{"format": 1}', b"\xff\x00", b"[" * 10**5], ids=len)
def test_a_file_that_is_no_case_is_refused(call, content):
    Path("case.json").write_bytes(content)
    status, said = call("play", "--case", "case.json")
    assert (status, "case.json is damaged, or is not a case" in said) == (2, True)


def test_play_takes_a_case_or_an_episode_but_not_both_or_neither(call):
    shutil.copy(SAMPLE, "case.json")
    assert "leave out" in call("play", "--case", "case.json", "--episode", 3)[1]
    assert "required" in call("play", "-s", "mechanical")[1]
    assert "no file" in call("play", "--case", "missing.json")[1]
