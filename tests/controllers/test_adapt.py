"""+adapt against closed forms. The true plant is a scenario of its own, so its error is steady."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest

import controllers
import envs
from controllers.adapt import Adapted
from controllers.plant.prediction import age_chances
from controllers.shield import Shielded
from envs import Parameter
from tests.controllers.conftest import cart

KP, KD, GRAVITY, TARGET = 9.0, 6.0, 9.81, 0.5


class PD(controllers.Controller):
    def __init__(self, scenario, trim=0.0):
        super().__init__(scenario)
        self.trim = trim

    def act(self, obs):
        self.seen = obs
        return np.array([self.trim + KP * (obs[2] - obs[0]) - KD * obs[1]])


def free_cart(**keywords):
    return cart(**{"constraints": {}, "v0": [TARGET], "duration": 8.0, "dt": 0.02} | keywords)


def pushed(slip=0.0, push=0.0, **keywords):
    return free_cart(dynamics=lambda x, u: [x[1] + slip, u[0] + push], **keywords)


def run(scenario, controller, steps=None, **options):
    """The true states and the inputs."""
    env = envs.make(scenario)
    obs, _ = env.reset(seed=0, options=options or {"x0": scenario.x0})
    controller.reset(0)
    states, inputs = [], []
    for _ in range(steps or scenario.steps):
        inputs.append(controller.act(obs))
        obs = env.step(inputs[-1])[0]
        states.append(env.state)
    return np.array(states), np.array(inputs)


def last_error(scenario, controller):
    return run(scenario, controller)[0][-1, 0] - TARGET


@pytest.fixture(scope="module")
def gusty():
    scenario = free_cart(gust=[0.3, 2.0]).under("gusts")
    return Adapted(PD(scenario), scenario)


@pytest.mark.parametrize(("slip", "push"), [(0.0, 1.5), (0.2, 0.0), (-0.2, 1.0)])
def test_a_steady_push_leaves_no_steady_error(gusty, slip, push):
    true = pushed(slip, push)
    assert last_error(true, PD(true)) == pytest.approx((push + KD * slip) / KP, rel=1e-4)
    assert abs(last_error(true, gusty)) < 1e-4
    assert list(gusty.estimates.values()) == pytest.approx([slip, push], abs=1e-6)
    assert gusty.solver_failures == 0


def test_a_push_that_was_not_declared_is_learned_too():
    model = free_cart()
    assert abs(last_error(pushed(0.1, 1.5), Adapted(PD(model), model))) < 1e-3


def test_a_wrong_mass_under_gravity_leaves_no_steady_error():
    def lift(mass):
        return free_cart(
            dynamics=lambda x, u, p: [x[1], u[0] / p["mass"] - GRAVITY],
            parameters={"mass": mass},
            u_min=[0],
            u_max=[25],
        )

    model, true = lift(Parameter(1.0, 0.7, 1.4)).under("parameters"), lift(1.3)
    plain = PD(model, trim=GRAVITY)
    adapted = Adapted(plain, model)
    assert last_error(true, plain) == pytest.approx(-0.3 * GRAVITY / KP, rel=1e-4)
    assert abs(last_error(true, adapted)) < 1e-5
    assert adapted.estimates["mass"] == pytest.approx(1.3, rel=1e-3)
    assert adapted.describe()["adapt: estimates"].startswith("mass, ")


@pytest.mark.parametrize("episode", range(3))
def test_a_hidden_gain_is_found(episode):
    scenario = free_cart().under("mismatch")
    adapted = Adapted(PD(scenario), scenario)
    run(scenario, adapted, 50, episode=episode, purpose="tuning")
    gain = envs.suites.numbered_draw(scenario, 0, episode, "tuning").hidden["gain"][0]
    assert adapted.estimates["gain of u0"] == pytest.approx(gain, rel=1e-3)


@pytest.mark.parametrize(
    ("suite", "change"), [("starts", 1e-8), ("delay[periods=8]", 1e-8), ("noise+delay", 1e-3)]
)
def test_an_exact_model_changes_almost_nothing(suite, change):
    scenario = free_cart(du_max=[100]).under(suite)
    plain, adapted = (run(scenario, c)[0] for c in (PD(scenario), Adapted(PD(scenario), scenario)))
    assert np.abs(adapted - plain).max() < change


def test_the_limits_do_not_wind_the_estimate_up():
    limits = {"v0": [30.0], "du_max": [40], "gust": [0, 2]}
    model = free_cart(**limits).under("gusts")
    adapted = Adapted(PD(model), model)
    inputs = run(pushed(push=-1.0, **limits), adapted, 60)[1].ravel()
    assert inputs == pytest.approx(np.minimum(0.8 * np.arange(1, 61), 10))
    assert adapted.estimates["push on x1"] == pytest.approx(-1.0, abs=1e-4)


def test_the_shift_never_hides_a_constraint():
    """At rest the speed's state is 0.2, near its limit, while the whole shift would show zero."""
    model = free_cart(constraints={"speed": lambda x: 0.22 - x[1]}, gust=[0.3, 0]).under("gusts")
    adapted = Adapted(PD(model), model)
    for _ in range(20):
        adapted.act(np.array([0.0, 0.2, 0.0]))
        adapted.applied([0.0])
    assert adapted.estimates["push on x0"] == pytest.approx(-0.2, abs=1e-4)
    assert 0.22 - adapted.controller.seen[1] == pytest.approx(1.5 * 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("suite", ["jitter", "delay+jitter"])
def test_the_chances_of_each_lateness_are_the_simulators(suite):
    scenario = cart(dynamics=lambda x, u: [u[0]], x0=[0.0], constraints={}, duration=40.0).under(suite)
    env = envs.make(scenario)
    position, ages = env.reset(seed=0)[0][0], []
    for step in range(scenario.steps):
        before, position = position, env.step([step / 1000])[0][0]
        ages.append(step - round(1000 * (position - before) / scenario.dt))
    chances = age_chances(scenario.uncertainty)
    assert np.bincount(np.minimum(ages, len(chances) - 1)) / len(ages) == pytest.approx(chances, abs=0.02)


def test_the_controller_sees_the_state_after_the_mean_lateness_and_the_smoothing():
    scenario = free_cart().under("jitter")
    adapted, chances = Adapted(PD(scenario), scenario), age_chances(scenario.uncertainty)
    u = adapted.act(np.array([0.0, 1.0, TARGET]))
    lag = adapted.controller.act(adapted.controller.seen)[0] / u[0] - 1
    late = scenario.dt * (lag + chances @ np.arange(len(chances)))
    assert 1 < lag < 3
    assert adapted.controller.seen == pytest.approx([late, 1.0, TARGET])


def test_a_controller_of_high_gain_survives_random_lateness():
    class Eager(controllers.Controller):
        def act(self, obs):
            return 1.5 * (obs[1:] - obs[:1]) / self.scenario.dt

    scenario = free_cart(dynamics=lambda x, u: [u[0]], x0=[0.0]).under("jitter")
    plain = Eager(scenario)
    errors = [np.abs(run(scenario, c)[0][-100:, 0] - TARGET).max() for c in (plain, Adapted(plain, scenario))]
    assert errors[0] > 0.1
    assert errors[1] < 1e-6


class Deadbeat(PD):
    """Of so high a gain that a lag of two periods makes it oscillate."""

    def act(self, obs):
        dt = self.scenario.dt
        return np.array([0.5 * (obs[2] - obs[0]) / dt**2 - obs[1] / dt]).clip(-10, 10)


@pytest.mark.slow
@pytest.mark.parametrize("delay", ["", "delay+"])
def test_behind_a_lag_the_controller_sees_a_plant_without_one(delay):
    scenario = free_cart().under(f"{delay}unmodelled[lag=4,backlash=0]")
    model, seen = scenario.as_told(), []

    class Swing(controllers.Controller):
        def act(self, obs):
            seen.append(obs)
            return np.array([5 * np.cos(len(seen) / 3)])

    adapted = Adapted(Swing(model), model)
    run(scenario, adapted, 100, episode=1, purpose="tuning")
    lag = envs.suites.numbered_draw(scenario, 0, 1, "tuning").hidden["lag"][0]
    assert adapted.actuator == pytest.approx({"lag of u0": lag, "backlash of u0": 0}, abs=2e-3)
    asked = 5 * np.cos((np.arange(1, 100) - model.uncertainty.delay) / 3)
    assert np.diff(seen, axis=0)[50:, 1] / model.dt == pytest.approx(asked[50:], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("episode", range(3))
def test_a_lag_and_a_backlash_leave_only_a_trace_of_the_oscillation(episode):
    scenario = free_cart(v0=[0.01], random_start=([-0.01, 0], [0, 0])).under("unmodelled[lag=4]")
    model = scenario.as_told()
    plain, adapted = (
        run(scenario, c, episode=episode, purpose="tuning")
        for c in (Deadbeat(model), Adapted(Deadbeat(model), model))
    )
    assert np.ptp(plain[0][-100:, 1]) > 0.05
    assert np.ptp(adapted[0][-100:, 1]) < 3e-3 and np.abs(np.diff(adapted[1][-100:, 0])).mean() < 0.15


def test_friction_is_not_taken_for_a_gust_but_a_sudden_load_is(gusty):
    def learned(push):
        true = free_cart(truth=lambda x, u, t: [x[1], u[0] + push(x, t)])
        env, pushes = envs.make(true), []
        obs, _ = env.reset(seed=0, options={"x0": true.x0})
        gusty.reset()
        for step in range(150):
            gusty.act(obs)
            gusty.applied(u := [5 * np.cos(step / 5)])
            obs = env.step(u)[0]
            pushes.append(gusty.estimates["push on x1"])
        return np.array(pushes)

    assert not learned(lambda x, t: -ca.tanh(200 * x[1]))[40:].any()
    assert learned(lambda x, t: 1.5 * (t > 1.1))[70:] == pytest.approx(1.5, abs=1e-3)


@pytest.mark.slow
def test_what_the_shield_changes_is_not_taken_for_a_push():
    scenario = cart(duration=3.0)
    adapted = Adapted(PD(scenario), scenario)
    shielded = Shielded(adapted, scenario)
    states = run(scenario, shielded)[0]
    assert shielded.interventions > 100
    assert 0.99 < states[:, 0].max() < 1
    assert list(adapted.estimates.values()) == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))])
def test_a_copy_carries_on_alone_and_a_reset_forgets(gusty, clone):
    true = pushed(0.2, 1.0)
    states, inputs = run(true, gusty, 5)
    twin = clone(gusty)
    expected = [gusty.act(obs) for obs in states]
    assert np.array_equal([twin.act(obs) for obs in states], expected)
    assert np.array_equal(run(true, twin, 5)[1], inputs)


def test_failures_are_counted_once_a_step():
    class Failing(PD):
        def act(self, obs):
            self.solver_failures += obs[1] > 0
            return np.ones(1)

    scenario = free_cart(dynamics=lambda x, u: [x[1], u[0] + ca.sqrt(1 + x[0])])
    adapted = Adapted(Failing(scenario), scenario)
    counts = []
    for x in ([0.0, 0.0], [0.0, 0.1], [-2.0, 0.0], [-2.0, 0.1]):
        u = adapted.act(np.array([*x, TARGET]))
        counts.append(adapted.solver_failures)
    assert counts == [0, 1, 2, 3]
    assert u == [1.0]
    assert np.isfinite(list(adapted.estimates.values())).all()


@pytest.mark.parametrize(
    ("obs", "action", "message"),
    [
        ([0, np.nan, 0], [0.0], "finite observation"),
        ([0, 0], [0.0], "an observation of cart"),
        ([0, 0, 0], [np.inf], "the action"),
        ([0, 0, 0], [1.0, 2.0], "the action"),
        ([0, 0, 0], None, "return"),
    ],
)
def test_bad_input_is_named(gusty, obs, action, message):
    adapted = copy.copy(gusty)
    adapted.controller.act = lambda obs: action
    with pytest.raises(ValueError, match=message):
        adapted.act(obs)


@pytest.mark.slow
def test_ssdre_on_the_cable_robot_is_as_good_with_wrong_gains_as_without():
    def error(text, suite):
        scenario = envs.make("cable-robot", suite=suite).scenario
        states = run(scenario, controllers.make(text, scenario), episode=0, purpose="tuning")[0]
        return np.linalg.norm(states[:, [0, 2]] - states[:, 4:], axis=1).sum()

    exact = error("ssdre", "starts")
    assert error("ssdre", "mismatch") > 2 * exact
    assert error("ssdre+adapt", "mismatch") == pytest.approx(exact, rel=0.02)
