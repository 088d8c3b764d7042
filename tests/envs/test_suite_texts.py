import itertools
from dataclasses import dataclass

import gymnasium
import numpy as np
import pytest

import envs
from envs import Parameter, suites
from envs.definition.suite import STRESSES, Stress
from envs.suites import Suite


@pytest.fixture(scope="module")
def tally(cart):
    """Its state is the sum of the inputs that it was given."""
    return cart.replace(dynamics=lambda x, u: u, x0=[0.0], u_min=[-1e3], u_max=[1e3], dt=1.0, duration=200.0)


def episode(scenario, suite, steps=12):
    """The true and the observed first state, under the inputs 1, 2, 3 and so on."""
    env = envs.make(scenario, suite).unwrapped
    rows = [(env.reset(seed=0, options={"episode": 1})[0][0], env.state[0])]
    rows += [(env.step([k + 1.0])[0][0], env.state[0]) for k in range(steps)]
    seen, true = np.transpose(rows)
    return true, seen


@pytest.mark.parametrize(
    ("text", "spelling"),
    [
        ("delay[periods=2]", "delay"),
        (" delay[level=2] + noise[level=1.0]", "noise+delay[periods=4]"),
        ("delay[told=False,periods=10,level=0.3]", "delay[periods=3,told=false]"),
        ("slow[level=0.5]", "slow[factor=3]"),
        ("starts+gusts[level=2e0]", "gusts[level=2]"),
        ("sensors[level=.5]+gusts[level=.5]+jitter[level=.5]+parameters[level=.5]", "rough"),
        ("rough[told=false,level=2]+delay", "delay+rough[level=2,told=false]"),
    ],
)
def test_a_suite_has_one_spelling(text, spelling):
    assert str(Suite.parse(text)) == spelling
    assert Suite.parse(spelling) == Suite.parse(text)


def test_groups_are_expanded_and_each_suite_comes_once():
    assert suites.spelled(["delay[periods=2]", "all"]) == [
        "delay",
        "paper",
        "starts",
        "noise",
        "slow",
        "mismatch",
    ]
    texts = ["paper", "rough", "delay[periods=4]", "delay[periods=10]", "noise+delay"]
    assert sorted([*texts[2:], *texts[:2]], key=lambda text: Suite.parse(text).order) == texts


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("delay[period=3]", "Did you mean 'periods'"),
        ("noise+dealy", "Did you mean 'delay'"),
        ("delay[3]", "write parameters as"),
        ("noise+", "unknown suite ''"),
        ("delay[periods=-1]", "from 0 to 1,000"),
        ("gusts[level=1e999]", "from 0 to 1,000"),
        ("gusts[level=high]", "must be a number"),
        ("delay[level=0.25]", "whole number"),
        ("delay[told=no]", "true or false"),
        ("slow[factor=0.5]", "at least 1"),
        ("slow[factor=100]", "at most 40 on cart"),
        ("jitter[level=20]", "every input is lost"),
        ("mismatch[level=5]", "below 5"),
        ("mismatch+parameters", "come to mismatch"),
        ("noise+sensors", "cannot be combined"),
        ("paper+noise", "cannot be combined"),
        ("rough+gusts", "gusts twice"),
        ("starts[level=2]", "no parameters"),
        ("hard+delay", "group of suites"),
    ],
)
def test_what_makes_no_sense_is_refused(cart, text, message):
    with pytest.raises(ValueError, match=message):
        envs.make(cart, text)


def test_a_level_widens_a_range_but_not_through_zero(cart):
    heavy = cart.replace(
        parameters={"m": Parameter(2, 1.5, 3)}, dynamics=lambda x, u, p: [x[1], u[0] / p["m"]]
    )
    assert heavy.under("parameters[level=2]").uncertainty.parameters == {"m": (1, 4)}
    with pytest.raises(ValueError, match="'m' of cart through zero"):
        heavy.under("parameters[level=4]")


@pytest.mark.parametrize("name", [*STRESSES, "rough"])
def test_level_zero_gives_the_episodes_of_starts(tally, name):
    scenario, plain = tally.under(f"{name}[level=0]"), tally.under("starts")
    assert (scenario.stresses, scenario.dt, scenario.uncertainty) == ((), plain.dt, plain.uncertainty)
    assert suites.numbered_draw(scenario, 0, 3).label == suites.numbered_draw(plain, 0, 3).label


@pytest.mark.slow
@pytest.mark.parametrize("name", ["noise", "mismatch", "gusts"])
def test_a_level_multiplies_the_effect(tally, name):
    plain, once, twice = (episode(tally, text)[1] for text in ("starts", name, f"{name}[level=2]"))
    assert np.abs(once - plain).max() > 1e-3
    np.testing.assert_allclose(twice - plain, 2 * (once - plain), atol=1e-9)


def test_stresses_combine_and_keep_the_start(tally):
    true, seen = episode(tally, "noise+delay[periods=4]+slow[factor=2]")
    np.testing.assert_allclose(np.diff(true), 2 * np.maximum(np.arange(12) - 3, 0), atol=1e-9)
    alone = episode(tally, "noise")
    assert true[0] == alone[0][0]
    np.testing.assert_allclose(seen - true, alone[1] - alone[0], atol=1e-9)


@pytest.mark.slow
def test_jitter_comes_on_top_of_a_delay(tally):
    ages = np.arange(1, 151) - np.round(np.diff(episode(tally, "jitter+delay[periods=5]", 150)[0]))
    assert ages[10:].min() == 5 and ages.max() >= 8


@pytest.mark.slow
def test_stresses_draw_independently(cart):
    heavy = cart.replace(parameters={"m": Parameter(2, 1, 3)}, dynamics=lambda x, u, p: [x[1], u[0] / p["m"]])
    heavy = heavy.under("mismatch+parameters+gusts")
    draws = [suites.numbered_draw(heavy, 0, k) for k in range(200)]
    firsts = [[draw.hidden[name].flat[0] for draw in draws] for name in ("gain", "parameters", "gust")]
    for a, b in itertools.combinations(np.abs(firsts), 2):
        assert abs(np.corrcoef(a, b)[0, 1]) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("others", ["delay[periods=3]", "slow[factor=2]", "slow[factor=2,told=false]"])
def test_the_filter_knows_of_the_period_and_of_a_told_delay(cart, others):
    env = envs.make(cart.replace(noise_std=1e-4), f"sensors+{others}").unwrapped
    env.reset(seed=0)
    errors = [env.step([10.0 * (-1) ** (k // 4)])[0] - env.state for k in range(100)]
    assert (np.abs(errors)[:, :2] < [1e-3, 0.02]).all()  # one period's input changes the speed by 0.1


def test_a_stress_that_is_not_told_acts_all_the_same(tally):
    np.testing.assert_array_equal(episode(tally, "delay[told=false]"), episode(tally, "delay"))
    hidden = tally.under("noise+delay[told=false]+slow[told=false]")
    told = hidden.as_told()
    assert (hidden.uncertainty.delay, told.uncertainty.delay, told.suite, told.dt) == (0, 0, "noise", 1)
    assert told.uncertainty.noise > 0 and "delay" not in repr(told.stresses)


def test_gymnasium_takes_the_text():
    text = "delay[periods=3]+noise"
    one = gymnasium.make("SafeTrack/TwoRobots-v0", suite=text)
    many = gymnasium.make_vec("SafeTrack/TwoRobots-v0", 2, suite=text)
    assert one.unwrapped.scenario.suite == many.scenario.suite == "noise+delay[periods=3]"
    np.testing.assert_array_equal(one.reset(seed=1)[0], many.reset(seed=1)[0][0])
    for _ in range(5):
        np.testing.assert_array_equal(one.step(np.ones(4))[0], many.step(np.ones((2, 4)))[0][0])


def test_a_new_stress_is_one_class(tally):
    @dataclass(frozen=True)
    class Offset(Stress):
        name, words = "offset", "an offset of up to {most}"
        most: float = 1

        def draws(self, scenario, x0):
            return {"offset": lambda rng: rng.uniform(0, self.level * self.most, 1)}

        def fields(self, scenario):
            return {"offset": 1}

        def begin(self, scenario, now, u):
            return {"applied": u + now["offset"]}

    try:
        text = "delay+offset[most=5]"
        drawn = suites.numbered_draw(tally.under(text), 0, 1).hidden["offset"]
        np.testing.assert_allclose(np.diff(episode(tally, text, 4)[0]), drawn + np.array([0, 0, 1, 2]))
        assert Suite.parse(text).summary.endswith("2 periods late; an offset of up to 5")
    finally:
        del STRESSES["offset"]
