"""NMPC, and the optimum's search, on plants whose slopes mislead."""

import time

import casadi as ca
import numpy as np
import pytest

import controllers
import envs
from benchmark._search.shooting import Optimiser
from controllers.nmpc.relaxation import Relaxation
from controllers.plant.analysis import Plant
from controllers.rollout import Rollout

pytestmark = pytest.mark.slow
QUICK = "nmpc[rehearsal=false]"
# Each has the range ±1 for an input within ±1.
FORCES = {
    "cube": lambda u: u**3,
    "dead zone": lambda u: (ca.fmax(u - 0.4, 0) + ca.fmin(u + 0.4, 0)) / 0.6,
    "three positions": lambda u: (u > 0.5) - (u < -0.5),
}


def mass(force=lambda u: u, **keywords):
    """At best it arrives after 2 s, with a J_e of 1."""
    defaults = {"name": "mass", "dynamics": lambda x, u: [x[1], force(u[0])], "output": lambda x: [x[0]]}
    defaults |= {"reference": [1.0], "x0": [0, 0], "u_min": [-1], "u_max": [1], "duration": 3.0, "dt": 0.05}
    return envs.Scenario(**defaults | keywords)


def play(scenario, text=QUICK):
    return Rollout(scenario).run(controllers.make(text, scenario))


def optimised(scenario):
    """From standing still, so that no controller's run does the work."""
    states, inputs = np.tile(scenario.x0, (scenario.steps + 1, 1)), np.zeros((scenario.steps, scenario.nu))
    solved = Optimiser(scenario).solve(states, inputs, 1e-3, time.monotonic() + 600)
    return min((Rollout(scenario).run(one).metrics for one in solved.followers), key=lambda score: score.J_e)


@pytest.mark.parametrize("name", FORCES)
def test_an_input_with_no_slope_at_rest_is_used_in_full(name):
    scenario = mass(FORCES[name])
    assert play(scenario).metrics.J_e == pytest.approx(1, abs=0.05)
    assert optimised(scenario).J_e == pytest.approx(1, abs=0.1)


def test_a_dead_zone_behind_a_lag_is_left():
    scenario = mass(dynamics=lambda x, u: [x[1], FORCES["dead zone"](x[2]), 10 * (u[0] - x[2])], x0=[0, 0, 0])
    assert play(scenario).metrics.J_e < 1.4


def test_a_level_is_the_effect_and_a_switch_is_sent_its_limits():
    cube, switch = (Relaxation(Plant(mass(force))) for force in (FORCES["cube"], lambda u: u > 0.2))
    levels = np.linspace(-1, 1, 9)[:, None]
    inputs = np.array([cube.inputs(level) for level in levels])
    np.testing.assert_allclose(inputs**3, levels, atol=1e-3)
    np.testing.assert_allclose(cube.levels(inputs), levels, atol=1e-9)
    assert [switch.inputs(np.array([level]))[0] for level in (-1, -0.1, 0.1, 1)] == [-1, -1, 1, 1]
    assert not Relaxation(Plant(mass(ca.tanh))).courses


@pytest.mark.parametrize(
    "limits",
    [{"du_max": [4]}, {"constraints": {"power": lambda x, u: 0.6 - u[0] * x[1]}}],
    ids=["rate", "power"],
)
def test_a_dead_zone_goes_with_other_limits_on_the_input(limits):
    score = play(mass(FORCES["dead zone"], **limits)).metrics
    assert score.J_e < 1.4 and not score.violations


def test_kinks_at_the_start_stop_neither_solver():
    """A speed of at most 0.5 takes 0.5 s to reach and to lose, which makes J_e 1.25."""
    scenario = mass(
        dynamics=lambda x, u: [x[1], u[0] - 1e-3 * ca.fmax(x[0], 0) ** 1.4],
        constraints={"speed": lambda x: 0.5 - ca.hypot(x[1], 1e-3 * x[0]) + ca.sqrt(ca.fmax(x[0] - 2, 0))},
    )
    for score in (play(scenario).metrics, optimised(scenario)):
        assert score.J_e == pytest.approx(1.25, abs=0.03) and not score.violations


def test_a_plant_that_is_stiff_only_when_it_moves_gets_implicit_steps():
    def dynamics(x, u):
        return [x[2], u[0], ca.if_else(x[0] ** 2 + x[1] ** 2 > 1e-4, 300 * (x[1] - x[2]), 0)]

    scenario = mass(dynamics=dynamics, x0=[0, 0, 0])
    controller = controllers.make("nmpc[lookahead=2]", scenario)
    assert controller.settings["implicit"]
    assert Rollout(scenario).run(controller).metrics.J_e == pytest.approx(1, abs=0.1)


@pytest.mark.filterwarnings("ignore:.*wraps")
def test_an_output_follows_its_target_across_the_wrap():
    def bearing(angle):
        return [ca.atan2(ca.sin(angle), ca.cos(angle))]

    scenario = mass(output=lambda x: bearing(x[0]), reference=lambda t: bearing(2 + t), x0=[2, 1])
    assert play(scenario).metrics.J_e < 0.05


@pytest.mark.parametrize("solver", ["sqp", "ipopt"])
@pytest.mark.parametrize(("fuel", "failures"), [(1.5, 0), (0.5, 20)])
def test_fuel_that_runs_out_is_a_failure_only_within_the_episode(solver, fuel, failures):
    scenario = mass(
        dynamics=lambda x, u: [x[1], u[0], -1], x0=[0, 0, fuel], x_min=[-np.inf, -np.inf, 0], duration=1.0
    )
    assert play(scenario, f"nmpc[rehearsal=false,lookahead=2,solver={solver}]").solver_failures == failures


def test_a_corner_between_the_checks_gets_a_wider_back_off():
    """A lid closes on the way of a slow lag, and opens at once."""
    lid = envs.lookup([1.9, 2.0, 2.1], [1.0, 0.7, 1.0])
    scenario = mass(
        dynamics=lambda x, u: [(u[0] - x[0]) / 2], x0=[0.9], u_min=[0], u_max=[3],
        constraints={"lid": lambda x, t: lid(t) - x[0]},
    )  # fmt: skip
    assert play(scenario).metrics.violations and not play(scenario, "nmpc").metrics.violations
