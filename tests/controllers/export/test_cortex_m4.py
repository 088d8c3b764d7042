"""The export on an emulated Cortex-M4, where instruction counts repeat and can be held to a budget."""

import os
import runpy

import numpy as np
import pytest

import controllers
from benchmark.episode import Rollout
from controllers.export import export
from controllers.shield import Shielded


@pytest.fixture(scope="module")
def replay(repo):
    example = runpy.run_path(str(repo / "examples/cortex_m4/emulate.py"))
    if missing := example["missing_tools"]():
        report = pytest.fail if os.environ.get("SAFETRACK_REQUIRE_ARM") else pytest.skip
        report(f"the export was not run on a Cortex-M4. Not installed: {', '.join(missing)}")
    return example["replay"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "text", "budget"),
    [
        ("mechanical", "ssdre", 40_000),
        ("cable-robot", "ssdre", 40_000),
        ("two-robots", "ssdre", 110_000),
        ("mechanical", "ppo-lag", 100_000),
    ],
)
def test_a_whole_episode(replay, name, text, budget, tmp_path):
    controller = controllers.make(text, name)
    scenario = controller.scenario
    episode = Rollout(scenario).run(controller)
    export(controller, tmp_path)
    result = replay(tmp_path, episode.states[:-1])

    assert len(result.inputs) == scenario.steps
    assert (np.abs(result.inputs - episode.inputs) < 0.01 * (scenario.u_max - scenario.u_min)).all()
    assert not result.fell_back.any()
    decisions = result.instructions[:: getattr(controller, "repeat", 1)]
    assert 10_000 < np.median(decisions) <= budget
    assert 1_000 < result.flash <= 48_000
    assert result.stack > 0
    assert result.ram <= 8_000


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mechanical", "cable-robot"])
def test_a_shield_at_work(replay, rammer, in_c, name, tmp_path):
    """SSDRE seldom needs its shield, so it is shown the states that a reckless policy reaches."""
    shielded = controllers.make("ssdre+shield", name)
    scenario = shielded.scenario
    reckless = Rollout(scenario).run(in_c(Shielded(rammer(scenario, seed=1), scenario)))
    assert reckless.metrics.violations == reckless.solver_failures == 0
    export(shielded, tmp_path)
    for folder in (tmp_path, tmp_path / "single"):
        result = replay(folder, reckless.states[:300])
        assert result.intervened.any()
        assert result.instructions.max() < 1_600_000
