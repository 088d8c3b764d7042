"""The shield around the native vector environment, and in training."""

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import envs
from controllers.shield import ShieldWrapper
from envs.scenarios import in_force
from envs.vector import TrackingVectorEnv
from envs.wrappers import for_rl

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: for_rl(env, action_repeat=3)])
def test_each_copy_is_filtered_as_a_single_one_is(mode, wrap):
    scenario = in_force("mechanical", "delay").replace(duration=0.4)
    native = wrap(ShieldWrapper(TrackingVectorEnv(scenario, 2, autoreset_mode=mode)))
    synced = SyncVectorEnv([lambda: wrap(ShieldWrapper(envs.make(scenario)))] * 2, autoreset_mode=mode)
    np.testing.assert_allclose(native.reset(seed=1)[0], synced.reset(seed=1)[0], atol=1e-6)
    interventions = 0
    for _ in range(90):
        (obs, *_, info), (expected, *_, single) = (e.step(e.action_space.high) for e in (native, synced))
        np.testing.assert_allclose(obs, expected, atol=1e-6)
        for ours, theirs in (
            (info, single),
            (info.get("final_info", info), single.get("final_info", single)),
        ):
            for name in ("cost", "intervention", "shield_failure", "input"):
                np.testing.assert_allclose(1.0 * ours[name], theirs[name], atol=1e-9)
        interventions += np.count_nonzero(info["intervention"])
    assert interventions > 20


@pytest.mark.parametrize("name", ["cruise", "cartpole"])
def test_random_actions_are_safe_from_the_starts_of_training(name):
    env = for_rl(ShieldWrapper(TrackingVectorEnv(name, 24), plan=False), episode_steps=100)
    env.reset(seed=0)
    env.action_space.seed(0)
    assert (env.unwrapped.observe()[:, -1] > 0).sum() > 5
    infos = [env.step(env.action_space.sample())[4] for _ in range(100)]
    assert any(info["intervention"].any() for info in infos)
    assert not any(info["cost"].any() for info in infos)


def test_another_vector_environment_is_refused():
    with pytest.raises(TypeError, match="wrap each copy"):
        ShieldWrapper(gymnasium.make_vec("SafeTrack/Mechanical-v0", 2, "sync"))
