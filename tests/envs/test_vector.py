import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import envs
from envs.scenarios import in_force
from envs.suites import SUITES
from envs.vector import TrackingVectorEnv


def assert_equal(ours, theirs):
    if isinstance(ours, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in ours], [theirs[key] for key in ours]
    if isinstance(ours, tuple | list) or getattr(ours, "dtype", None) == np.dtype(object):
        for pair in zip(ours, theirs, strict=True):
            assert_equal(*pair)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.fixture(scope="module")
def short_id():
    return envs.register(in_force("cable-robot").replace(name="short cables", duration=1.5))


@pytest.mark.slow
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("suite", SUITES)
def test_same_numbers_as_single_environments(short_id, suite, mode):
    keywords = {"suite": suite, "terminate_on_violation": True}
    native = gymnasium.make_vec(short_id, 5, autoreset_mode=mode, **keywords)
    single = gymnasium.make_vec(short_id, 5, "sync", vector_kwargs={"autoreset_mode": mode}, **keywords)
    assert isinstance(native, TrackingVectorEnv)
    assert native.metadata["autoreset_mode"] is mode
    assert_equal(native.reset(seed=4), single.reset(seed=4))
    rng, endings = np.random.default_rng(0), np.zeros(2)
    for _ in range(320):
        actions = rng.uniform(-1, 1, (5, 2)) + np.array([[0], [1], [2], [2.5], [11]])
        outcome = native.step(actions)
        assert_equal(outcome, single.step(actions))
        endings += outcome[2].sum(), outcome[3].sum()
        if mode is AutoresetMode.DISABLED and (ended := outcome[2] | outcome[3]).any():
            assert_equal(*(env.reset(options={"reset_mask": ended.copy()}) for env in (native, single)))
    assert endings.all()


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("limit", [1, 4, -1, 10**6])
def test_a_time_limit_is_gymnasiums_own(short_id, limit, mode):
    keywords = {"suite": "noise", "max_episode_steps": limit}
    native = gymnasium.make_vec(short_id, 2, autoreset_mode=mode, **keywords)
    single = gymnasium.make_vec(short_id, 2, "sync", vector_kwargs={"autoreset_mode": mode}, **keywords)
    assert_equal(native.reset(seed=4), single.reset(seed=4))
    for _ in range(12):
        assert_equal(native.step(np.ones((2, 2))), single.step(np.ones((2, 2))))


def test_the_seed_is_reported_and_an_assigned_generator_is_used():
    def starts(seed):
        env = gymnasium.make_vec("SafeTrack/Mechanical-v0", 3, suite="starts")
        env.reset(seed=3)
        env.reset()
        assert env.np_random_seed == 3
        env.np_random = np.random.default_rng(seed)
        return env.reset()[0][:, 0]

    assert_equal(starts(0), starts(0))
    assert len({*starts(0), *starts(1)}) == 6


def test_a_bad_action_moves_no_environment():
    env, twin = (gymnasium.make_vec("SafeTrack/Mechanical-v0", 3) for _ in range(2))
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(np.zeros((3, 2)))
    assert_equal(env.reset(seed=[1, 2, 3]), twin.reset(seed=1))
    for actions, cause in (([[0, 0], [0, 0], [0, np.nan]], "finite"), (np.zeros(2), r"shape \(3, 2\)")):
        with pytest.raises(ValueError, match=cause):
            env.step(actions)
    assert_equal(env.step(np.ones((3, 2))), twin.step(np.ones((3, 2))))


def test_an_absurd_size_is_refused():
    with pytest.raises(ValueError, match="num_envs"):
        gymnasium.make_vec("SafeTrack/Mechanical-v0", 10**9)
