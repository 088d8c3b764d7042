"""The shield on plants that are not its model."""

import casadi as ca
import numpy as np
import pytest

import controllers
from controllers.rollout import Rollout
from controllers.shield import Shielded
from envs import physics
from envs.scenarios import in_force
from envs.suites import EVERY_SUITE
from tests.controllers.conftest import cart

pytestmark = pytest.mark.slow


class Swing:
    """Gentle, and aimed through both walls in turn."""

    def act(self, obs):
        return np.array([6 * (obs[2] - obs[0]) - 1.5 * obs[1]])


def walled(**keywords):
    swing = {"reference_dynamics": lambda v: [1.5 * v[1], -1.5 * v[0]], "reference_output": lambda v: v[:1]}
    return cart(x_min=[-1, None], v0=[0, 1.3], dt=0.02, **swing | keywords)


def shielded_run(scenario):
    shielded = Shielded(Swing(), scenario.as_told(), plan=False)
    return Rollout(scenario, seed=3, episode=0).run(shielded), shielded


def flexible(x, u):
    spring = 900 * x[2] + 3 * x[3]
    return [x[1], 0.7 * spring, x[3], u[0] / 0.7 - spring]


TRUTHS = {
    "friction and a slope": lambda x, u: [x[1], u[0] + 1 - 0.5 * ca.tanh(50 * x[1])],
    "a motor that saturates": lambda x, u: [x[1], 7 * ca.tanh(u[0] / 7)],
    "a flexible mode": physics.equations(flexible, hidden=[0.0, 0.0]),
    "a slow sensor": physics.equations(lambda x, u: [x[2] / 0.06, u[0], x[1] - x[2] / 0.06], hidden=[0.0]),
}


@pytest.mark.parametrize("truth", TRUTHS)
def test_it_stays_safe_and_says_that_the_model_is_wrong(truth):
    played, shielded = shielded_run(scenario := walled(truth=TRUTHS[truth]))
    assert not played.metrics.violations and shielded.left_the_model
    assert played.states[:, 0].max() > 0.7 and played.states[:, 0].min() < -0.7
    assert Rollout(scenario).run(Swing()).metrics.violations


def test_it_learns_an_actuators_lag():
    played, shielded = shielded_run(scenario := walled().under("unmodelled"))
    lag = shielded._filter.monitor.record[shielded._filter.design.layout.slices["lag"]] * scenario.dt
    assert lag == pytest.approx(Rollout(scenario, seed=3).draw.hidden["lag"], rel=0.1)
    assert not played.metrics.violations and shielded.left_the_model and played.states[:, 0].max() > 0.97


def test_an_error_within_model_error_is_no_surprise():
    played, shielded = shielded_run(walled(truth=TRUTHS["friction and a slope"], model_error=[0, 1.5]))
    assert not (played.metrics.violations or shielded.shield_failures or shielded._filter.monitor.surprises)


@pytest.mark.parametrize("suite", sorted(EVERY_SUITE.keys() - {"unmodelled", "realtime"}))
def test_what_is_told_does_not_leave_the_model(suite):
    played, shielded = shielded_run(walled().under(suite))
    assert not played.metrics.violations and not shielded.left_the_model


def test_its_signals_join_the_controllers():
    controller = Swing()
    controller.signals = {"own": 1.0}
    shielded = Shielded(controller, walled())
    u = shielded.act(np.array([0.5, 3.1, 3.0, 0.0]))
    assert shielded.signals == {
        "own": 1.0,
        "shield: intervention": pytest.approx(10 - u[0]),
        "shield: state": 1,
        "shield: cover": pytest.approx(1.1, abs=0.3),
    }


@pytest.mark.parametrize(
    ("name", "suite", "episodes"),
    [
        # Until the lag is known, the allowance dwarfs every margin, and no input is safe.
        pytest.param("quadrotor", "unmodelled", (9, 22), id="caution counts when all is in doubt"),
        # The cart is heavier than the sensors' filter knows, so the spin's error is twice its bound.
        pytest.param("cartpole", "rough", (10, 26), id="a wrong mass misleads the estimate"),
    ],
)
def test_a_hard_start_is_survived(name, suite, episodes):
    scenario = in_force(name, suite)
    controller = controllers.make("nmpc+adapt+shield", scenario.as_told())
    for episode in episodes:
        (metrics,) = Rollout(scenario, 1, episode).stretches(controller, 40, 40)
        assert not (metrics.violations or metrics.diverged)


def test_a_plan_that_takes_several_steps_still_finds_the_way_past_a_walker():
    scenario = in_force("crossing", "sensors")
    shielded, bare = (
        controllers.make(text, scenario.as_told()) for text in ("nmpc+adapt+shield", "nmpc+adapt")
    )
    for episode in range(2):
        with_it, without = (Rollout(scenario, 1, episode).run(each).metrics for each in (shielded, bare))
        assert not with_it.violations and with_it.J_e < 1.5 * without.J_e
