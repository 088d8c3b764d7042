"""NMPC and the shield at the edge of a constraint, where a disturbance takes away the room to answer it."""

import numpy as np
import pytest

import controllers
from benchmark.episode import play
from controllers.shield import Shielded
from envs import lookup
from envs.scenarios import in_force

pytestmark = pytest.mark.slow


class FullThrottle:
    def __init__(self, scenario):
        self.act = lambda obs: scenario.u_max


def scores(scenario, controller, episodes):
    return [play(scenario, controller, episode=k, purpose="validation").metrics for k in range(episodes)]


def test_nmpc_keeps_the_pole_up_when_a_gust_makes_its_problem_infeasible():
    scenario = in_force("cartpole", "gusts")
    nmpc = controllers.make("nmpc[lookahead=5,backoff=0.002,reserve=0,effort=1e-3]", scenario)
    runs = scores(scenario, nmpc, 2)
    assert all(run.violations for run in runs)
    assert not any(run.diverged for run in runs)


def test_nmpc_finds_the_reserve_that_a_gust_calls_for(cart):
    scenario = in_force(cart(u_min=[-2], u_max=[2], dt=0.05, gust=[0, 0.4]), "gusts")
    plain = controllers.make("nmpc[lookahead=2,backoff=0.02,reserve=0,effort=1e-3]", scenario)
    assert any(run.violations for run in scores(scenario, plain, 8))
    rehearsed = controllers.make("nmpc[lookahead=2]", scenario)
    assert rehearsed.describe()["reserve"] != "none"
    runs = scores(scenario, rehearsed, 8)
    assert not any(run.violations for run in runs)
    # Standing still costs 10, and standing at the wall 5.
    assert np.mean([run.J_e for run in runs]) < 7


def test_with_an_exact_model_nmpc_keeps_no_reserve(cart):
    assert controllers.make("nmpc[lookahead=2]", cart(dt=0.05)).describe()["reserve"] == "none"


def test_a_noisy_margin_does_not_widen_the_berth_at_another(cart):
    def nearest(tremor):
        scenario = cart(
            dynamics=lambda x, u: [x[1], u[0], -x[2]],
            x0=[0.0, 0.0, 0.0],
            state_scale=[1, 1, 0.01],
            constraints={"wall": lambda x: 1 - x[0], "tremor": lambda x: 10 - x[2]},
            noise_std=[0.002, 0.002, tremor],
            dt=0.02,
            duration=2.0,
        ).under("noise")
        return 1 - play(scenario, Shielded(FullThrottle(scenario), scenario)).states[:, 0].max()

    assert 0 < nearest(0.1) < 1.5 * nearest(1e-4)


def test_the_shield_brakes_early_for_a_gust_that_a_saturated_brake_cannot_answer(cart):
    leader = lookup([8, 12], [20, 2])  # it brakes at 4.5, and the car at 2
    scenario = cart(
        dynamics=lambda x, u, t: [u[0], leader(t) - x[0]],
        constraints={"headway": lambda x: x[1] - x[0]},
        x0=[20.0, 80.0],
        v0=[30.0],
        u_min=[-2],
        u_max=[2],
        random_start=([19, 80], [20, 90]),
        gust=[0.3, 0],
        dt=0.1,
        duration=25.0,
    ).under("gusts")
    runs = scores(scenario, Shielded(FullThrottle(scenario), scenario), 6)
    assert not any(run.violations for run in runs)
    assert all(run.min_margin < 5 for run in runs)


def test_the_shield_lets_a_cart_pole_track_on_an_estimated_state():
    scenario = in_force("cartpole", "sensors")
    shielded = controllers.make("nmpc[lookahead=2.5,backoff=0.02,reserve=0.2,effort=0.03]+shield", scenario)
    standing_still = 2.4 * 2 / np.pi * scenario.duration
    # Here a jump in the estimate makes the backup push at the speed limit with full force.
    run = play(scenario, shielded, episode=2, purpose="validation").metrics
    assert not run.violations
    assert run.J_e < standing_still / 2
