"""The parts of ppo-lag, each against something independent."""

import numpy as np
import pytest

import envs
from benchmark.training.lagrangian import Lagrangian
from benchmark.training.mixture import Mixture
from benchmark.training.perceptron import Perceptron, Weights
from benchmark.training.settings import Settings
from envs.rl.scaling import Scaling

DISCOUNT = 0.8


def test_the_gradients_are_those_of_finite_differences():
    rng = np.random.default_rng(0)
    network, x, slope = Perceptron([3, 5, 4, 2], rng), rng.normal(size=(7, 3)), rng.normal(size=(7, 2))
    for layer in network.layers:
        layer.values = rng.normal(size=layer.values.shape)
    before = np.sum(slope * network(x))
    for layer, gradient in zip(network.layers, network.gradients(slope), strict=True):
        for index in np.ndindex(gradient.shape):
            layer.values[index] += 1e-7
            assert (np.sum(slope * network(x)) - before) / 1e-7 == pytest.approx(gradient[index], abs=1e-4)
            layer.values[index] -= 1e-7


def test_the_optimiser_solves_least_squares_on_nearly_equal_features():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 1)) + 0.03 * rng.normal(size=(4000, 3))
    y = x @ [[2, 1], [-2, 0], [0.5, 0]]
    weights = Weights(np.zeros((3, 2)))
    for step in range(600):
        rows = rng.integers(len(x), size=200)
        weights.descend(x[rows].T @ (x[rows] @ weights.values - y[rows]), 0.05 * (1 - step / 600))
    np.testing.assert_allclose(weights.values, np.linalg.lstsq(x, y)[0], atol=0.02)


def learner(safe_for, **settings):
    """No input moves the plant, so every episode has the same error and the same violations."""
    scenario = envs.Scenario(
        name="stuck", dynamics=lambda x, u: [0 * u[0]], output=lambda x: x, reference=[1.0],
        constraints={"time": lambda x, t: safe_for - t + 0 * x[0]}, x0=[0], random_start=lambda rng: [0],
        u_min=[-1], u_max=[1], duration=0.2,
    ).under("starts")  # fmt: skip
    copies = Mixture([scenario], 256, Scaling.of(scenario), scenario.steps, DISCOUNT)
    method = Lagrangian(copies, Settings("stuck", "ppo-lag", 1, discount=DISCOUNT, **settings), 0)
    method.begin(0)
    return method, copies


@pytest.mark.slow
def test_each_critic_learns_its_own_discounted_sum():
    method, copies = learner(0.035, end_on_violation=True)
    for k in range(30):
        method.update(1 - k / 30)
    error, cost = method.values(copies.deal([0])[:1])[:, 0] / copies.reward.scale
    horizon = 1 / (1 - DISCOUNT)
    assert error == pytest.approx(horizon / copies.scaling.error_scale[0], rel=0.1)
    assert cost == pytest.approx(DISCOUNT**3 * horizon, rel=0.05)  # the fourth period is unsafe


@pytest.mark.slow
@pytest.mark.parametrize(
    ("safe_for", "limit", "rises"), [(0.1, 1e-3, True), (0.1, 0.9, False), (9, 1e-3, False)]
)
def test_the_multiplier_follows_the_cost_and_has_no_ceiling(safe_for, limit, rises):
    method, _ = learner(safe_for, cost_limit=limit)
    method.dials.multiplier = 1e6
    method.update(1.0)
    assert (method.dials.multiplier > 1.01e6, method.dials.multiplier < 0.99e6) == (rises, not rises)


def test_train_discounts_as_the_normalised_reward_does():
    from benchmark.training import settings
    from envs.rl import reward

    assert settings.DISCOUNT == reward.DISCOUNT
