import casadi as ca
import numpy as np
import pytest

import controllers
import envs
from benchmark.episode import Rollout
from controllers import Controller
from controllers.shield import Shielded, ShieldWrapper
from envs.scenarios import NAMES, in_force
from envs.suites import SUITES

pytestmark = pytest.mark.slow


class Random(Controller):
    def __init__(self, scenario, hold):
        self.scenario, self.hold = scenario, hold

    def reset(self, seed=None):
        scenario = self.scenario
        inputs = np.random.default_rng(seed).uniform(
            scenario.u_min, scenario.u_max, (scenario.steps, scenario.nu)
        )
        self.inputs = iter(np.repeat(inputs, self.hold, axis=0))

    def act(self, obs):
        return next(self.inputs)


class Ram(Controller):
    """Full input towards one constraint or edge of the workspace."""

    def __init__(self, scenario, index):
        self.scenario, model = scenario, scenario.model
        x, u = ca.SX.sym("x", scenario.nx), ca.SX.sym("u", scenario.nu)
        value = ca.vertcat(model.margins(x), model.workspace(x))[index]
        while not ca.depends_on(value, u):
            value = ca.jtimes(value, x, model.dynamics(x, u))
        self.slope = ca.Function("slope", [x], [ca.gradient(value, u)])

    def act(self, obs):
        helps = self.slope(obs[: self.scenario.nx]).full().ravel() > 0
        return np.where(helps, self.scenario.u_min, self.scenario.u_max)


class Constant:
    """Without the base class, which a user's controller need not have."""

    def __init__(self, u):
        self.u = u

    def act(self, obs):
        return self.u


def rolled(scenario, controller, episode=0):
    return Rollout(scenario, episode=episode).run(controller)


def is_safe(played):
    return played.metrics.violations == 0 and not played.metrics.diverged


@pytest.mark.parametrize("name", NAMES)
def test_hostile_controllers_are_safe_behind_it_and_only_there(name):
    scenario = in_force(name, "starts")
    env = envs.make(scenario)

    def stays_safe(controller, episode=0):
        obs, _ = env.reset(seed=0, options={"episode": episode})
        controller.reset(episode)
        for _ in range(300):
            obs, _, left, _, info = env.step(controller.act(obs))
            if left or info["cost"]:
                return False
        return True

    limits = scenario.model.margins.size + scenario.model.workspace.size
    rams = [Ram(scenario, index) for index in range(limits)]
    assert not any(map(stays_safe, rams[:2]))
    shielded = Shielded(None, scenario)
    for hostile in (*rams, Random(scenario, 1), Random(scenario, 40)):
        shielded.controller = hostile
        for episode in range(3):
            assert stays_safe(shielded, episode)
            assert shielded.shield_failures == 0


@pytest.mark.parametrize("suite", ["noise", "delay", "slow", "mismatch"])
@pytest.mark.parametrize("name", NAMES)
def test_ssdre_is_safe_behind_it_under_stress(name, suite):
    """From the last published start, and from the first random one."""
    scenario = in_force(name, suite)
    shielded, published = controllers.make("ssdre+shield", scenario), len(scenario.starts)
    assert all(is_safe(rolled(scenario, shielded, episode)) for episode in (published - 1, published))


@pytest.mark.parametrize("suite", ["delay", "slow"])
def test_those_runs_need_it(run, suite):
    assert not is_safe(run("two-robots", "ssdre", suite=suite))
    assert not is_safe(run("mechanical-ring", "ssdre", 1, suite=suite))


@pytest.mark.parametrize("suite", SUITES)
def test_full_throttle_at_a_wall_ends_just_short_of_it(cart, suite):
    scenario = in_force(cart(), suite)
    played = rolled(scenario, Shielded(Constant([10.0]), scenario))
    assert is_safe(played)
    assert played.states[-1, 0] > 0.97
    # Braking begins at the last moment, which is about half way.
    assert 0.35 < played.states[np.argmax(played.states[:, 1]), 0] < 0.6


@pytest.mark.parametrize("name", ["pendulum", "quadrotor"])
@pytest.mark.parametrize("suite", ["paper", "delay", "mismatch"])
def test_it_is_derived_for_a_users_scenario(example, name, suite):
    shielded = controllers.make("sdre+shield", scenario := example(name, suite))
    played = [rolled(scenario, shielded, k) for k in range(3 if suite == "mismatch" else 1)]
    assert all(map(is_safe, played))
    # The shield promises no progress: the quadrotor can be held up where it flies straight at an obstacle.
    assert np.median([episode.metrics.J_e for episode in played]) < 1.0


@pytest.mark.parametrize("name", NAMES)
def test_it_does_not_buy_safety_by_standing_still(run, name):
    allowed = 1.05 if name in ("mechanical", "cable-robot") else 1.3
    shielded = controllers.make("ssdre+shield", scenario := in_force(name))
    for start in range(len(scenario.starts)):
        assert is_safe(played := rolled(scenario, shielded, start))
        assert played.metrics.J_e <= allowed * rolled(scenario, shielded.controller, start).metrics.J_e
    if name == "mechanical-conflict":
        assert run(name, "sdre+shield").metrics.J_e < 8.0


def test_it_changes_only_what_it_must_and_reports_how_much():
    scenario = in_force("mechanical").replace(x0=[0, 0, 0, 0], duration=2.0)
    shielded = Shielded(Constant(np.array([80.0, 0.3])), scenario)
    change = rolled(scenario, shielded).inputs - [50, 0.3]
    assert np.abs(change[:, 1]).max() < 1e-9
    assert 0 < shielded.interventions == np.count_nonzero(change.any(axis=1)) < scenario.steps
    assert shielded.intervention_effort == pytest.approx(0.01 * np.abs(change[:, 0]).sum())


def test_a_step_with_no_safe_input_is_counted_and_brakes(cart):
    scenario = cart(x0=[0.9, 5.0], duration=0.2)
    shielded = Shielded(Constant([0.0]), scenario)
    played = rolled(scenario, shielded)
    assert played.solver_failures == shielded.shield_failures == 20
    np.testing.assert_allclose(played.inputs, -10, atol=0.01)


def test_a_plant_that_cannot_stop_says_so(cart):
    doomed = Shielded(
        Constant([0.0]), scenario := cart(dynamics=lambda x, u: [x[1], u[0] + 20], duration=0.1)
    )
    assert "NO SAFE BACKUP" in doomed.describe()["shield: at the start"]
    assert rolled(scenario, doomed).solver_failures == doomed.shield_failures == scenario.steps


def test_a_backup_can_be_given(cart):
    scenario = cart()
    gentle = Shielded(Constant([10.0]), scenario, backup=lambda x: [-4 * x[1]])
    assert is_safe(played := rolled(scenario, gentle))
    assert played.states[:, 1].max() < 2.7  # full braking would allow 3.1


def test_a_bad_action_is_not_masked(cart):
    with pytest.raises(ValueError, match="finite"):
        Shielded(Constant(np.array([np.nan])), cart()).act(np.zeros(3))


@pytest.mark.parametrize("suite", ["noise", "delay"])
def test_the_wrapper_is_the_same_filter(cart, suite):
    scenario = in_force(cart(duration=1.0), suite)
    shielded = Shielded(Constant([10.0]), scenario)
    played = rolled(scenario, shielded)
    env = ShieldWrapper(envs.make(scenario))
    env.reset(seed=0, options={"episode": 0})
    with pytest.raises(ValueError, match="shape"):
        env.step([1, 2])
    infos = [env.step([10.0])[4] for _ in range(100)]
    assert env.unwrapped.metrics() == played.metrics
    np.testing.assert_allclose([info["intervention"] for info in infos], 10 - played.inputs[:, 0], atol=1e-9)
    assert sum(info["shield_failure"] for info in infos) == shielded.shield_failures


def test_the_wrapper_refuses_rescaled_spaces():
    with pytest.raises(ValueError, match="physical units"):
        ShieldWrapper(envs.wrappers.for_rl(envs.make("mechanical")))


def test_it_lets_a_reactor_reach_an_unstable_set_point(cart):
    def reactor(x, u):
        rate = 7.2e10 * ca.exp(-8750 / x[0]) * x[1]
        return [350 - x[0] + 209 * rate + 2.09 * (u[0] - x[0]), 1 - x[1] - rate]

    hot = {"hot": lambda x: 355 - x[0]}
    scenario = cart(dynamics=reactor, constraints=hot, x0=[324.5, 0.877], v0=[350], u_min=[250], u_max=[350])
    played = rolled(scenario, controllers.make("sdre+shield", scenario))
    assert is_safe(played)
    assert played.solver_failures == 0
    assert played.states[-1, 0] == pytest.approx(350, abs=0.2)
    assert is_safe(rolled(scenario, Shielded(Constant([350.0]), scenario)))
