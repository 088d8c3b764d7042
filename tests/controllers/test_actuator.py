"""The estimator of a lag and a backlash, against the simulator's hidden values."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest

import envs
from controllers.plant.actuator import ActuatorEstimator, through_actuator
from controllers.plant.analysis import Plant
from envs import Parameter
from tests.controllers.conftest import cart

pytestmark = pytest.mark.slow


def spring(**keywords):
    defaults = {
        "dynamics": lambda x, u, p: [x[1], (u[0] - 4 * ca.sin(x[0]) - x[1]) / p["mass"]],
        "parameters": {"mass": Parameter(1.0, 0.7, 1.4)},
        "constraints": {},
        "gust": [0.1, 2.0],
    }
    return cart(**defaults | keywords)


def watch(scenario, suite="starts", steps=150, episode=0, lateness=(0,), actuator=None):
    """Steps of random size under feedback. Returns the estimator, when it reported one, and the draw."""
    env, rng = envs.make(scenario, suite=suite), np.random.default_rng(episode)
    actuator = actuator or ActuatorEstimator(Plant(env.scenario.as_told()))
    actuator.reset()
    obs, _ = env.reset(seed=0, options={"episode": episode, "purpose": "tuning"})
    held, found = np.zeros(scenario.nu), []
    for step in range(steps):
        actuator.observe(obs)
        found.append(actuator.found)
        if step % 10 == 0:
            wanted = rng.uniform(3, 8, scenario.nu) * (-1) ** (step // 10)
        actuator.applied(u := wanted - 3 * obs[0] - 2 * obs[1])
        late = lateness[step % len(lateness)]
        for command in [held] * late + [u]:
            obs = env.step(command)[0]
        actuator.skipped(late)
        held = u
    return actuator, np.array(found), envs.suites.numbered_draw(env.scenario, 0, episode, "tuning").hidden


@pytest.mark.parametrize("lag", [0.0, 0.3, 4.0])
def test_the_response_is_that_of_a_fine_simulation(lag):
    rng, times = np.random.default_rng(0), np.linspace(0, 2.5, 20001)[1:]
    for command, lagged, offset, backlash in rng.uniform([-1, -1, -1, 0], [1, 1, 1, 0.5], (30, 4)):
        acting = lagged + offset * backlash
        course = command + (lagged - command) * np.exp(-times / (lag or 1e-9))
        engaged = np.clip(acting, course - backlash, course + backlash)
        result = through_actuator(command, lagged, acting, lag, backlash, 2.5)
        assert list(map(float, result)) == pytest.approx([engaged.mean(), course[-1], engaged[-1]], abs=2e-4)


@pytest.mark.parametrize(
    "suite", ["unmodelled", "unmodelled[lag=8,backlash=0.08]", "unmodelled[backlash=0]", "delay+unmodelled"]
)
def test_a_lag_is_found_in_four_periods_and_both_values_in_the_end(suite):
    scenario, actuator = spring(), None
    for episode in range(4):
        actuator, found, hidden = watch(scenario, suite, episode=episode, actuator=actuator)
        assert found[6 if "delay" in suite else 4 :].all()
        assert actuator.lag * scenario.dt == pytest.approx(hidden["lag"], rel=0.04)
        assert actuator.backlash == pytest.approx(hidden["backlash"], abs=0.1)  # of a range of ±10


def test_a_backlash_alone_is_found():
    actuator, _, hidden = watch(spring(), "unmodelled[lag=0,backlash=0.1]")
    assert actuator.lag < 0.02 and actuator.backlash == pytest.approx(hidden["backlash"], rel=0.05)


def test_the_acting_input_is_the_hidden_state():
    truth = envs.physics.equations(lambda x, u: [x[1], x[2], (u[0] - x[2]) / 0.03], hidden=[0.0])
    env = envs.make(cart(truth=truth))
    actuator, (obs, _) = ActuatorEstimator(Plant(cart())), env.reset(seed=0)
    for _ in range(7):
        actuator.observe(obs)
        actuator.applied(np.array([50.0]))  # beyond the limit of 10
        obs = env.step([50.0])[0]
    assert actuator.acting == pytest.approx(10 * (1 - np.exp(-6 * env.scenario.dt / 0.03)), rel=0.01)


@pytest.mark.parametrize(
    ("suite", "lateness"),
    [
        ("parameters+gusts+unmodelled", (0,)),
        ("mismatch[told=false]+unmodelled", (0,)),
        ("unmodelled", (0, 2, 1)),
    ],
)
def test_a_lag_is_found_among_other_errors(suite, lateness):
    scenario = spring()
    actuator, _, hidden = watch(scenario, suite, lateness=lateness)
    assert actuator.lag * scenario.dt == pytest.approx(hidden["lag"], rel=0.1)


@pytest.mark.parametrize(
    "suite",
    ["starts", "delay", "slow", "jitter", "sensors", "rough", "noise"]
    + [f"{name}[told=false]" for name in ("noise", "mismatch", "parameters", "gusts")],
)
def test_nothing_else_is_taken_for_an_actuator(suite):
    scenario, actuator = spring(duration=20.0), None
    for episode in range(4):
        actuator, found, _ = watch(scenario, suite, episode=episode, actuator=actuator)
        assert not (found.any() or actuator.lag.any() or actuator.backlash.any())


@pytest.mark.parametrize("keywords", [{}, {"du_max": [50]}, {"dead_time": 0.025}])
def test_nor_are_skipped_samples_a_rate_limit_or_a_dead_time(keywords):
    assert not watch(spring(**keywords), lateness=(0, 3, 0, 0, 1))[1].any()


def test_inputs_with_one_effect_are_left_alone():
    twins = cart(dynamics=lambda x, u: [x[1], u[0] + u[1]], u_min=[-10] * 2, u_max=[10] * 2, constraints={})
    assert not watch(twins, "unmodelled")[1].any()


@pytest.mark.parametrize("clone", [copy.copy, lambda a: pickle.loads(pickle.dumps(a))])
def test_a_copy_carries_on_alone(clone):
    actuator = watch(spring(), "unmodelled", steps=20)[0]
    twin, before = clone(actuator), actuator.acting.copy()
    twin.observe(np.zeros(3))
    assert actuator.acting == before != twin.acting
    actuator.observe(np.zeros(3))
    assert (actuator.lag, actuator.acting) == (twin.lag, twin.acting)
