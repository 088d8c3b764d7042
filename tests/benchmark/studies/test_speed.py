"""The report's content. Its ratios are for the benchmark to measure, never for a test."""

import re

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

from benchmark._speed import memory
from benchmark._speed.measure import riccati_problems, swarm
from benchmark.episode import play
from controllers.ssdre import SSDRE

pytestmark = pytest.mark.slow


def test_the_report_has_every_ratio(command, monkeypatch):
    monkeypatch.setattr(memory, "METHODS", ["nmpc"])
    code, output = command(
        "speed -s problems.py:cart --duration 0.1 --robots 2 3 --masses 3 --horizons problems.py:cart=4,8"
    )
    assert code == 0
    targets = [line for line in output.splitlines() if "(target" in line]
    assert len(targets) == 9
    assert re.search(r"Largest process .* \d+ MB", output)
    assert all(re.search(r"\|[^|]*\d[^|]*\|$", line) for line in targets)
    assert re.search(r"^\| 3 +\| 3 +\| 15 ", output, re.MULTILINE)
    assert re.search(r"^\| cart, 8 +(\| [\d.]+ .s, \*\*[\d.]+×\*\* +){3}\| 0\.0\d", output, re.MULTILINE)
    assert re.search(r"^\| `nmpc` +\| \d+ MB", output, re.MULTILINE)


@pytest.mark.parametrize("flag", ["--horizons two-robots", "--horizons two-robots=0", "--masses 1"])
def test_a_bad_size_is_refused_before_any_work(command, flag):
    assert command(f"speed {flag}")[0] == 2


def test_the_chain_has_the_stated_size():
    scenario = memory.chain(50)
    assert (scenario.nx, len(scenario.constraint_names)) == (100, 30)


def test_scipy_is_given_the_equation_that_ssdre_solves():
    scenario = swarm(4).replace(duration=0.1)
    controller = SSDRE(scenario)
    played = play(scenario, controller)
    for obs, (A, B, Q, R) in zip(played.states, riccati_problems(controller, played), strict=True):
        K1, K2, K3 = controller.gains(obs)
        expected = np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R))
        np.testing.assert_allclose(np.hstack([K1, K3, K2]), expected, atol=1e-6 * np.abs(expected).max())
