import re

import casadi as ca
import pytest

from benchmark._checking.plausibility import doubts
from benchmark.scenario_text import load_scenario
from envs import Parameter, Scenario
from envs.scenarios import NAMES

CART = {
    "name": "cart",
    "dynamics": lambda x, u: [x[1], u[0]],
    "output": lambda x: [x[0]],
    "reference": [1.0],
    "constraints": {"wall": lambda x: 1.2 - x[0]},
    "x0": [0, 0],
    "u_min": [-10],
    "u_max": [10],
    "duration": 6.0,
}
WRONG = {
    "input u1 does nothing": {"u_min": [-10, -1], "u_max": [10, 1]},
    "No input moves the output y0": {"dynamics": lambda x, u: [-x[0], u[0]]},
    "No input moves the constraint late": {"constraints": {"late": lambda x, t: 10 - t}},
    "parameter mass has a range": {"parameters": {"mass": Parameter(1, low=0.5, high=2)}},
    "too weak": {"u_min": [-0.01], "u_max": [0.01]},
    "as fast as the plant can follow": {"reference": lambda t: [ca.sin(100 * t)]},
    "realistic `u_min`": {"u_min": [-1e9], "u_max": [1e9]},
    "less than one period": {"dynamics": lambda x, u: [x[1], 4e4 * x[0] + u[0]]},
    "as fast as the period": {"dynamics": lambda x, u: [x[1], 1e7 * (u[0] - x[1])]},
    r"y1 \(range 1e\+03\) hides y0": {"output": lambda x: [x[0], 1e3 * x[0]], "reference": [1, 1e3]},
    "list it in `angles`": {"outputs": ["heading [rad]"], "reference": [-6.0]},
    "no input keeps wall positive": {"x0": [1.0, 3.0]},
    "`random_start` look doomed": {"random_start": ([0, 0], [1, 6])},
    "gave no safe start": {"random_start": ([2, 0], [3, 0])},
    "more than the tolerance": {"noise_std": 0.1},
    "more than its margin": {"x0": [1.199, 0], "reference": [0.0]},
    "can span only about 2": {"state_scale": [1, 50], "x_min": [-ca.inf, -1], "x_max": [ca.inf, 1]},
    "idles at its limit of 290": {
        "dynamics": lambda x, u: [x[1], u[0] - 300],
        "u_min": [290],
        "u_max": [310],
    },
}


@pytest.mark.parametrize("warning", WRONG)
@pytest.mark.slow
def test_each_kind_of_mistake_gets_its_warning(warning):
    assert any(re.search(warning, doubt) for doubt in doubts(Scenario(**CART | WRONG[warning])))


@pytest.mark.slow
def test_sound_scenarios_get_none(repo):
    files = [
        *repo.glob("examples/plants/*.py"),
        repo / "examples/pendulum.py",
        repo / "examples/quadrotor.py",
    ]
    for text in [Scenario(**CART), *NAMES, *(f"{file}:{file.stem}" for file in files)]:
        assert doubts(load_scenario(text)) == [], text


def test_it_prints_each_value_with_its_name_and_unit(command, repo):
    code, output = command(f"describe -s {repo}/examples/plants/exothermic.py:exothermic --no-controllers")
    assert code == 0
    assert re.search(r"concentration \[mol/L\] +0.8 +0.1 +\S+ +±0.01 +0.0002 ", output)
    assert re.search(r"coolant \[K\] +290 +310 +- +300 +0.01 +±20% about 300\n", output)
    assert re.search(r"tolerance +0.002 mol/L *\n", output)
    assert "Nothing looks wrong" in output


@pytest.mark.slow
def test_it_marks_what_was_given_and_shows_a_warning(command):
    assert "tolerance (given)" in command("describe -s cable-robot --no-controllers")[1]
    assert (
        "warning: The first start looks doomed"
        in command("describe -s problems.py:doomed --no-controllers")[1]
    )


@pytest.mark.slow
def test_controllers_describe_themselves_decline_or_fail(command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from controllers import Controller, Unsupported\n"
        "class Telling(Controller):\n"
        "    def describe(self): return {'period': f'{self.scenario.dt}\\x1b'}\n"
        "class Declining(Controller):\n"
        "    def __init__(self, scenario): raise Unsupported('too few inputs')\n"
        "class Broken(Controller):\n"
        "    def __init__(self, scenario): 1 / 0\n"
    )
    code, output = command(
        "describe -s problems.py:cart --suite slow -c mine.py:Telling -c mine.py:Declining"
    )
    assert code == 0
    assert "period: 0.05\\x1b" in output
    assert "declines the scenario: too few inputs" in output
    code, output = command("describe -s problems.py:cart -c mine.py:Broken -c problems.py:PD")
    assert code == 1
    assert "ZeroDivisionError" in output and "It does not describe itself" in output


def test_a_controller_is_described_as_it_is_told_the_suite(command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from controllers import Controller\n"
        "class Telling(Controller):\n"
        "    def describe(self): return {'knows': self.scenario.suite}\n"
    )
    suite = "delay[periods=4]+noise[told=false]"
    code, output = command(f"describe -s problems.py:cart --suite {suite} -c mine.py:Telling")
    assert code == 0
    assert "in the suite noise[told=false]+delay[periods=4]." in output
    assert "knows: delay[periods=4]\n" in output


@pytest.mark.slow
def test_the_list_has_each_suites_parameters_and_a_plug_ins_wrapper(command, tmp_path, monkeypatch):
    (info := tmp_path / "soft-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: soft\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[safetrack.wrappers]\nsoften = soft:Soften\n")
    monkeypatch.syspath_prepend(tmp_path)
    listing = " ".join(command("list")[1].split())
    assert "+shield " in listing and "+soften a plug-in, soft:Soften" in listing
    assert all(text in listing for text in ("late [periods=2]", "[factor=5]", "[level=2]", "[told=false]"))


def test_the_example_on_the_page_of_defaults_runs(doc_blocks):
    exec(doc_blocks("docs/defaults.md", "python")[0], {})
