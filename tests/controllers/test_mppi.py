import casadi as ca
import numpy as np
import pytest
from scipy import linalg

import benchmark
import controllers
from controllers.mppi import MPPI
from controllers.mppi._tracker import _riccati
from controllers.rollout import Rollout

pytestmark = pytest.mark.slow


def played(scenario, seed=1, **keywords):
    return Rollout(scenario, seed).run(MPPI(scenario, rehearsal=False, **keywords))


def assert_clean(result):
    assert (result.metrics.violations, result.metrics.diverged, result.solver_failures) == (0, False, 0)


@pytest.mark.parametrize("keywords", [{}, {"feedback": 0, "samples": 256, "iterations": 10}])
def test_it_comes_near_the_time_optimal_cost(cart, keywords):
    # Full thrust and then full braking take 2·√(d/a), with a mean error of d/2.
    result = played(cart(v0=[0.9], duration=2.0), **keywords)
    assert_clean(result)
    assert result.metrics.J_e == pytest.approx(0.9 * np.sqrt(0.9 / 10), rel=0.5 if keywords else 0.1)


def test_it_stops_at_a_wall_and_a_seed_decides_its_samples(cart):
    scenario = cart(duration=1.5)
    first, again, other = (played(scenario, seed) for seed in (1, 1, 2))
    assert_clean(first)
    assert first.states[-1, 0] > 0.97
    assert (first.inputs == again.inputs).all() and (first.inputs != other.inputs).any()


@pytest.mark.parametrize(
    "force",
    [lambda u: u - ca.fmin(ca.fmax(u, -4), 4), lambda u: 10 * ((u > 5) - (u < -5))],
    ids=["dead zone", "relay"],
)
def test_it_needs_no_slope(cart, force):
    result = played(cart(dynamics=lambda x, u: [x[1], force(u[0]) - x[1]], v0=[0.5], duration=3.0))
    assert_clean(result)
    assert result.metrics.J_e < 0.4  # standing still costs 1.5


def test_it_plans_for_a_rate_limit(cart):
    scenario = cart(du_max=[15], duration=3.0)
    controller, sent = MPPI(scenario, rehearsal=False), []
    act = controller.act
    controller.act = lambda obs: sent.append(act(obs)) or sent[-1]
    result = Rollout(scenario, 1).run(controller)
    assert_clean(result)
    assert result.states[-1, 0] > 0.9 and np.abs(np.diff(sent, axis=0)).max() <= 0.15 + 1e-12


def test_it_keeps_a_constraint_on_the_input(cart):
    result = played(cart(constraints={"power": lambda x, u: 2 - u[0] * x[1]}, duration=3.0))
    assert_clean(result)
    assert abs(result.states[-1, 0] - 2) < 0.02 and (result.inputs[:, 0] * result.states[1:, 1]).max() > 1.8


def test_long_stages_step_over_no_small_obstacle(cart):
    puck = cart(
        dynamics=lambda x, u: u, output=lambda x: x, reference_dynamics=lambda v: [0, 0], v0=[4.0, 0.0],
        constraints={"post": lambda x: (x[0] - 2) ** 2 + x[1] ** 2 - 0.05**2}, u_min=[-5] * 2, u_max=[5] * 2,
        duration=2.0,
    )  # fmt: skip
    result = played(puck, lookahead=2.0, horizon=10)
    assert result.metrics.violations == 0 and result.states[-1, 0] > 3.9


def test_a_hopeless_start_and_an_undefined_model_are_counted(cart):
    result = played(cart(x0=[0.9, 5.0], duration=0.2))
    assert result.solver_failures == 20 and result.inputs[0] == pytest.approx([-10], abs=0.5)
    controller = MPPI(cart(dynamics=lambda x, u: [x[1], u[0] * ca.sqrt(x[0] + 2)]), rehearsal=False)
    assert np.isfinite([controller.act(np.array([x, 0.0, 0.5])) for x in (-3.0, 0.0)]).all()
    assert controller.solver_failures == 1


@pytest.mark.parametrize("suite", ["delay", "noise+mismatch"])
@pytest.mark.parametrize("text", ["mppi+adapt+shield", "lqr+cbf"])
def test_the_baselines_work_behind_wrappers_and_under_stress(cart, run, text, suite):
    result = run(cart(duration=2.0, dt=0.02), text, suite=suite)
    assert result.metrics.violations == 0 and result.states[-1, 0] > 0.7


def test_it_plans_from_where_a_late_input_will_act(cart):
    scenario = cart(v0=[0.9], duration=2.0)
    result = Rollout(scenario, lateness=[3] * 200).run(MPPI(scenario, rehearsal=False))
    assert result.metrics.violations == 0 and result.metrics.J_e < 0.6


def test_the_trackers_gain_and_noise_are_those_of_the_riccati_equation():
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(3, 3)) / 2, rng.normal(size=(3, 2))
    slopes = np.tile(linalg.block_diag(1, np.hstack([A, B])), (60, 1, 1))
    gains, shapes, pull = np.zeros((60, 2, 3)), np.zeros((60, 2, 2)), np.zeros((60, 2))
    _riccati(slopes, np.diag([0.0, 1, 1, 1, 2, 2]), np.zeros(0), gains, shapes, pull)
    P = linalg.solve_discrete_are(A, B, np.eye(3), 2 * np.eye(2))
    covariance = np.linalg.inv(2 * np.eye(2) + B.T @ P @ B)
    np.testing.assert_allclose(gains[0], covariance @ B.T @ P @ A, atol=1e-9)
    np.testing.assert_allclose(shapes[0] @ shapes[0].T, covariance, atol=1e-9)


@pytest.mark.parametrize(
    "setting", ["samples=0", "horizon=1000", "lookahead=1e9", "spread=-1", "design=paper"]
)
def test_a_bad_parameter_is_named(cart, setting):
    with pytest.raises(ValueError, match=setting.split("=")[0]):
        controllers.make(f"mppi[{setting}]", cart())


@pytest.mark.parametrize("text", ["lqr", "mppi"])
def test_tune_searches_the_baselines(cart, tmp_path, text):
    pytest.importorskip("optuna")
    found = benchmark.tune(
        cart(v0=[0.5], duration=0.5), text, trials=4, episodes=1, out=tmp_path, progress=False
    )
    trials = "".join(file.read_text() for file in tmp_path.glob("*.log"))
    assert found.status.item() == "ok" and "Error" not in trials and "feed" in trials
