import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import envs
from benchmark.episode import BadAction, controller_seed, play
from envs.scenarios import in_force


class Constant:
    def __init__(self, u):
        self.u = u

    def act(self, obs):
        return self.u


@pytest.mark.slow
def test_scores_match_the_closed_form(line):
    @given(st.floats(-50, 15))
    @settings(max_examples=30, deadline=None, derandomize=True)
    def holds(u):
        played, applied = play(line, Constant([u])), max(u, -4)
        assert played.metrics.J_e == pytest.approx(0.2 + 0.02 * applied)
        assert played.metrics.effort == pytest.approx(0.2 * applied**2)
        np.testing.assert_allclose(played.states[:, 0], 1 + applied * np.linspace(0, 0.2, 21))
        assert played.inputs.tolist() == [[applied]] * 20

    holds()


def test_an_episode_is_the_environments_numbered_one():
    scenario = in_force(in_force("mechanical").replace(duration=0.1), "noise")
    seen = []

    class Watcher:
        def act(self, obs):
            seen.append(obs)
            return -obs[:2]

    played = play(scenario, Watcher(), seed=5, episode=3)
    env = envs.make(scenario)
    obs, _ = env.reset(seed=5, options={"episode": 3})
    total = 0.0
    for expected, state in zip(seen, played.states, strict=False):
        np.testing.assert_array_equal(obs, expected)
        np.testing.assert_array_equal(state, env.unwrapped.state)
        assert (obs[:4] != state[:4]).all()
        obs, reward, *_ = env.step(-obs[:2])
        total -= reward
    assert played.metrics.J_e == pytest.approx(total)


def test_a_reused_action_array_is_recorded_as_it_was(line):
    class Ramp:
        u = np.zeros(1)

        def act(self, obs):
            self.u -= 0.1
            return self.u

    np.testing.assert_allclose(play(line, Ramp()).inputs[:, 0], -0.1 * np.arange(1, 21))


def test_only_act_is_timed(line, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    class Slow:
        def reset(self, seed=None):
            now[0] += 100

        def act(self, obs):
            now[0] += 0.25
            return [0]

    assert play(line, Slow()).step_seconds.tolist() == [0.25] * 20


def test_failures_of_an_earlier_episode_do_not_count(line):
    class Forgetful:
        solver_failures = 0

        def act(self, obs):
            self.solver_failures += 1
            return [0]

    controller = Forgetful()
    assert [play(line, controller).solver_failures for _ in range(2)] == [20, 20]


@pytest.mark.parametrize("action", [None, [np.nan], [0, 0], "fast", 1.0, [1j]])
def test_a_bad_action_is_named_with_its_time(line, action):
    with pytest.raises(BadAction, match="t = 0 s"):
        play(line, Constant(action))


def test_every_episode_gives_the_controller_another_seed():
    purposes = ("evaluation", "tuning")
    assert len({controller_seed(s, k, p) for s in range(5) for k in range(20) for p in purposes}) == 200
