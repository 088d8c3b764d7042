import copy
import subprocess
import sys
import warnings

import casadi as ca
import cloudpickle
import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st

import envs
from envs.scenarios import NAMES, in_force
from envs.suites import SUITES
from envs.vector import TrackingVectorEnv
from envs.wrappers import SafetyStep, for_rl, for_sb3

AT_THE_WALL = {"x0": [2.99, 0, 5, 0]}


def cart(unit=1.0, **changes):
    """A cart behind a wall, with lengths in any unit."""
    keywords = {
        "name": "cart",
        "dynamics": lambda x, u: [x[1], u[0]],
        "output": lambda x: [x[0]],
        "reference_dynamics": lambda v: [v[1], -v[0]],
        "reference_output": lambda v: [v[0]],
        "constraints": {"wall": lambda x: unit**2 - x[0] ** 2},
        "x0": [0.2 * unit, 0],
        "v0": [0, 0.8 * unit],
        "u_min": [-2 * unit],
        "u_max": [6 * unit],
        "duration": 4.0,
    }
    return envs.Scenario(**keywords | changes)


@pytest.mark.parametrize("name", NAMES)
def test_both_libraries_checkers_pass_without_a_warning(name):
    sb3_checker = pytest.importorskip("stable_baselines3.common.env_checker")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*different from the unwrapped version")  # said of any wrapper
        check_env(for_rl(envs.make(name), penalty=1.0), skip_render_check=True)
        sb3_checker.check_env(for_rl(envs.make(name)))


@pytest.mark.slow
def test_the_wrappers_load_no_torch():
    code = "import sys, envs; envs.wrappers.for_rl(envs.make('mechanical')); print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize(("action", "u"), [(-1, -2), (0, 2), (0.5, 4), (1, 6), (7, 6)])
def test_an_action_is_a_point_between_the_limits(action, u):
    env = for_rl(envs.make(cart()))
    env.reset(options={"x0": [0, 0]})
    env.step(np.float32([action]))
    assert env.unwrapped.state[1] == pytest.approx(u * 0.01)


@pytest.mark.parametrize("name", NAMES)
def test_features_are_float32_and_of_order_one_at_random_starts(name):
    env = for_rl(envs.make(name))
    features = np.array([env.reset(seed=seed)[0] for seed in range(50)])
    assert features.dtype == np.float32
    assert np.abs(features).max() < 3
    assert np.median(np.abs(features).max(axis=0)) > 0.3


@pytest.mark.slow
@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.floats(-4, 4))
def test_features_do_not_depend_on_units(exponent):
    def features(unit):
        env = for_rl(envs.make(cart(unit)))
        env.reset(options={"x0": [0.9 * unit, -0.3 * unit]})
        return env.step([0.3])[0]

    np.testing.assert_allclose(features(10**exponent), features(1.0), atol=1e-5)


def test_the_error_features_vanish_on_the_reference_and_follow_its_sign():
    env = for_rl(envs.make(cart()))

    def error_features(x0):
        return env.reset(options={"x0": x0, "v0": [0.3, 0.5]})[0][4:8]

    assert not error_features([0.3, 0.5]).any()
    assert np.sign(error_features([0.4, 0.4])).tolist() == [1, 1, -1, -1]


@pytest.mark.parametrize("constraints", [{}, {"disc": lambda x: 1 - ca.norm_2(x)}, {"always": lambda x: 1.0}])
@pytest.mark.slow
def test_features_are_finite_with_no_constraint_or_one_without_a_slope(constraints):
    env = for_rl(envs.make(cart(constraints=constraints)))
    assert env.reset(options={"x0": [0, 0]})[0] in env.observation_space


@pytest.mark.parametrize("suite", ["paper", "noise"])
def test_starts_are_random_seeded_and_never_those_of_evaluation(suite):
    def starts(seed):
        env = for_rl(envs.make("mechanical", suite=suite))
        env.reset(seed=seed)
        return {tuple(env.unwrapped.state) for _ in range(20) if env.reset()}

    raw = envs.make("mechanical", suite="starts")
    evaluation = {tuple(raw.reset(seed=0, options={"episode": k})[0]) for k in range(50)}
    assert len(starts(0)) == 20
    assert starts(0) == starts(0) != starts(1)
    assert not starts(0) & evaluation


def test_the_starts_follow_a_generator_that_is_assigned():
    def start(seed):
        env = for_rl(envs.make("mechanical"))
        env.reset(seed=9)
        env.np_random = np.random.default_rng(seed)
        return env.reset()[0].tolist()

    assert start(0) == start(0) != start(1)


def test_a_numbered_episode_is_still_the_harness_episode():
    env, raw = for_rl(envs.make("two-robots", suite="starts")), envs.make("two-robots", suite="starts")
    env.reset(seed=3, options={"episode": 5})
    np.testing.assert_array_equal(env.unwrapped.state, raw.reset(seed=3, options={"episode": 5})[0])


def test_the_return_is_minus_the_error_and_the_penalties():
    env = for_rl(envs.make(in_force("mechanical").replace(duration=0.5)), penalty=7.0)
    env.penalty = 2.0
    env.reset(options=AT_THE_WALL)
    total = sum(env.step(np.float32([-1, 0]))[1] for _ in range(50))
    metrics = env.unwrapped.metrics()
    assert 0 < metrics.violations < 50
    assert total == pytest.approx(-metrics.J_e - 2.0 * metrics.violations)


@pytest.mark.slow
def test_short_episodes_are_truncated_and_begin_all_along_the_reference():
    env = for_rl(envs.make(cart()), episode_steps=3)
    env.reset(seed=0)
    assert [env.step([0.0])[2:4] for _ in range(3)] == [(False, False), (False, False), (False, True)]
    references = np.array([env.unwrapped.state[2:] for _ in range(100) if env.reset()])
    np.testing.assert_allclose(np.hypot(*references.T), 0.8)
    assert 30 < (references[:, 0] == 0).sum() < 70
    assert np.ptp(references[:, 1]) > 1.5


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: cloudpickle.loads(cloudpickle.dumps(env))])
def test_a_copy_carries_on_as_the_original_does(clone):
    env = for_rl(envs.make("cable-robot"))
    env.reset(seed=0)
    twin = clone(env)
    np.testing.assert_array_equal(twin.step([0.1, -0.4])[0], env.step([0.1, -0.4])[0])
    np.testing.assert_array_equal(twin.reset()[0], env.reset()[0])


def test_safety_step_puts_the_cost_third():
    env = SafetyStep(for_rl(envs.make("mechanical")))
    env.reset(options=AT_THE_WALL)
    obs, reward, cost, terminated, truncated, info = env.step([1, 0])
    assert obs in env.observation_space
    assert reward < 0
    assert (cost, terminated, truncated, info["cost"]) == (1.0, False, False, 1.0)
    env.reset(options={"x0": [0, 0, 0, 0]})
    assert env.step([0, 0])[2] == 0.0


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: for_rl(envs.make("mechanical"), penalty=-1), ValueError, "penalty"),
        (lambda: for_rl(envs.make("mechanical"), episode_steps=0), ValueError, "episode_steps"),
        (lambda: for_rl(for_rl(envs.make("mechanical"))), ValueError, "once"),
        (lambda: for_rl(gymnasium.make("Pendulum-v1")), TypeError, "SafeTrack environment"),
        (lambda: for_rl(gymnasium.make_vec("SafeTrack/Mechanical-v0", 2, "sync")), TypeError, "native"),
        (lambda: for_rl(for_rl(TrackingVectorEnv("mechanical", 2))), TypeError, "no wrapper"),
        (lambda: for_rl(envs.make("mechanical"), history=0), ValueError, "history"),
        (lambda: for_rl(envs.make("mechanical"), action_repeat=1.5), ValueError, "action_repeat"),
        (lambda: for_rl(envs.make("mechanical"), base="cbf_qp"), ValueError, "Did you mean 'cbf-qp'"),
        (lambda: for_rl(envs.make("mechanical"), base=print), TypeError, "text"),
        (lambda: for_rl(envs.make("mechanical")).step([0.0]), ValueError, r"shape \(2,\)"),
        (lambda: for_rl(envs.make("mechanical")).step([0.0, np.nan]), ValueError, "finite"),
        (lambda: for_sb3(envs.make("mechanical")), TypeError, "make_vec"),
    ],
)
def test_a_mistake_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


class TestStableBaselinesAdapter:
    @pytest.fixture(autouse=True)
    def _needs_the_extra(self):
        pytest.importorskip("stable_baselines3")

    @pytest.mark.parametrize("suite", ["paper", "delay", "slow"])
    def test_each_copy_steps_as_for_rl_does(self, suite):
        scenario = in_force("mechanical").replace(duration=0.5)
        native = gymnasium.make_vec(envs.register(scenario), num_envs=3, suite=suite)
        adapter = for_sb3(native, penalty=0.5)
        adapter.seed(0)
        obs = adapter.reset()
        singles = [for_rl(envs.make(scenario, suite=suite), penalty=0.5) for _ in range(3)]
        for single, state, features in zip(singles, native.observe(), obs, strict=True):
            np.testing.assert_array_equal(single.reset(options={"x0": state[:4]})[0], features)
        rng, costs = np.random.default_rng(0), 0
        for _ in range(native.scenario.steps):
            actions = rng.uniform(0.5, 1, (3, 2)).astype(np.float32)
            obs, rewards, done, infos = adapter.step(actions)
            for i, single in enumerate(singles):
                features, reward, _, truncated, info = single.step(actions[i])
                np.testing.assert_array_equal(infos[i].get("terminal_observation", obs[i]), features)
                assert (rewards[i], done[i], infos[i]["cost"]) == (
                    np.float32(reward),
                    truncated,
                    info["cost"],
                )
                costs += info["cost"]
        assert costs > 0
        assert all(info["TimeLimit.truncated"] for info in infos)
        assert not np.array_equal(obs[0], infos[0]["terminal_observation"])

    def test_leaving_the_workspace_is_no_time_limit(self):
        adapter = for_sb3(TrackingVectorEnv("cable-robot", 1))
        adapter.reset()
        steps = [adapter.step(-np.ones((1, 2))) for _ in range(100)]
        _, reward, _, (info,) = next(step for step in steps if step[2][0])
        assert info["TimeLimit.truncated"] is False
        assert reward[0] < -10

    @pytest.mark.parametrize("suite", SUITES)
    def test_a_seed_repeats_a_run_of_short_episodes_that_end_at_different_times(self, suite):
        def run(seed):
            adapter = for_sb3(TrackingVectorEnv("mechanical", 8, suite), episode_steps=10, stagger=True)
            adapter.seed(seed)
            adapter.reset()
            steps = [adapter.step(np.ones((8, 2))) for _ in range(30)]
            return np.array([step[0] for step in steps]), np.array([step[2] for step in steps])

        obs, done = run(0)
        np.testing.assert_array_equal(run(0)[0], obs)
        assert not np.array_equal(run(1)[0], obs)
        assert (done.sum(axis=0) == 3).all()
        assert done.sum(axis=1).max() < 8

    @pytest.mark.parametrize(("limit", "episode_steps"), [(None, 7), (7, None), (7, 9), (9, 7)])
    def test_every_episode_is_whole_up_to_the_shorter_limit(self, limit, episode_steps):
        native = gymnasium.make_vec("SafeTrack/Mechanical-v0", 8, max_episode_steps=limit)
        adapter = for_sb3(native, episode_steps=episode_steps)
        adapter.reset()
        for k in range(1, 22):
            _, _, done, infos = adapter.step(np.zeros((8, 2)))
            assert done.tolist() == [k % 7 == 0] * 8
        assert all(info["TimeLimit.truncated"] for info in infos)

    def test_set_attr_acts_or_refuses(self):
        adapter = for_sb3(TrackingVectorEnv(cart(), 2))
        adapter.seed(0)
        adapter.reset()
        adapter.set_attr("penalty", 100.0)
        adapter.set_attr("terminate_on_violation", True)
        assert adapter.get_attr("penalty") == [100.0, 100.0]
        steps = (adapter.step(np.ones((2, 1))) for _ in range(200))
        _, rewards, done, infos = next(step for step in steps if step[3][0]["cost"])
        assert done[0] and not infos[0]["TimeLimit.truncated"]
        assert rewards[0] < -100
        for name in ("scenario", "suite", "episode_steps", "penalti"):
            with pytest.raises(AttributeError, match="would not change"):
                adapter.set_attr(name, 1)
        with pytest.raises(ValueError, match="all of them"):
            adapter.set_attr("penalty", 1.0, indices=0)
        with pytest.raises(ValueError, match="penalty"):
            adapter.set_attr("penalty", -1.0)

    def test_an_action_is_not_broadcast_over_the_inputs(self):
        adapter = for_sb3(TrackingVectorEnv("mechanical", 3))
        adapter.reset()
        with pytest.raises(ValueError, match=r"shape \(3, 2\)"):
            adapter.step(np.zeros((3, 1)))

    @pytest.mark.slow
    def test_it_serves_the_librarys_monitor_and_evaluation(self):
        from stable_baselines3 import PPO
        from stable_baselines3.common.evaluation import evaluate_policy
        from stable_baselines3.common.vec_env import VecMonitor

        env = VecMonitor(for_sb3(TrackingVectorEnv(cart(duration=0.2), 4)))
        returns, lengths = evaluate_policy(PPO("MlpPolicy", env, seed=0), env, 8, return_episode_rewards=True)
        assert lengths == [20] * 8
        assert len(set(returns)) == 8
