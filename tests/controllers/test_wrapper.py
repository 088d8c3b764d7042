"""Stacks of wrappers, in a hand-written loop. The model is exact, so a push that +adapt finds is false."""

import copy
import pickle

import numpy as np
import pytest

import envs
from controllers import Wrapper
from controllers.adapt import Adapted
from controllers.shield import Shielded
from tests.controllers.conftest import cart


class Push:
    def act(self, obs):
        return np.array([10.0])


class Listener(Push):
    def __init__(self):
        self.heard, self.solver_failures = [], 0

    def act(self, obs):
        self.solver_failures += obs[0] > 0
        return super().act(obs)

    def applied(self, u):
        self.heard.append(u[0])


class Filter(Wrapper):
    def __init__(self, controller, scenario, gain=2.0):
        super().__init__(controller, scenario)
        self.gain = gain

    def act(self, obs):
        return self.controller.act(obs) / self.gain


class Twice(Filter):
    def act(self, obs):
        self.solver_failures += obs[1] > 0
        return super().act(obs) / self.gain


class EveryOther(Wrapper):
    """It overwrites the array that it was given, and does not ask in the first period."""

    steps = 0

    def act(self, obs):
        self.steps += 1
        if self.steps % 2:
            return [-3.0]
        u = self.controller.act(obs)
        u *= 0.9
        return u


class Quiet(Wrapper):
    pass


class QuietFilter(Quiet, Filter):
    pass


@pytest.fixture(scope="module")
def late():
    return cart(x0=[0, 2.5], du_max=[200], duration=1.2, dt=0.02).under("delay")


def stack(scenario, inner, *wrappers):
    for wrapper in wrappers:
        inner = wrapper(inner, scenario)
    return inner


def drive(scenario, controller):
    """The input that left the actuator in each period."""
    env, sent = envs.make(scenario), []
    obs, _ = env.reset(seed=0, options={"x0": scenario.x0})
    controller.reset()
    for _ in range(scenario.steps):
        obs = env.step(controller.act(obs))[0]
        sent.append(env.last_input[0])
    return np.array(sent)


@pytest.mark.parametrize(
    ("wrappers", "sent"),
    [
        ((Wrapper,), [10, 10]),
        ((Filter, Wrapper, Filter), [2.5, 2.5]),
        ((QuietFilter,), [5, 5]),
        ((Twice,), [2.5, 2.5]),
        ((Filter, EveryOther), [-3, 4.5]),
    ],
)
def test_the_controller_hears_once_a_period_what_was_sent(late, wrappers, sent):
    outer = stack(late, listener := Listener(), *wrappers)
    assert [outer.act(np.zeros(3))[0] for _ in sent] == listener.heard == sent


def test_a_failed_step_counts_once_whoever_counts_it(late):
    outer, counts = stack(late, Listener(), Twice, Filter), []
    for obs in ([0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]):
        outer.act(obs)
        counts.append(outer.solver_failures)
    assert counts == [0, 1, 2, 3]
    outer.reset()
    assert outer.solver_failures == outer.controller.solver_failures == 0


def test_a_controller_needs_only_act(late):
    outer = stack(late, Push(), Filter)
    assert (drive(late, outer)[-1], outer.describe(), outer.columns()) == (5, {}, {})
    assert not hasattr(outer, "interventions")
    outer.interventions = 3  # a user's own filter may keep the count
    assert Filter(outer, late).interventions == 3


def test_a_class_that_travels_by_value_still_passes_the_input_on(late):
    class Local(Wrapper):
        def act(self, obs):
            return -self.controller.act(obs)

    twin = pickle.loads(pickle.dumps(stack(late, Listener(), Local)))
    twin.act(np.zeros(3))
    assert twin.controller.heard == [-10]


def test_an_error_leaves_the_stack_usable(late):
    outer = stack(late, listener := Listener(), Filter, Twice)
    with pytest.raises(IndexError):
        outer.act([])
    outer.controller.act(np.zeros(3))
    outer.act(np.zeros(3))
    assert listener.heard == [5, 1.25]


@pytest.mark.slow
@pytest.mark.parametrize("wrappers", [(Filter,), (EveryOther,), (Shielded, Filter, EveryOther)])
def test_adapt_takes_no_change_of_its_input_for_a_push(late, wrappers):
    outer = stack(late, Push(), Adapted, *wrappers)
    drive(late, outer)
    assert list(outer.estimates.values()) == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", [Filter, EveryOther, Adapted])
def test_the_shield_knows_the_inputs_under_way_and_keeps_its_columns(late, wrapper):
    outer = stack(late, Push(), Shielded, wrapper)
    sent, shielded = drive(late, outer), outer.controller
    np.testing.assert_allclose(10 * shielded._filter.timeline.queue.inputs[1:, 0], sent[-3:], atol=1e-9)
    assert outer.columns() == shielded.columns()
    assert outer.interventions == outer.columns()["shield_interventions"] > 0
    assert outer.describe().items() >= shielded.describe().items()
    obs = np.array([0.5, 1.0, 2.0])
    twins = [copy.copy(outer), pickle.loads(pickle.dumps(outer))]
    assert [twin.act(obs)[0] for twin in twins] == [outer.act(obs)[0]] * 2


@pytest.mark.slow
def test_two_shields_count_a_step_once_and_add_their_efforts():
    scenario = cart(duration=1.0)
    inner = Shielded(Push(), scenario)
    outer = Shielded(Wrapper(inner, scenario), scenario, backoff=0.05)
    change = 10 - drive(scenario, outer)
    assert 0 < inner.interventions < outer.interventions == np.count_nonzero(change)
    assert outer.intervention_effort == pytest.approx(scenario.dt * change.sum())
    assert {"shield: backoff", "shield 2: backoff"} <= set(outer.describe())
