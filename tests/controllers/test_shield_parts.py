"""The certifier, the search and the fallback, each alone. The cart brakes at 10, so it stops in v² / 20."""

import numpy as np
import pytest

from controllers.shield._certifier import Backup, Verdict
from controllers.shield._design import Settings
from controllers.shield._fallback import Fallback, State
from controllers.shield._filter import SafetyFilter
from controllers.shield._timeline import Timeline
from tests.controllers.conftest import cart

BRAKE = np.array([-1.0])


def facing(shield, *x):
    shield.reset()
    shield.observe(np.concatenate([x, shield.design.scenario.v0]))
    return shield._certifier


def without_plans(scenario):
    return SafetyFilter(scenario, Settings(plan=False))


@pytest.fixture(scope="module")
def shield():
    return without_plans(cart())


def viable_states(count):
    x, v = np.random.default_rng(1).uniform([-1, 0], [1, 6], (count, 2)).T
    return np.column_stack([x, v]), 1 - x - v**2 / 20


@pytest.mark.slow
def test_the_certifier_finds_the_margin_that_is_left_after_braking(shield):
    (size,), backup = shield.design.scenario.scales.margin, shield.design.backups[0]
    for (x, v), u in zip(viable_states(200)[0], np.linspace(-1, 1, 200), strict=True):
        verdict = facing(shield, x, v + 0.1).certify(np.array([u]), backup)
        after = v + 0.1 + 0.1 * u
        left = 1 - x - 0.01 * (v + 0.1 + after) / 2 - after**2 / 20
        assert verdict.safe == (left > 0) or abs(left) < 2e-4
        if verdict.safe:  # the last period of a stop is gentler
            assert verdict.rests and size * verdict.margins.min() == pytest.approx(left, abs=2e-4)


@pytest.mark.slow
def test_the_certifier_allows_for_a_gust_what_it_can_take():
    shield = without_plans(cart(gust=[0, 2.0]).under("gusts"))
    verdict = facing(shield, -0.5, 4.0).certify(BRAKE, shield.design.backups[0])
    required = (verdict.needs + verdict.margins).max() * shield.design.scenario.scales.margin[0]
    assert required == pytest.approx(4**2 / 16 - 4**2 / 20, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("suite", "least"), [("paper", 0.99), ("gusts", 0.9), ("rough", 0.8)])
def test_it_accepts_most_viable_states_and_no_other(suite, least):
    shield, (states, left) = without_plans(cart().under(suite)), viable_states(600)
    accepted = np.array([facing(shield, *x).certify(None, shield.design.backups[0]).passes for x in states])
    assert accepted[left > 0].mean() > least
    assert not accepted[left <= 0].any()


@pytest.mark.slow
def test_the_search_finds_the_greatest_input_from_which_the_cart_can_stop(shield):
    for v in (1.0, 2.5, 4.0):
        facing(shield, x := 1 - v**2 / 20 - 0.012 * v, v)
        asked, found = shield._search.nearest(np.ones(1), shield.design.backups[0])
        after = v + 0.1 * found.u[0]
        left = (1 - x - 0.01 * (v + after) / 2 - after**2 / 20) / shield.design.scenario.scales.margin[0]
        assert not asked.passes and found.suffices and abs(found.u[0]) < 1
        assert 0.8e-3 < left < 2e-3


@pytest.mark.slow
def test_a_steps_work_is_bounded_where_nothing_helps():
    shield = SafetyFilter(cart(constraints={"door": lambda x, t: 1.5 - t - x[0] ** 2}), Settings())
    certifier, spent = facing(shield, 0.0, 0.0), []
    for k in range(40):
        before = certifier.work
        shield.observe(np.array([0, 0, 2, 0.01 * k]))
        shield.filter(np.zeros(1))
        spent.append(certifier.work - before)
    # Operations, of which a core does about 3e7 in this plant's period.
    assert shield.failed and spent[0] < 2e8 and max(spent[1:]) < 3e7


def verdict(u, cover, safe_for=100, last=1.0):
    backup = Backup("plan", None, 1, np.array([[0.3], [0.2], [0.1]]), planned=True)
    return Verdict(
        u, backup, cover, 1e-3, 0.0, safe_for, safe_for == 100, True, None, np.array([[last]]), None, 0
    )


def step(fallback, cover, own=False, fading=False, **keywords):
    wanted = fallback.request(proposed := np.ones(1), lambda: (-1, 1), fading)
    asked = verdict(wanted, cover, **keywords)
    chosen = fallback.choose(asked, verdict(BRAKE, cover, **keywords) if own else asked, 100)
    return fallback.state, "proposed" if chosen.u is proposed else chosen.u[0]


def test_the_fallback_names_its_states_and_commits_to_the_rest_of_the_plan():
    fallback = Fallback(None, patience=2)
    assert step(fallback, 1.2) == (State.PASSING, "proposed")
    assert step(fallback, 0.9, own=True) == (State.CORRECTING, -1)
    assert step(fallback, 0.3, own=True) == (State.RECOVERING, -1)
    assert step(fallback, -1, own=True, safe_for=3) == (State.FAILING, -1)
    assert fallback.committed.offsets.ravel().tolist() == [0.2, 0.1]


@pytest.mark.parametrize(
    ("safe_for", "last", "outcome"),
    [
        (60, -2.0, (State.YIELDING, "proposed")),
        (10, -2.0, (State.FAILING, -1)),
        (60, -0.1, (State.FAILING, -1)),
    ],
)
def test_the_fallback_yields_only_to_a_deep_harm_that_stays_distant(safe_for, last, outcome):
    fallback = Fallback(None, patience=2)
    steps = [step(fallback, -1, own=True, safe_for=safe_for, last=last) for _ in range(3)]
    assert steps == [(State.FAILING, -1), (State.FAILING, -1), outcome]


def test_under_uncertain_timing_a_correction_fades():
    fallback = Fallback(None, patience=2)
    step(fallback, 1.0, own=True)
    *eased, last = dict.fromkeys(step(fallback, 2.0, fading=True)[1] for _ in range(30))
    assert eased[0] < 0 and eased == sorted(eased) and last == "proposed"


@pytest.mark.parametrize(
    ("suite", "keywords", "timings"),
    [
        ("paper", {}, [[0, 1]]),
        ("delay", {}, [[0, 1, 1, 1]]),
        ("paper", {"dead_time": 0.0125}, [[0, 0.25, 1, 1]]),
        ("jitter[level=0.3]", {}, [[0, 1, 1, 1], [0, 0, 0, 3], [0, 0, 2, 1]]),
    ],
)
def test_the_timeline_says_for_how_long_each_input_acts(suite, keywords, timings):
    np.testing.assert_allclose(Timeline(cart(**keywords).under(suite)).timings, timings)
