import casadi as ca
import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import controllers
from controllers.lqr import LQR
from controllers.rollout import Rollout

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("stated_by", ["the scenario", "the user"])
def test_on_a_linear_plant_the_gain_is_scipys(cart, seed, stated_by):
    rng = np.random.default_rng(seed)
    A, B, C = (rng.normal(size=shape) for shape in ((4, 4), (4, 2), (2, 4)))
    weights = {"Q": np.diag(rng.uniform(1, 9, 2)), "R": np.diag(rng.uniform(0.1, 2, 2))}
    plant = cart(
        dynamics=lambda x, u: A @ x + B @ u, output=lambda x: C @ x, constraints={}, x0=rng.normal(size=4),
        reference_dynamics=lambda v: [0, 0], v0=[0.3, -0.2], u_min=[-1e3, -2e3], u_max=[1e3, 3e3],
        duration=1.0, **weights if stated_by == "the scenario" else {},
    )  # fmt: skip
    lqr = LQR(plant, **weights if stated_by == "the user" else {})
    expected = np.linalg.solve(
        weights["R"], B.T @ solve_continuous_are(A, B, C.T @ weights["Q"] @ C, weights["R"])
    )
    np.testing.assert_allclose(lqr.gain, expected, rtol=1e-7, atol=1e-9)
    at = [lqr.act(np.r_[x, plant.v0]) for x in (np.zeros(4), *np.eye(4))]
    np.testing.assert_allclose((at[0] - at[1:]).T, expected, rtol=1e-7, atol=1e-9)


def last_error(scenario, controller):
    states = Rollout(scenario).run(controller).states[-100:]
    return np.abs(scenario.model.error(*scenario.split(states))).max()


def test_the_feed_forward_follows_a_sine_against_a_spring_and_gravity(cart):
    plant = cart(
        dynamics=lambda x, u: [x[1], u[0] - 2 * x[0] - 3], reference_dynamics=lambda v: [v[1], -v[0]],
        reference_output=lambda v: v[0], v0=[1.0, 0.0], dt=0.002,
    )  # fmt: skip
    with_it, without = (last_error(plant, LQR(plant, feedforward=n, rehearsal=False)) for n in (2, 0))
    assert with_it < 1e-4 and without > 0.05


def test_an_angle_goes_the_short_way_round(cart):
    plant = cart(angles=[0], constraints={}, x0=[3.0, 0.0], v0=[-3.0])
    states = Rollout(plant).run(controllers.make("lqr", plant)).states
    assert states[-1, 0] == pytest.approx(2 * np.pi - 3, abs=1e-3)


def test_an_input_with_no_slope_at_rest_still_moves_the_plant(cart):
    plant = cart(dynamics=lambda x, u: [x[1], u[0] * ca.fabs(u[0]) - x[1]])
    assert last_error(plant, controllers.make("lqr", plant)) < 0.1


def test_a_mode_that_no_input_reaches_is_named(cart):
    plant = cart(dynamics=lambda x, u: [x[1] + x[2], u[0], 0.1 * x[2]], x0=[0, 0, 0.01])
    assert "solvable only with" in controllers.make("lqr", plant).describe()["Riccati equation"]
    assert controllers.make("lqr", cart()).describe()["Riccati equation"] == "as stated"


@pytest.mark.parametrize("setting", ["q_scale=0", "about=nowhere", "feedforward=9", "R=-1", "Q=[1,2]"])
def test_a_bad_parameter_is_named(cart, setting):
    with pytest.raises(ValueError, match=setting.split("=")[0]):
        controllers.make(f"lqr[{setting}]", cart())
