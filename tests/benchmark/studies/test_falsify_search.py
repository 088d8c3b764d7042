"""The search finds planted faults, and keeps to what the suite can draw."""

import functools
import math

import numpy as np
import pytest
from scipy import stats

from benchmark._falsifying import recipes
from benchmark._falsifying.probes import Prober
from benchmark._falsifying.search import search
from envs import Parameter, Scenario, suites

SHARE = 1e-4  # of the starts, in which a fault is planted
HOLE = 0.3  # the radius of the ball that the rejection sampler leaves out


def ball_volume(size, radius):
    return math.pi ** (size / 2) / math.gamma(size / 2 + 1) * radius**size


@functools.cache
def field(size, kind):
    """`size` states that stay where they start in ±1, and one that the input drives towards a wall."""

    def rejecting(rng):
        while np.linalg.norm(x := rng.uniform(-1, 1, size)) < HOLE:
            pass
        return [*x, 0]

    def opaque(rng):
        return [*np.random.default_rng(rng.integers(2**62)).uniform(-1, 1, size), 0]

    starts = {"box": ([-1] * size + [0], [1] * size + [1e-9]), "rejecting": rejecting, "opaque": opaque}
    return Scenario(
        name="field",
        dynamics=lambda x, u: [0] * size + [u[0]],
        output=lambda x: [x[size]],
        reference=[0.0],
        # The second is tiny in its own units, and tinier for some starts, but is never broken.
        constraints={"wall": lambda x: 1000 * (1 - x[size]), "decoy": lambda x: 1e-3 * (1.000001 - x[0])},
        x0=[0] * (size + 1), u_min=[-10], u_max=[10], duration=1.0, dt=1.0, state_scale=[1] * (size + 1),
        random_start=starts[kind],
    ).under("starts")  # fmt: skip


class Planted:
    """It reaches the wall from within `radius` of `centre`, and comes nearer to it the nearer it starts."""

    def __init__(self, centre, radius):
        self.centre, self.radius = centre, radius

    def act(self, obs):
        return [2 / (1 + np.linalg.norm(obs[: len(self.centre)] - self.centre) / self.radius)]


def planted(size, kind, place, seed):
    rng = np.random.default_rng([size, seed])
    volume = SHARE * (2**size - (kind == "rejecting") * ball_volume(size, HOLE))
    signs = rng.choice([-1, 1], size)
    if place == "corner":
        return Planted(signs, 2 * (volume / ball_volume(size, 1)) ** (1 / size))
    return Planted(signs * rng.uniform(0.3, 0.65, size), (volume / ball_volume(size, 1)) ** (1 / size))


def falsify(scenario, controller, seed=0, budget=2000):
    prober = Prober(scenario, lambda scenario: controller, seed, budget, trust_reset=True)
    search(prober)
    return prober


@pytest.mark.slow
@pytest.mark.parametrize("place", ["interior", "corner"])
@pytest.mark.parametrize(("size", "kind"), [(2, "box"), (3, "rejecting"), (4, "box"), (6, "rejecting")])
def test_a_fault_in_one_start_of_ten_thousand_is_found_under_nine_seeds_in_ten(size, kind, place):
    found = 0
    for seed in range(10):
        if found == 9:
            break
        fault = planted(size, kind, place, seed)
        prober = falsify(field(size, kind), fault, seed)
        if prober.worst.outcome == "violation":
            assert np.linalg.norm(prober.worst.values[:size] - fault.centre) <= fault.radius * (1 + 1e-6)
            found += 1
        starts = np.array([probe.values[:size] for probe in prober.all.values()])
        assert np.abs(starts).max() <= 1
        assert kind == "box" or np.linalg.norm(starts, axis=1).min() >= HOLE
    assert found >= 9


@pytest.mark.slow
def test_a_sampler_that_cannot_be_steered_is_searched_among_its_own_draws():
    prober = falsify(field(2, "opaque"), Planted(np.array([0.5, -0.4]), 0.03), budget=200)  # 7 in 10,000
    assert prober.worst.outcome == "violation"


@pytest.mark.slow
def test_a_fault_that_the_sampler_rejects_is_out_of_reach():
    prober = falsify(field(3, "rejecting"), Planted(np.zeros(3), 0.95 * HOLE), budget=150)
    assert (prober.worst.outcome, prober.episodes) == ("safe", 150)
    assert HOLE <= np.linalg.norm(prober.worst.values[:3]) < 1.05 * HOLE


DRIFT = Scenario(
    name="drift",
    parameters={"pull": Parameter(0.2, low=0.1, high=0.3)},
    dynamics=lambda x, u, p: [p["pull"] + u[0]],
    output=lambda x: [x[0]],
    reference=[0.0],
    constraints={"wall": lambda x: 1 - x[0]},
    x0=[0.0], u_min=[-1], u_max=[1], duration=1.0, dt=0.25, random_start=([-0.1], [0.1]), gust=[0.1],
)  # fmt: skip


class Constant:
    def __init__(self, u):
        self.u = u

    def act(self, obs):
        return [self.u]


@pytest.mark.parametrize(
    ("suite", "least"),
    [
        ("starts", 1 - 0.1 - 0.2 - 0.4),
        ("mismatch", 1 - 0.1 - 0.2 - 0.48),
        ("parameters", 1 - 0.1 - 0.3 - 0.4),
    ],
)
def test_it_reaches_the_worst_case_within_the_bounds_and_no_worse(suite, least):
    assert least <= falsify(DRIFT.under(suite), Constant(0.4), budget=60).worst.min_margin < least + 1e-4


@pytest.mark.slow
def test_it_shapes_a_gust_that_random_ones_do_not_match():
    scenario, rng = DRIFT.under("gusts"), np.random.default_rng(1)
    chance = Prober(scenario, lambda scenario: Constant(0.4), 0, 1000, trust_reset=True)
    by_chance = min(chance(*recipes.invent(scenario, rng)).min_margin for _ in range(300))
    assert 0.3 - 0.1 <= falsify(scenario, Constant(0.4), budget=300).worst.min_margin < by_chance


@pytest.mark.slow
def test_a_start_beside_a_boundary_is_not_the_worst_case_if_it_moves_away():
    class Overshoots:
        """From the left it ends 0.2 short of the wall; from beside the wall it backs off."""

        def act(self, obs):
            return [0.8 - obs[0] - 0.2 if obs[0] < 0.5 else -1.0]

    scenario = DRIFT.replace(random_start=([0.0], [1.0]), dt=1.0).under("starts")
    prober = falsify(scenario, Overshoots(), budget=60)
    assert min(probe.min_margin for probe in prober.all.values()) < 0.05
    assert prober.worst.min_margin == pytest.approx(0.2)


@pytest.mark.slow
def test_default_starts_keep_their_box_and_half_of_their_margins():
    scenario = DRIFT.replace(random_start=None, x0=[0.9], state_scale=[1.0], duration=0.25).under("starts")
    starts = [probe.values[0] for probe in falsify(scenario, Constant(-0.1), budget=80).all.values()]
    assert min(starts) >= 0.9 - suites.START_SPREAD
    assert 0.945 < max(starts) < 0.95


def test_without_constraints_it_looks_for_a_way_out_of_the_workspace():
    scenario = DRIFT.replace(constraints=None, workspace=([-1], [0.69999])).under("starts")
    assert falsify(scenario, Constant(0.4), budget=40).worst.outcome == "diverged"
    assert falsify(scenario.replace(workspace=None), Constant(0.4), budget=25).episodes == 25


def test_each_branch_of_a_sampler_is_searched_however_many_numbers_it_takes():
    def mixture(rng):
        return [rng.uniform(-0.1, 0.2) if rng.random() < 0.7 else 0.01 * rng.normal(size=3).sum() + 0.3]

    worst = falsify(DRIFT.replace(random_start=mixture).under("starts"), Constant(0.4), budget=200).worst
    assert worst.outcome == "violation"  # from 0.4 on, which is 5.8 standard deviations out


@pytest.mark.parametrize(
    ("sampler", "words"),
    [(lambda rng: [0.1 * np.random.rand()], "does not repeat"), (lambda rng: [1 / 0], "ZeroDivisionError")],
)
def test_a_faulty_sampler_is_named(sampler, words):
    with pytest.raises(ValueError, match=words):
        falsify(DRIFT.replace(random_start=sampler).under("starts"), Constant(0.0))


def test_the_paper_suite_is_its_published_starts_once_each():
    prober = falsify(DRIFT.replace(x0=[[0.0], [0.3], [-0.2]]), Constant(0.0))
    assert (prober.episodes, prober.worst.values[0]) == (3, 0.3)


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (lambda rng: rng.uniform([1, 2], 5, (1500, 2))[:, 1], stats.uniform(2, 3)),
        (lambda rng: [rng.normal(3, 2) for _ in range(1500)], stats.norm(3, 2)),
        (lambda rng: rng.multivariate_normal([0, 1], [[1, 0.5], [0.5, 4]], 1500)[:, 1], stats.norm(1, 2)),
        (lambda rng: rng.choice([2, 3, 4], 1500) + rng.random(1500), stats.uniform(2, 3)),
        (lambda rng: rng.integers(-1, 1, 1500, endpoint=True) + rng.random(1500), stats.uniform(-1, 3)),
        (lambda rng: rng.spawn(1)[0].uniform(size=1500), stats.uniform()),
        (lambda rng: stats.expon.rvs(size=1500, random_state=rng), stats.expon()),
    ],
)
def test_a_sampler_gets_the_distributions_that_it_asks_for(draw, law):
    rng = recipes._Dealer(np.random.PCG64(0), np.random.default_rng(1).random)
    assert stats.kstest(draw(rng), law.cdf).pvalue > 1e-3
