import numpy as np
import pytest
from scipy.integrate import solve_ivp

import envs
from benchmark.scenario_text import load_scenario

# The inputs' amplitude, J_e and violations. They were recorded from a separate statement of each plant, in
# which clocks and obstacles are states and every bound is a function.
RECORDED = {
    "exothermic": (0.3, 0.6563079, 69),
    "glucose": (0.3, 690.7356, 131),
    "cartpole": (0.3, 12.50291, 144),
    "swingup": (0.3, 72.55037, 0),
    "segway": (0.3, 10.39219, 0),
    "quad3d": (0.002, 161.0269, 261),
    "cruise": (0.3, 87.52972, 498),
    "unicycle": (0.3, 1251.829, 0),
    "dodge": (0.3, 155.7184, 1381),
    "pmsm": (0.3, 1.87326, 682),
    "battery": (0.3, 783.0287, 300),
    "orbit": (0.002, 88.60498, 0),
}


def swaying(scenario, amplitude):
    phases = 20 * np.arange(scenario.steps)[:, None] / scenario.steps + np.arange(scenario.nu)
    return (scenario.u_min + scenario.u_max) / 2 + amplitude * scenario.scales.input * np.sin(phases)


def played(scenario, inputs):
    env = envs.make(scenario).unwrapped
    env.reset(seed=0)
    for u in inputs:
        env.step(u)
    return env


@pytest.fixture
def plant(repo):
    return lambda name: load_scenario(f"{repo}/examples/plants/{name}.py:{name}")


def test_every_plant_is_recorded_and_listed(repo):
    names = {file.stem for file in repo.glob("examples/plants/*.py")}
    listing = (repo / "examples/plants/README.md").read_text(encoding="utf-8")
    assert names == set(RECORDED)
    assert all(f"({name}.py)" in listing for name in names)


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORDED)
def test_the_same_inputs_give_the_recorded_score(plant, name):
    scenario, (amplitude, J_e, violations) = plant(name), RECORDED[name]
    score = played(scenario, swaying(scenario, amplitude)).metrics()
    assert (score.J_e, score.violations) == (pytest.approx(J_e, rel=1e-4), violations)


def test_the_meals_come_on_time_as_scipy_has_them(plant):
    scenario = plant("glucose")
    end = played(scenario, np.full((84, 1), 3.0)).state[:6]
    exact = solve_ivp(
        lambda t, x: scenario.model.dynamics(x, [3.0], [80, t]), (0, 14), scenario.x0, "LSODA", rtol=1e-9
    )
    assert end == pytest.approx(exact.y[:, -1], rel=1e-5)
    assert end[0] > 1.2 * scenario.x0[0]
