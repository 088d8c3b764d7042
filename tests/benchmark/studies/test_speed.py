"""The report's content. Its ratios are for the benchmark to measure, never for a test."""

import re

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

from benchmark._speed import measure, memory
from benchmark._speed.arm import arm
from benchmark._speed.measure import riccati_problems, swarm
from benchmark.episode import Rollout
from controllers.ssdre import SSDRE


@pytest.mark.slow
def test_the_report_has_every_ratio(command, monkeypatch):
    monkeypatch.setattr(memory, "METHODS", ["cbf-qp"])
    monkeypatch.setattr(measure, "ALL", ["sdre"])
    monkeypatch.setattr(measure, "_ROUNDS", 1)
    code, output = command(
        "speed -s problems.py:cart --duration 0.1 --robots 3 --masses 3 --horizons problems.py:cart=4,8"
    )
    assert code == 0
    rows = {cells[0]: cells[1:] for line in output.splitlines() if (cells := line[2:-2].split(" | "))}
    ratio = r"[\d.,]+ .s \([\d.]+×\)"
    shield = [f"the shield's own step around {name}" for name in ("ssdre", "sdre")]
    solvers = ["SciPy's CARE", r"cbf-qp\[solver=cvxpy\]", r"nmpc\[solver=ipopt\]"]
    for name in (*shield, *solvers, "the same in NumPy", "env.step", "256 × Pendulum-v1"):
        assert re.fullmatch(ratio, rows[name][0]), name
    assert rows["its p99"][0].endswith("s") and rows["IPOPT's J_e"][0].endswith("%")
    assert re.search(r"Largest process .* \d+ MB", output)
    assert rows["3"][:2] == ["3", "15"]
    assert re.match(r"([\d.,]+ .s ){3}0\.0\d", " ".join(rows["cart, 8"]))
    assert re.search(r"chain of 6 states \| nmpc \| [\d.]+ s \| \d+ MB", output)
    assert rows["chain of 6 states"][0] == "cbf-qp"


@pytest.mark.slow
def test_one_part_is_measured_alone(command):
    code, output = command("speed -s problems.py:cart --only swarm --robots 2 --masses 3")
    assert code == 0 and "barrier states" in output and "MB" not in output and "env.step" not in output


@pytest.mark.slow
def test_the_arm_has_six_joints_with_ranges_and_top_speeds(tmp_path):
    pytest.importorskip("mujoco")
    scenario = arm(tmp_path)
    assert (scenario.nx, scenario.nu, len(scenario.constraint_names)) == (12, 6, 24)


@pytest.mark.parametrize("flag", ["--horizons two-robots", "--horizons two-robots=0", "--masses 1"])
def test_a_bad_size_is_refused_before_any_work(command, flag):
    assert command(f"speed {flag}")[0] == 2


@pytest.mark.slow
def test_the_chain_has_two_states_a_mass_and_a_wall_for_three_in_five():
    scenario = memory.chain(10)
    assert (scenario.nx, len(scenario.constraint_names)) == (20, 6)


@pytest.mark.slow
def test_scipy_is_given_the_equation_that_ssdre_solves():
    scenario = swarm(4).replace(duration=0.1)
    controller = SSDRE(scenario)
    played = Rollout(scenario).run(controller)
    for obs, (A, B, Q, R) in zip(played.states, riccati_problems(controller, played), strict=True):
        K1, K2, K3 = controller.gains(obs)
        expected = np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R))
        np.testing.assert_allclose(np.hstack([K1, K3, K2]), expected, atol=1e-6 * np.abs(expected).max())
