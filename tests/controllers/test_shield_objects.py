import copy
import pickle

import gymnasium
import numpy as np
import pytest

import envs
from controllers.shield import Shielded, ShieldWrapper
from envs.scenarios import in_force

CLONES = (copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value)))


class Push:
    def act(self, obs):
        return np.array([10.0])


@pytest.fixture(scope="module")
def rushing(cart):
    """It needs a plan, because of the rate limit, within the first few steps."""
    return cart(du_max=[60], dt=0.04, duration=4.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "suite", ["paper", "noise+delay", "mismatch", "rough"]
)  # each thing that it remembers
def test_copies_of_the_wrapper_carry_on_exactly_and_a_reset_forgets_all(rushing, suite):
    def carry_on(env, steps):
        return [(env.step([10.0])[0].tolist(), env.unwrapped.last_input[0]) for _ in range(steps)]

    env = ShieldWrapper(envs.make(rushing, suite=suite))
    env.reset(seed=0)
    first = carry_on(env, 7)
    twins = [clone(env) for clone in CLONES]
    rest = carry_on(env, 7)
    assert min(u for _, u in rest) < 0
    assert all(carry_on(twin, 7) == rest for twin in twins)
    env.reset(seed=0)
    assert carry_on(env, 14) == first + rest


@pytest.mark.parametrize("clone", [copy.copy, *CLONES])
def test_a_copy_of_the_shield_carries_on_exactly(rushing, clone):
    env, shielded = envs.make(rushing, suite="delay"), Shielded(Push(), in_force(rushing, "delay"))
    obs, _ = env.reset(seed=0)
    for _ in range(7):
        obs = env.step(shielded.act(obs))[0]
    twin = clone(shielded)
    for _ in range(7):
        u = shielded.act(obs)
        assert twin.act(obs) == u
        obs = env.step(u)[0]
    assert twin.interventions == shielded.interventions > 0


@pytest.mark.parametrize(
    ("obs", "message"), [([0.0], "2 \\+ 1 numbers"), ([np.nan, 0, 0], "finite observation")]
)
def test_a_bad_observation_is_refused(rushing, obs, message):
    with pytest.raises(ValueError, match=message):
        Shielded(Push(), rushing).act(np.array(obs))


@pytest.mark.slow
def test_the_wrapper_knows_only_what_controllers_are_told(rushing):
    def inputs(suite):
        env = ShieldWrapper(envs.make(rushing, suite=suite))
        env.reset(seed=0, options={"x0": [0.9, 0.0]})
        return [env.step([10.0])[4]["intervention"] for _ in range(12)]

    assert inputs("delay[told=false]") != inputs("delay")


def test_reset_and_step_give_the_same_keys():
    env = ShieldWrapper(envs.make("mechanical"))
    assert sorted(env.reset(seed=0)[1]) == sorted(env.step([0.0, 0.0])[4])


class Twice(gymnasium.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class LateAction(gymnasium.ActionWrapper):
    last = np.zeros(2)

    def action(self, action):
        action, self.last = self.last, action
        return action


class LateObservation(gymnasium.ObservationWrapper):
    last = None

    def observation(self, obs):
        shown, self.last = obs if self.last is None else self.last, obs
        return shown


@pytest.mark.parametrize(
    ("wrapper", "changed"),
    [(Twice, "number of steps"), (LateAction, "action"), (LateObservation, "observation")],
)
def test_a_users_wrapper_that_changes_timing_is_caught_at_the_first_step(wrapper, changed):
    env = ShieldWrapper(wrapper(envs.make("mechanical")))
    env.reset(seed=0)
    with pytest.raises(ValueError, match=f"{wrapper.__name__} changed the {changed}"):
        env.step([1.0, 1.0])


def test_gymnasiums_wrappers_that_change_timing_are_refused_at_once():
    with pytest.raises(ValueError, match="cannot predict across DelayObservation"):
        ShieldWrapper(gymnasium.wrappers.DelayObservation(envs.make("mechanical"), 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "suite", ["paper", "noise", "delay+slow", "rough", "noise[told=false]", "sensors[told=false]"]
)
def test_a_harmless_wrapper_may_come_first(suite):
    env = ShieldWrapper(gymnasium.wrappers.RecordEpisodeStatistics(envs.make("two-robots", suite=suite)))
    env.reset(seed=0)
    assert all(env.step([9.0, 0.0, 9.0, 0.0])[4]["intervention"] >= 0 for _ in range(20))
