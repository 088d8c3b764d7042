import json
import shutil
import time
from pathlib import Path

import numpy as np
import pytest

import controllers
import envs
from benchmark._search import optimum
from benchmark._search.shooting import Optimiser
from benchmark.episode import Rollout
from benchmark.scenario_text import load_scenario
from envs.scenarios import in_force
from leaderboard import best_known

pytestmark = pytest.mark.slow

# Found by a separate implementation, with steps of 0.02 to 0.04 s.
REFERENCE = {
    "mechanical": [0.80],
    "mechanical-conflict": [6.61],
    "mechanical-ring": [0.51, 0.34],
    "two-robots": [6.2],
    "cable-robot": [0.049],
}


def replayed(folder, scenario):
    """Each start's stored J_e, after checking that its stored inputs reach it safely."""
    entry = json.loads((folder / "best_known.json").read_text())["scenarios"][scenario.name]
    env = envs.make(scenario)
    assert entry["env_id"] == env.spec.id
    with np.load(folder / entry["inputs"]) as inputs:
        for start, J_e in enumerate(entry["J_e"]):
            env.reset(options={"episode": start})
            steps = [env.step(u) for u in inputs[f"start{start}"]]
            assert steps[-1][3]
            assert not any(step[4]["cost"] for step in steps)
            assert -sum(step[1] for step in steps) == pytest.approx(J_e, rel=1e-4)
    return entry["J_e"]


@pytest.mark.parametrize("name", REFERENCE)
def test_the_shipped_values_are_reached_and_a_built_in_controller_comes_close(repo, name):
    scenario = in_force(name)
    for start, best in enumerate(replayed(repo / "leaderboard", scenario)):
        assert best <= 1.05 * REFERENCE[name][start]
        runs = (
            Rollout(scenario, 0, start).run(controllers.make(text, scenario))
            for text in ("nmpc-tuned", "nmpc")
        )
        assert any(run.metrics.violations == 0 and best <= run.metrics.J_e <= 1.25 * best for run in runs)


# Without feedback, the cart-pole and the quadrotor amplify another processor's rounding past any margin.
@pytest.mark.parametrize("name", ["cruise", "crossing", "reactor"])
def test_the_shipped_values_of_the_field_are_reached(repo, name):
    scenario = in_force(name)
    (best,) = replayed(repo / "leaderboard", scenario)
    assert best <= Rollout(scenario).run(controllers.make("nmpc-tuned", scenario)).metrics.J_e <= 1.25 * best


def test_it_finds_a_bang_bang_optimum_replays_an_unstable_plant_and_keeps_nothing_unsafe(
    command, monkeypatch
):
    every, few = optimum._controllers, {"unstable": ["nmpc"], "doomed": ["problems.py:PD"]}
    monkeypatch.setattr(optimum, "_controllers", lambda scenario: few.get(scenario.name) or every(scenario))
    code, output = command("optimum -s problems.py:cart -s problems.py:unstable -s problems.py:doomed")
    assert code == 1
    assert "not proven bounds" in output
    # The fastest stop at the target has J_e = d·√(d/a), and overshooting is forbidden.
    assert replayed(Path("results"), load_scenario("problems.py:cart")) == pytest.approx(
        [0.9 * 0.3], rel=0.015
    )
    assert replayed(Path("results"), load_scenario("problems.py:unstable"))[0] < 0.1
    assert output.count("no safe run was found") == 1
    assert json.loads(Path("results/best_known.json").read_text())["scenarios"]["doomed"]["J_e"] == [None]


def optimised(scenario, deadline=np.inf):
    states, inputs = np.tile(scenario.x0, (scenario.steps + 1, 1)), np.zeros((scenario.steps, 1))
    solved = Optimiser(scenario).solve(states, inputs, 1e-4, deadline)
    return solved, Rollout(scenario).run(solved.followers[0])


def slider(**keywords):
    defaults = {"dynamics": lambda x, u: u, "output": lambda x: x, "x0": [0], "reference": [1.0], "dt": 0.02}
    return envs.Scenario(name="slider", u_min=[-1], u_max=[1], duration=2.0, **defaults | keywords)


@pytest.mark.parametrize(
    ("keywords", "J_e"),
    [
        ({"reference": [5.0], "du_max": [1]}, 10 - 7 / 6),  # x = t²/2 and then t − 1/2
        ({"constraints": {"door": lambda x, t: 0.25 + t / 4 - x[0]}}, 1 + 1 / 24),
        ({"reference": envs.references.steps([0, 1], [[0], [1]])}, 0.25),  # it leaves half a second early
        ({"x0": [3.0], "reference": [-3.0], "angles": [0]}, (2 * np.pi - 6) ** 2 / 2),
        ({"dynamics": lambda x, u, t: u - t, "reference": [5.0]}, 10 - 2 + 4 / 3),
        ({"x_max": [0.5]}, 1.125),
    ],
    ids=["du_max", "a moving constraint", "steps", "angles", "time in the dynamics", "x_max"],
)
def test_the_plan_reaches_the_closed_form_under_each_keyword(keywords, J_e):
    solved, played = optimised(slider(**keywords))
    assert solved.converged and not played.metrics.violations
    assert played.metrics.J_e == pytest.approx(J_e, rel=0.01)


def test_ipopt_stops_at_the_deadline():
    solved, _ = optimised(slider(), deadline=time.monotonic())
    assert (solved.converged, solved.status) == (False, "out of time")


def test_a_worker_that_hangs_is_given_up(command, tmp_path, monkeypatch):
    hang = "import os, time\nif 'SAFETRACK_WORKER' in os.environ: time.sleep(1e4)\n"
    (tmp_path / "hangs.py").write_text(hang)
    monkeypatch.setattr(optimum, "_controllers", lambda scenario: ["hangs.py:Never"])
    monkeypatch.setattr(optimum, "MAX_STEPS", 0)
    code, output = command("optimum -s problems.py:cart --time 1")
    assert code == 1
    assert "did not finish within" in output and "The time cut the search short" in output


def test_ctrl_c_keeps_the_best_run_and_the_next_search_begins_from_it(command, monkeypatch):
    consider = optimum.Search._consider

    def interrupted(search, run):
        consider(search, run)
        raise KeyboardInterrupt

    monkeypatch.setattr(optimum, "_controllers", lambda scenario: ["problems.py:PD"])
    monkeypatch.setattr(optimum.Search, "_consider", interrupted)
    code, output = command("optimum -s problems.py:cart")
    assert code == 130 and "is saved" in output
    [J_e] = replayed(Path("results"), load_scenario("problems.py:cart"))
    assert f"the saved inputs: J_e {J_e:.4g}" in command("optimum -s problems.py:cart")[1]


def test_a_worse_value_is_kept_only_for_another_task(repo, tmp_path):
    shutil.copy(repo / "leaderboard/best_known.json", tmp_path)
    before = best_known.read(tmp_path)

    def keep(definition, J_e):
        entry = best_known.Entry(tmp_path, "cart", "cart-v0", definition, 1)
        return entry.keep(0, J_e and best_known.Best(J_e, np.full((2, 1), J_e))), entry.inputs(0, (2, 1))[
            0, 0
        ]

    assert [keep("a", 2.0), keep("a", 3.0), keep("a", None), keep("b", 4.0)] == [(2, 2)] * 3 + [(4, 4)]
    assert best_known.load([tmp_path], {"cart": "b"}) == before | {
        ("cart", "cart-v0"): best_known.Known((4.0,))
    }
    with pytest.warns(UserWarning, match="another version of cart"):
        assert best_known.load([tmp_path], {"cart": "a"}) == before


@pytest.mark.parametrize("seconds", ["0", "nan", "inf"])
def test_the_time_must_be_a_real_one(command, seconds):
    code, output = command(f"optimum -s problems.py:cart --time {seconds}")
    assert code == 2 and "--time" in output
