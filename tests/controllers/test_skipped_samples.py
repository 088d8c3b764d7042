"""The shield and +adapt, in a hand-written loop that sends inputs late."""

import copy
import itertools

import numpy as np
import pytest

import controllers
import envs
from controllers import Wrapper
from controllers.adapt import Adapted
from controllers.plant.prediction import DelayLine, DelayPredictor
from controllers.shield import Shielded
from tests.controllers.conftest import cart

pytestmark = pytest.mark.slow


class Push:
    skipped = 0  # a counter of its own, which must not be called

    def act(self, obs):
        return np.array([10.0])


class Swing:
    def __init__(self):
        self.seen = []

    def act(self, obs):
        self.seen.append(obs.copy())
        return np.array([3 * np.cos(len(self.seen)) - 2 * obs[0] - 2 * obs[1]])


class Aware(Swing):
    def skipped(self, periods):
        self.late = periods

    def applied(self, u):
        self.sent = u[0]


def play(env, controller, lateness, tell=True):
    """The true states at which `act` was called, and those at which its inputs were sent."""
    raw, (obs, _) = env.unwrapped, env.reset(seed=0)
    controller.reset()
    held, sampled, reached = raw.scenario.idle_input(obs[: raw.scenario.nx]), [], []
    for late in lateness:
        sampled.append(raw.state.copy())
        u = controller.act(obs)
        for command in [held] * late + [u]:
            before = raw.state.copy()
            obs, _, terminated, truncated, _ = env.step(command)
            if terminated or truncated:
                return np.array(sampled[:-1]), np.array(reached)
        held = u
        reached.append(before)
        if late and tell:
            controller.skipped(late)
    return np.array(sampled), np.array(reached)


def uneven():
    return np.random.default_rng(0).integers(0, 5, 500).tolist()


@pytest.mark.parametrize("keywords", [{}, {"du_max": [50]}])
@pytest.mark.parametrize("text", ["cbf-qp", "ssdre[predict=true]", "lqr"])
def test_a_delay_is_predicted_rightly_after_late_steps(text, keywords, monkeypatch):
    """The inputs under way fix the state one delay on, however late the present step turns out."""
    env = envs.make(cart(**keywords), suite="delay[periods=3]")
    controller, predicted, states = controllers.make(text, env.scenario), [], []
    ahead, step, lateness = DelayLine.ahead, env.step, uneven()[:30]
    monkeypatch.setattr(
        DelayLine, "ahead", lambda *given: predicted.append(ahead(*given).copy()) or predicted[-1]
    )
    monkeypatch.setattr(env, "step", lambda u: states.append(env.state.copy()) or step(u))
    play(env, controller, lateness)
    samples = np.cumsum([0, *np.add(lateness, 1)])[:25]
    assert np.array(predicted[:25]) == pytest.approx(np.array(states)[samples + 3], abs=1e-9)


def test_adapt_predicts_lateness_for_a_controller_that_only_keeps_its_queue():
    class Queued(DelayPredictor, Swing):
        _delay, scenario = None, cart()

    env, inner = envs.make(cart()), Queued()
    _, reached = play(env, Adapted(inner, env.scenario), [3] * 20)
    assert np.array(inner.seen[1:]) == pytest.approx(reached[1:], abs=1e-6)


def test_a_late_nmpc_inside_adapt_has_no_steady_error():
    model = cart(v0=[0.5], gust=[0, 3], duration=6.0).under("gusts")
    adapted = Adapted(controllers.make("nmpc[rehearsal=false]", model), model)
    true = cart(v0=[0.5], dynamics=lambda x, u: [x[1], u[0] + 2.5], duration=6.0)
    sampled, _ = play(envs.make(true), adapted, itertools.repeat(4))
    assert sampled[-1, 0] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("keywords", [{}, {"du_max": [50]}, {"dead_time": 0.03}])
def test_adapt_does_not_take_skipped_samples_for_a_push(keywords):
    env = envs.make(cart(**keywords))
    adapted = Adapted(Swing(), env.scenario)
    play(env, adapted, uneven()[:40])
    assert np.abs(list(adapted.estimates.values())).max() < 1e-6
    play(env, adapted, uneven()[:40], tell=False)
    assert np.abs(list(adapted.estimates.values())).max() > 1e-3


def test_adapt_learns_a_push_across_skipped_samples():
    adapted = Adapted(Swing(), cart())
    play(envs.make(cart(dynamics=lambda x, u: [x[1], u[0] + 0.5])), adapted, uneven())
    assert list(adapted.estimates.values()) == pytest.approx([0, 0.5], abs=1e-3)


def test_lateness_is_predicted_once():
    env = envs.make(cart())
    plain, aware = Swing(), Aware()
    _, reached = play(env, Adapted(Wrapper(plain, env.scenario), env.scenario), [3] * 20)
    assert np.array(plain.seen[1:]) == pytest.approx(reached[1:], abs=1e-6)
    sampled, _ = play(env, Adapted(Wrapper(aware, env.scenario), env.scenario), [3] * 20)
    assert np.array(aware.seen) == pytest.approx(sampled, abs=1e-6)
    assert (aware.late, aware.sent) == (3, env.last_input[0])


@pytest.mark.parametrize("keywords", [{}, {"du_max": [200]}, {"dead_time": 0.03}])
def test_the_shield_keeps_a_late_cart_off_the_wall(keywords):
    env = envs.make(cart(duration=2.0, **keywords))
    shield = Shielded(Push(), env.scenario)
    play(env, shield, itertools.repeat(4), tell=False)
    assert shield.left_the_model
    sampled, _ = play(env, shield, itertools.repeat(4))
    assert not shield.left_the_model
    # Only the first step's lateness is unforeseen.
    assert (env.metrics().violations, shield.shield_failures) == (0, 1) and sampled[:, 0].max() > 0.95
    play(env, shield, itertools.chain([4], uneven()))
    assert not env.metrics().violations


@pytest.fixture(scope="module")
def shielded():
    env = envs.make(cart(duration=2.0))
    return env, Shielded(Push(), env.scenario)


def test_unforeseen_lateness_is_a_failure_until_it_is_forgotten(shielded):
    env, shield = shielded
    for lateness, failures in [([0, 2, 1, 0, 2, 0], 1), ([0, 2, 3, 0], 2), ([2, *[0] * 40, 2, 0], 3)]:
        play(env, shield, lateness)
        assert shield.shield_failures == shield.solver_failures == failures


def test_a_reset_forgets_lateness_and_a_copy_keeps_it(shielded):
    env, shield = shielded
    on_time = play(env, shield, itertools.repeat(0))[0]
    play(env, shield, uneven()[:20])
    twin = copy.deepcopy(shield)
    assert twin.act(env.state.copy()) == shield.act(env.state.copy())
    assert np.array_equal(play(env, shield, itertools.repeat(0))[0], on_time)
    with pytest.raises(ValueError, match="periods must be a whole number"):
        shield.skipped(-1)


def believed(shield, name):
    """The value, and how far it may be off."""
    monitor, where = shield._filter.monitor, shield._filter.design.layout.slices[name]
    return monitor.record[where], np.linalg.norm(monitor.doubts[:, where], axis=0)


def test_the_shield_finds_the_true_gain_across_skipped_samples():
    env = envs.make(cart(), suite="mismatch")
    shield = Shielded(Swing(), env.scenario)
    play(env, shield, [0] * 20)
    gain = believed(shield, "gain")[0].copy()
    play(env, shield, [3] * 20)
    assert abs(gain - 1) > 0.01 and believed(shield, "gain")[0] == pytest.approx(gain, abs=1e-4)


def test_the_shield_keeps_the_true_state_in_its_box_across_skipped_samples():
    env = envs.make(cart(), suite="noise")
    shield = Shielded(Swing(), env.scenario)
    sampled, _ = play(env, shield, uneven()[:60])
    middle, reach = believed(shield, "x")
    assert (abs(middle - sampled[-1, :2]) <= reach).all()
    assert (reach < 0.99 * env.scenario.uncertainty.noise).all()  # narrower than one observation leaves it
