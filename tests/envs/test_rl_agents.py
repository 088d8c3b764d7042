"""What any agent gets from the RL wrappers: memory, a decision rate, a base, viable starts, and vectors."""

import copy
import functools

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import controllers
import envs
from controllers import Policy
from controllers.learned import Residual
from envs.rl.dealer import Dealer
from envs.rl.viable import viable
from envs.scenarios import in_force
from envs.vector import TrackingVectorEnv
from envs.wrappers import SafetyStep, for_rl


@functools.cache
def cart(unit=1.0):
    """Pushed one way it breaks through a wall, and soon afterwards leaves the workspace."""
    return envs.Scenario(
        name="cart",
        dynamics=lambda x, u: [x[1], u[0]],
        output=lambda x: [x[0]],
        reference=[0.5 * unit],
        constraints={"wall": lambda x: unit - x[0]},
        workspace=([-9 * unit, -np.inf], [1.5 * unit, np.inf]),
        random_start=([-unit, -unit], [0.5 * unit, unit]),
        x0=[0, 0],
        u_min=[-20 * unit],
        u_max=[60 * unit],
        du_max=[2000 * unit],
        duration=0.4,
    )


def agent(seen):
    return 0.3 * np.sin(seen.sum(keepdims=True))


def test_a_history_is_the_last_observations_and_the_actions_between_them():
    plain, remembering = for_rl(envs.make(cart())), for_rl(envs.make(cart()), history=3)
    first, seen = plain.reset(seed=0)[0], remembering.reset(seed=0)[0]
    idle = -0.5
    np.testing.assert_array_equal(seen, np.hstack([first, idle, first, idle, first]))
    second, third = (plain.step([action])[0] for action in (0.25, -3))
    seen = [remembering.step([action])[0] for action in (0.25, -3)][-1]
    np.testing.assert_array_equal(seen, np.hstack([third, -1, second, 0.25, first]))
    assert seen in remembering.observation_space


def test_a_repeated_action_is_that_many_steps_and_stops_with_the_episode():
    plain, repeating = (for_rl(envs.make(cart()), 2.0, action_repeat=n) for n in (1, 7))
    for env in (plain, repeating):
        env.reset(options={"x0": [0.9, 1]})
    steps = [plain.step([-0.5]) for _ in range(40)]
    for k in range(0, 40, 7):
        obs, reward, _, truncated, info = repeating.step([-0.5])
        _, rewards, _, _, infos = zip(*steps[k : k + 7], strict=True)
        np.testing.assert_array_equal(obs, steps[k + len(infos) - 1][0])
        assert (reward, truncated) == (pytest.approx(sum(rewards)), k == 35)
        assert info["cost"] == sum(each["cost"] for each in infos)
        assert info["margin"] == min(each["margin"] for each in infos)
    assert info["cost"] == 5


def test_info_has_the_input_that_the_limits_left():
    env = for_rl(envs.make(cart()))
    env.reset(options={"x0": [0, 0]})
    info = env.step([1.0])[4]
    assert (info["input"], info["action"]) == (pytest.approx([20]), pytest.approx([0]))
    assert env.unwrapped.state[1] == pytest.approx(20 * 0.01)


@pytest.mark.slow
def test_the_normalized_reward_has_no_unit_and_leaving_costs_more_than_staying_unsafe():
    def rewards(unit):
        env = for_rl(envs.make(cart(unit)), 3.0, normalize_reward=True)
        env.reset(options={"x0": [0, 0]})
        steps = [env.step([1.0])]
        while not steps[-1][2]:
            steps.append(env.step([1.0]))
        return np.array([step[1] for step in steps])

    found = rewards(1.0)
    np.testing.assert_allclose(rewards(1000.0), found, rtol=1e-6)
    assert -0.2 < found[0] < -0.02
    assert found[-1] < found[-2] / (1 - 0.98)


@pytest.mark.parametrize("base", [None, pytest.param("sdre[rehearsal=false]", marks=pytest.mark.slow)])
@pytest.mark.parametrize("keywords", [{}, {"history": 3, "action_repeat": 2}])
def test_a_function_drives_the_plant_as_it_did_in_training(base, keywords):
    scenario = cart().under("noise")
    if base:
        controller = Residual(controllers.make(base, scenario), scenario, agent, **keywords)
    else:
        controller = Policy(scenario, agent, **keywords)
    raw, own = envs.make(scenario), for_rl(envs.make(scenario), base=base, **keywords)
    for episode in range(2):
        obs, seen = (env.reset(seed=0, options={"episode": episode})[0] for env in (raw, own))
        controller.reset()
        for _ in range(8):
            seen = own.step(agent(seen))[0]
            for _ in range(keywords.get("action_repeat", 1)):
                obs = raw.step(controller.act(obs))[0]
        np.testing.assert_allclose(raw.unwrapped.state, own.unwrapped.state, atol=1e-5)
    np.testing.assert_array_equal(copy.deepcopy(controller).act(obs), controller.act(obs))


@pytest.mark.slow
def test_with_no_correction_the_base_acts_alone():
    text = "sdre[rehearsal=false]"
    raw, own, base = envs.make(cart()), for_rl(envs.make(cart()), base=text), controllers.make(text, cart())
    obs, _ = (env.reset(options={"x0": [0.1, 0]})[0] for env in (raw, own))
    for _ in range(20):
        obs = raw.step(base.act(obs))[0]
        own.step([0.0])
    assert obs[1] > 0.01
    np.testing.assert_allclose(own.unwrapped.state, obs)


def test_a_policy_keeps_its_time_between_decisions_in_a_slower_loop_and_over_skipped_samples():
    calls = []
    trained = Policy(cart(), lambda seen: calls.append(1) or [0.0], action_repeat=6)
    slow = Policy(cart().under("slow[factor=3]"), trained.function, scaling=trained.scaling)
    for _ in range(6):
        slow.act(np.zeros(3))
    assert len(calls) == 3
    trained.act(np.zeros(3))
    trained.skipped(5)
    trained.act(np.zeros(3))
    assert len(calls) == 5


@pytest.mark.parametrize(("action", "cause"), [([0, 0], "shape"), ([np.nan], "finite"), (None, "return")])
def test_a_function_that_gives_no_action_is_told_so(action, cause):
    with pytest.raises(ValueError, match=cause):
        Policy(cart(), lambda seen: action).act(np.zeros(3))


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[name] for name in theirs], list(theirs.values())
    if isinstance(theirs, list | tuple) or getattr(theirs, "dtype", None) == np.dtype(object):
        for one, other in zip(ours, theirs, strict=True):
            assert_same(one, other)
    elif ours is not None or theirs is not None:
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"history": 2, "action_repeat": 3, "normalize_reward": True, "episode_steps": 35},
        {"base": "idle", "action_repeat": 2},
    ],
)
def test_native_copies_give_the_numbers_of_single_ones(mode, keywords):
    scenario = cart().under("noise+jitter")
    native = SafetyStep(for_rl(TrackingVectorEnv(scenario, 3, autoreset_mode=mode), 0.5, **keywords))
    singles = [lambda: for_rl(envs.make(scenario), 0.5, **keywords)] * 3
    synced = SafetyStep(SyncVectorEnv(singles, autoreset_mode=mode))
    assert (native.observation_space, native.action_space) == (synced.observation_space, synced.action_space)
    assert native.metadata["autoreset_mode"] is mode
    assert_same(native.reset(seed=4), synced.reset(seed=4))
    seen = np.zeros(3)
    for actions in np.random.default_rng(0).uniform([[-1], [0], [0.5]], [[0], [1], [1]], (90, 3, 1)):
        assert_same(step := native.step(actions), synced.step(actions))
        _, rewards, costs, terminated, truncated, _ = step
        assert (rewards[costs > 0] < 0).all() and costs[terminated].all()
        seen += costs.sum(), terminated.sum(), truncated.sum()
        if mode is AutoresetMode.DISABLED and (ended := terminated | truncated).any():
            with pytest.raises(gymnasium.error.ResetNeeded):
                native.step(actions)
            assert_same(*(env.reset(options={"reset_mask": ended}) for env in (native, synced)))
    assert seen.all()


@pytest.mark.slow
def test_a_start_is_viable_only_if_it_can_stop_before_the_wall():
    scenario = cart().replace(reference=lambda t: [t], du_max=None, duration=2.0)
    places, speeds = np.random.default_rng(0).uniform([-1, 0], [0.99, 9], (200, 2)).T
    saved = viable(scenario, np.column_stack([places, speeds, 0 * places]), 40)
    needed = speeds**2 / (2 * (1 - places)) / 20  # the share of the brakes that stops it in time
    assert not saved[needed > 1].any()
    assert saved[needed < 0.75].all()


@pytest.mark.slow
def test_full_braking_saves_every_later_start_of_cruise():
    dealer, rng = Dealer(in_force("cruise"), 150), np.random.default_rng(0)
    draws = [draw for _ in range(400) if (draw := dealer.draw(rng)).v0[-1] > 0]
    assert len({draw.v0[-1] for draw in draws}) > 30
    env = TrackingVectorEnv("cruise", len(draws))
    for k, draw in enumerate(draws):
        env.restart(k, draw)
    assert not any(env.step(env.action_space.low)[4]["cost"].any() for _ in range(300))


@pytest.mark.slow
def test_where_no_later_start_can_be_saved_all_begin_at_zero_with_a_warning():
    rushing = cart().replace(
        reference=lambda t: [t], constraints={"wall": lambda x, t: 1 - x[0] - 900 * t**2}
    )
    with pytest.warns(UserWarning, match="could be kept safe"):
        dealer = Dealer(rushing, 10)
    assert not any(dealer.draw(np.random.default_rng(seed)).v0[-1] for seed in range(10))
