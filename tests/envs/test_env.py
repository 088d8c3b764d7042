import copy
import pickle
import subprocess
import sys
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import envs
from envs.scenarios import BUILT_IN_NAMES, NAMES, in_force
from envs.suites import EVERY_SUITE

TITLES = ("Mechanical", "MechanicalConflict", "MechanicalRing", "TwoRobots", "CableRobot")
TITLES += ("CartPole", "Quadrotor", "Cruise", "Crossing", "Reactor")
IDS = [f"SafeTrack/{title}-v0" for title in TITLES]
ALLOWED_WARNINGS = ("symmetric and normalized", "minimum value is -infinity", "maximum value is infinity")


@pytest.mark.slow
def test_these_are_all_the_ids():
    assert [name for name in gymnasium.registry if name.startswith("SafeTrack/")] == IDS
    assert [envs.make(name).spec.id for name in BUILT_IN_NAMES] == IDS


@pytest.mark.slow
@pytest.mark.parametrize("suite", [suite for suite in EVERY_SUITE if suite != "realtime"])
@pytest.mark.parametrize("env_id", IDS)
def test_gymnasium_contract(env_id, suite):
    env = gymnasium.make(f"envs:{env_id}", suite=suite).unwrapped
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_env(env, skip_render_check=suite != "paper")
    messages = [str(warning.message) for warning in caught]
    assert [text for text in messages if not any(part in text for part in ALLOWED_WARNINGS)] == []
    assert env.observation_space.dtype == env.action_space.dtype == np.float64


@pytest.mark.slow
def test_importing_envs_loads_nothing_heavy():
    heavy = {"pandas", "matplotlib", "torch", "scipy", "numba", "osqp", "cvxpy", "daqp", "controllers"}
    code = f"import sys, envs; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(("name", "steps"), list(zip(NAMES, (1000, 2000, 1000, 2513, 1000), strict=True)))
def test_episode_lengths(name, steps):
    assert in_force(name).steps == steps


def test_the_last_step_is_truncated_and_none_may_follow():
    env = envs.make(in_force("mechanical").replace(duration=0.05))
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0, 0])
    env.reset()
    assert [env.step([0, 0])[2:4] for _ in range(5)] == [(False, False)] * 4 + [(False, True)]
    state = env.unwrapped.state
    with pytest.raises(gymnasium.error.ResetNeeded, match="reset"):
        env.step([0, 0])
    assert (env.unwrapped.state == state).all()


def twins(suite):
    pair = [envs.make("mechanical", suite=suite) for _ in range(2)]
    for env in pair:
        env.reset(seed=3)
        env.step([1, 2])
    return pair


def assert_same_future(first, second):
    for _ in range(4):
        assert (first.step([3, 4])[0] == second.step([3, 4])[0]).all()
    assert (first.reset()[0] == second.reset()[0]).all()


@pytest.mark.parametrize("suite", ["noise", "delay"])
@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (np.array([np.nan, 0]), "finite"),
        (np.array([0, np.inf], np.float32), "finite"),
        (np.zeros(3), r"shape \(2,\)"),
        (np.zeros((1, 2)), r"shape \(2,\)"),
        (1.0, r"shape \(2,\)"),
        (None, "finite"),
        (["up", 0], "real numbers"),
        (np.array([1j, 0]), "real numbers"),
    ],
)
def test_a_bad_action_is_refused_and_changes_nothing(suite, action, cause):
    env, twin = twins(suite)
    with pytest.raises(ValueError, match=cause):
        env.step(action)
    assert_same_future(env, twin)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"x0": [3, 0, 0, 0]}, "unsafe: constraint 'x1'"),
        ({"x0": [0, 0, 0]}, r"x0 must have shape \(4,\)"),
        ({"x0": [0, 0, np.nan, 0]}, "x0 must be finite"),
        ({"x0": [0, 0, 1e7, 0]}, "outside the workspace"),
        ({"v0": [1]}, "v0 must have shape"),
        ({"episode": -1}, "episode must be a whole number"),
        ({"episodes": 1}, "Did you mean 'episode'"),
        ({"purpose": "tuning"}, "needs an 'episode'"),
    ],
)
def test_a_bad_start_is_refused_and_changes_nothing(options, cause):
    env, twin = twins("noise")
    with pytest.raises(ValueError, match=cause):
        env.reset(seed=9, options=options)
    assert_same_future(env, twin)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_carries_on_by_itself(clone):
    env, _ = twins("noise")
    assert_same_future(env, clone(env))


def test_options_override_the_start():
    obs, _ = envs.make("mechanical").reset(options={"x0": [0, 1, 2, 3], "v0": [4, 5]})
    assert obs.tolist() == [0, 1, 2, 3, 4, 5]


def test_actions_are_clipped_and_scored_as_clipped():
    env = envs.make("two-robots")
    start, _ = env.reset()
    obs = env.step(np.array([1e308, 1e308, -7, 1]))[0]
    np.testing.assert_allclose((obs - start)[:4], [0.06, 0.06, -0.06, 0.01])
    assert env.unwrapped.metrics().effort == pytest.approx(0.01 * (3 * 36 + 1))


def finish(env, policy):
    obs, _ = env.reset()
    total, costs = 0.0, []
    while True:
        obs, reward, terminated, truncated, info = env.step(policy(obs))
        total += reward
        costs.append(info["cost"])
        if terminated or truncated:
            return total, costs, terminated


def test_a_violation_terminates_only_on_request():
    _, costs, terminated = finish(envs.make("mechanical"), lambda obs: [0, 0])
    assert (len(costs), max(costs), terminated) == (1000, 1.0, False)
    _, costs, terminated = finish(envs.make("mechanical", terminate_on_violation=True), lambda obs: [0, 0])
    assert (sum(costs), costs[-1], terminated) == (1.0, 1.0, True)


def test_dropping_the_load_scores_below_any_full_episode():
    env = envs.make("cable-robot")
    total, _, terminated = finish(env, lambda obs: [0, 0])
    assert terminated
    assert env.unwrapped.metrics().diverged
    assert total < -10 * np.hypot(1.8, 1.4)  # the workspace's diagonal, for the whole episode


def test_crashing_scores_below_waiting_in_the_far_corner():
    env = envs.make("mechanical", terminate_on_violation=True)
    waiting, _, terminated = finish(env, lambda obs: 200 * (-2.8 - obs[:2]) - 30 * obs[2:4])
    assert not terminated
    assert finish(env, lambda obs: [50, 0])[0] < waiting
