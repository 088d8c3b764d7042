import json
from pathlib import Path

import numpy as np
import pytest

import controllers
import envs
from benchmark.episode import play
from benchmark.scenario_text import load_scenario
from envs.scenarios import in_force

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
            play(scenario, controllers.make(text, scenario), episode=start) for text in ("nmpc-tuned", "nmpc")
        )
        assert any(run.metrics.violations == 0 and best <= run.metrics.J_e <= 1.25 * best for run in runs)


def test_it_finds_the_bang_bang_optimum_and_replays_an_unstable_plant(command):
    code, output = command("optimum -s problems.py:cart -s problems.py:unstable")
    assert code == 0
    assert "not proven bounds" in output
    # The fastest stop at the target has J_e = d·√(d/a), and overshooting is forbidden.
    assert replayed(Path("results"), load_scenario("problems.py:cart")) == pytest.approx(
        [0.9 * 0.3], rel=0.015
    )
    assert replayed(Path("results"), load_scenario("problems.py:unstable"))[0] < 0.1


def test_no_value_is_recorded_where_no_run_is_safe(command):
    code, output = command("optimum -s problems.py:doomed")
    assert code == 1
    assert "no safe run was found" in output
    assert json.loads(Path("results/best_known.json").read_text())["scenarios"]["doomed"]["J_e"] == [None]
