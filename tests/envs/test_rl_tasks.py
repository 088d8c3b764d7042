"""The RL wrappers and the vector environment on schedules, angles, rate limits and moving constraints."""

import copy
import json

import casadi as ca
import gymnasium
import numpy as np
import pytest

import envs
from controllers import Policy
from envs import references
from envs.rl.scaling import Scaling
from envs.vector import TrackingVectorEnv
from envs.wrappers import for_rl, for_sb3

RADIUS, SPEED = 50.0, 10.0


def cart(**changes):
    keywords = {
        "name": "cart",
        "dynamics": lambda x, u: [x[1], u[0]],
        "output": lambda x: [x[0]],
        "reference": references.steps([0, 2], [[0], [1]]),
        "x0": [0, 0],
        "u_min": [-10],
        "u_max": [10],
        "duration": 4.0,
    }
    return envs.Scenario(**keywords | changes)


@pytest.fixture(scope="module")
def everything():
    drag = envs.lookup([-1, 0, 1], [-2, 0, 1])
    return cart(
        dynamics=lambda x, u, t, p: [x[1], u[0] / p["mass"] - drag(x[1]) + ca.sin(t)],
        parameters={"mass": envs.Parameter(1, low=0.5, high=2)},
        reference=references.steps([0, 0.2], [[0], [1]]),
        constraints={"gate": lambda x, t: 2 - t - x[0]},
        x_min=[-1, -np.inf],
        angles=[0],
        du_max=[100],
        idle_input=lambda x: [3 * x[0]],
        random_start=([-0.5, -0.1], [0.5, 0.1]),
        duration=0.4,
    )


@pytest.fixture(scope="module")
def car():
    """It drives round a circle, past a post that stands on it from the tenth second on."""
    turn = SPEED / RADIUS
    return envs.Scenario(
        name="car",
        dynamics=lambda x, u: [x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), u[1], u[0]],
        output=lambda x: x[:2],
        reference=lambda t: [RADIUS * ca.sin(turn * t), RADIUS * (1 - ca.cos(turn * t))],
        constraints={"post": lambda x, t: x[0] ** 2 + (x[1] - 2 * RADIUS) ** 2 - 4 * t**2},
        x0=[0, 0, 0, SPEED],
        random_start=([-1, -1, -0.1, SPEED - 1], [1, 1, 0.1, SPEED + 1]),
        u_min=[-5, -1],
        u_max=[5, 1],
        duration=30.0,
        dt=0.05,
    )


def features_at(env, x, t):
    return env.reset(options={"x0": x, "v0": [t]})[0]


@pytest.mark.slow
def test_the_vector_environment_gives_the_numbers_of_single_ones(everything):
    name = envs.register(everything.replace(name="rl everything"))
    native, single = (gymnasium.make_vec(name, 3, mode) for mode in ("vector_entry_point", "sync"))
    np.testing.assert_array_equal(native.reset(seed=0)[0], single.reset(seed=0)[0])
    for actions in np.random.default_rng(0).uniform(-10, 10, (90, 3, 1)):
        for ours, theirs in zip(native.step(actions)[:4], single.step(actions)[:4], strict=True):
            np.testing.assert_array_equal(ours, theirs)


@pytest.mark.slow
def test_a_policy_sees_a_step_coming_and_does_not_take_it_for_a_speed():
    env = for_rl(envs.make(cart()))
    for t, previews in ((1.0, [0, 0]), (1.9, [0, -1]), (1.99, [-1, -1]), (2.0, [-1, -1])):
        *_, error, _, rate, _, soon, later = features_at(env, [0, 0], t)
        assert (np.sign(error), rate) == (-(t >= 2), 0)
        np.testing.assert_allclose(np.sinh([soon, later]), 2 * np.array(previews), atol=1e-5)


def test_a_heading_a_turn_further_on_has_the_same_error_and_direction():
    env = for_rl(envs.make(cart(reference=[-3.1], x0=[3.1, 0], angles=[0])))
    here, round_again = (env.reset(options={"x0": [angle, 0]})[0] for angle in (3.1, 3.1 - 2 * np.pi))
    np.testing.assert_allclose(here[3:], round_again[3:], atol=1e-5)
    assert -2 < here[3] < 0  # the short way is forwards
    np.testing.assert_allclose(here[-2:], [np.cos(3.1), np.sin(3.1)], atol=1e-6)


@pytest.mark.slow
def test_a_moving_wall_is_felt_to_approach_a_cart_at_rest():
    env = for_rl(envs.make(cart(reference=lambda t: [0], constraints={"wall": lambda x, t: 5 - t - x[0]})))
    far, near = (features_at(env, [1, 0], t)[7:10] for t in (0.0, 3.99))
    assert far[0] < 0.01 and near[0] > 0.5
    assert near[2] < 0


@pytest.mark.slow
def test_the_last_feature_is_the_input_that_the_actuator_holds(everything):
    env = for_rl(envs.make(everything))
    for seed in range(2):
        obs, _ = env.reset(seed=seed)
        for action in (1, 1, -1, 0.05, 5):
            assert obs[-1] == pytest.approx(env.unwrapped.last_input[0] / 10, abs=1e-6)
            obs = env.step([action])[0]
    np.testing.assert_array_equal(copy.deepcopy(env).step([-1])[0], env.step([-1])[0])


def test_each_copy_of_the_adapter_remembers_its_own_input(everything):
    pytest.importorskip("stable_baselines3")
    native = TrackingVectorEnv(everything, 4)
    adapter = for_sb3(native, episode_steps=7, stagger=True)
    adapter.seed(0)
    adapter.reset()
    for actions in np.random.default_rng(0).uniform(-1, 1, (20, 4, 1)):
        obs = adapter.step(actions)[0]
        np.testing.assert_allclose(obs[:, -1:], native.simulator.field("last_input") / 10, atol=1e-6)


def test_a_scored_policy_sees_what_it_saw_in_training(everything):
    seen = []

    def function(features):
        seen.append(features)
        return np.sin(features.sum(keepdims=True))

    scaling = Scaling.from_json(json.loads(json.dumps(Scaling.of(everything).to_json())))
    policy = Policy(everything, function, scaling=scaling)
    raw, wrapped = envs.make(everything, "noise"), for_rl(envs.make(everything, "noise"))
    for episode in range(2):
        obs, features = (env.reset(seed=0, options={"episode": episode})[0] for env in (raw, wrapped))
        policy.reset()
        for _ in range(30):
            obs = raw.step(policy.act(obs))[0]
            np.testing.assert_allclose(seen[-1], features, atol=1e-4)
            features = wrapped.step(function(features))[0]


@pytest.mark.slow
def test_short_episodes_begin_safely_on_the_lap_and_end_in_time(car):
    env = for_rl(envs.make(car), episode_steps=100)
    env.reset(seed=0)
    x, y, heading, speed, t = np.array([env.unwrapped.state for _ in range(200) if env.reset()]).T
    angle = SPEED / RADIUS * t
    assert 70 < (t == 0).sum() < 130
    assert 23 < t.max() <= 25
    assert np.hypot(x - RADIUS * np.sin(angle), y - RADIUS * (1 - np.cos(angle))).max() < 1.5
    assert np.abs(heading - angle).max() < 0.15
    assert np.abs(speed - SPEED).max() < 1.1
    assert (np.hypot(x, y - 2 * RADIUS) > 2 * t).all()
    assert all(env.reset(options={"x0": car.x0}) and env.unwrapped.state[-1] == 0 for _ in range(10))


@pytest.mark.slow
def test_features_are_of_order_one_all_round_the_lap(car):
    env = for_rl(envs.make(car), episode_steps=100)
    features = np.array([env.reset(seed=seed)[0] for seed in range(100)])
    assert np.abs(features).max() < 3
    assert np.median(np.abs(features).max(axis=0)) > 0.3


@pytest.mark.slow
def test_features_do_not_depend_on_the_unit_of_time():
    def features(unit):
        scenario = cart(
            dynamics=lambda x, u: [x[1] / unit, u[0] / unit],
            reference=references.path(unit * np.array([0, 1, 3]), [[0], [1], [0]]),
            du_max=[100 / unit],
            duration=4 * unit,
            dt=0.01 * unit,
        )
        env = for_rl(envs.make(scenario))
        features_at(env, [0.2, 0.1], 0.9 * unit)
        return env.step([0.5])[0]

    np.testing.assert_allclose(features(1e-6), features(1.0), atol=1e-3)


def test_a_policy_is_not_for_a_schedule_that_differs_for_a_while():
    scaling = Scaling.of(cart())
    assert scaling.mismatch(cart(du_max=[5])) is None
    assert "other equations" in scaling.mismatch(cart(reference=references.steps([0, 2.2], [[0], [1]])))


@pytest.mark.slow
def test_a_scenario_without_these_keeps_the_released_format():
    assert Scaling.of(cart(reference=[1.0], x_max=[2, 2])).to_json()["format"] == 1
    assert Scaling.of(cart()).to_json()["format"] == 2
