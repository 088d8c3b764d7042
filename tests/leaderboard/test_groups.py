import numpy as np
import pytest
from scipy import special, stats

import leaderboard
from benchmark.cli import main
from leaderboard.results import as_frame
from leaderboard.statistics import estimates
from leaderboard.statistics.comparison import pair
from leaderboard.statistics.ranking import rankings
from leaderboard.statistics.selection import grouped

SEEDS, EPISODES = 5, 20
DRAWS, MEMBERS = np.tile(np.arange(EPISODES), SEEDS), np.repeat(np.arange(SEEDS), EPISODES)
#: The standard deviations of log J_e that come from the seed, the episode, and both together.
SPREADS = [(0.3, 0.05, 0.02), (0.2, 0.2, 0.1), (0.02, 0.4, 0.1)]


def logarithms(rng, spreads, hardness):
    return (
        spreads[0] * rng.normal(size=(SEEDS, 1))
        + spreads[1] * hardness
        + spreads[2] * rng.normal(size=(SEEDS, EPISODES))
    )


def members(rng, spreads, hardness, times=1.0):
    chance = special.expit(1.5 + 4 * logarithms(rng, spreads, hardness))
    costs, safe = times * np.exp(logarithms(rng, spreads, hardness)), rng.random(chance.shape) < chance
    return [
        {"draw": np.arange(EPISODES), "J_e": J_e, "safe": own} for J_e, own in zip(costs, safe, strict=True)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("spreads", SPREADS)
def test_a_groups_intervals_cover_the_truth_in_nine_trials_of_ten(spreads):
    rng, sigma, trials = np.random.default_rng(0), np.linalg.norm(spreads), 300
    quartile = stats.norm.ppf(0.75)
    mean = np.exp(sigma**2 / 2)
    middle = 2 * mean * (stats.norm.cdf(quartile - sigma) - stats.norm.cdf(-quartile - sigma))
    covered = np.zeros(2)
    for _ in range(trials):
        costs = np.exp(logarithms(rng, spreads, rng.normal(size=EPISODES))).ravel()
        intervals = (
            estimates.group_interval(costs, DRAWS, MEMBERS),
            estimates.mean_interval(costs, DRAWS, MEMBERS),
        )
        covered += [
            low <= truth <= high for (low, high), truth in zip(intervals, (middle, mean), strict=True)
        ]
    assert (covered / trials >= 0.9).all() and (covered / trials < 0.995).all()


@pytest.mark.slow
@pytest.mark.parametrize("spreads", SPREADS)
def test_equal_groups_are_seldom_called_different_and_unequal_ones_usually(spreads):
    rng, called = np.random.default_rng(1), {1.0: [], 2.5: []}
    for times, trials in ((1.0, 500), (2.5, 50)):
        for hardness in rng.normal(size=(trials, EPISODES)):
            paired = pair(members(rng, spreads, hardness), members(rng, spreads, hardness, times))
            called[times].append(paired.finding() is not None)
    assert np.mean(called[1.0]) <= 0.08 and np.mean(called[2.5]) >= 0.8


def test_brackets_in_a_pattern_are_a_controllers_own():
    present = ["m.py:M[seed=1]", "m.py:M[seed=2]", "m.py:M[seed=2]+shield", "nmpc"]
    assert grouped(["A=m.py:M[seed=*]", "B=nmpc", "B=*+shield"], present) == {
        "A": present[:2],
        "B": present[2:],
    }


@pytest.fixture
def seeds(row):
    """Three seeds far apart on alike episodes, of which the last is once unsafe; and one rival."""
    return [
        row(
            controller=name,
            suite="noise",
            episode=i,
            J_e=J_e + i / 1000,
            violations=int(J_e == 16 and i == 3),
        )
        for name, J_e in (("runs/0", 4), ("runs/1", 8), ("runs/2", 16), ("nmpc", 7))
        for i in range(20)
    ]


def test_a_groups_score_is_its_members_mean_and_a_missing_member_earns_nothing(seeds):
    rows = seeds + [item | {"suite": "gusts"} for item in seeds if item["controller"] != "runs/0"]
    alone = leaderboard.overall(rows).set_index("controller").score
    together = leaderboard.overall(rows, groups={"Ours": "runs/*"}).set_index("controller").score
    assert together.to_dict() == pytest.approx({"Ours": alone.drop("nmpc").mean(), "nmpc": alone["nmpc"]})
    gusts = rankings(as_frame(rows), {}, {"Ours": ["runs/0", "runs/1", "runs/2"]})[1]
    assert (gusts.rows[1].episodes, gusts.rows[1].not_run) == (40, 20)


@pytest.mark.slow
def test_seeds_are_one_row_whose_interval_and_verdict_allow_for_their_spread(seeds, tmp_path, folder, capsys):
    group = ["--group", "Ours=runs/*"]
    folder(tmp_path, seeds, drawn=True)
    assert main(["leaderboard", str(tmp_path), *group, "--only", "Ours"]) == 0
    (line,) = [
        text for text in (tmp_path / "tables/mechanical_noise.md").read_text("utf-8").splitlines()[2:] if text
    ]
    name, safe, J_e = line.split(" | ")[1:4]
    assert name == "Ours (group of 3)" and safe.startswith("✗ 59/60")
    low, high = map(float, J_e.split("(")[1].strip(")").split("–"))
    assert low < 4 and high > 16
    assert main(["compare", str(tmp_path), "Ours", "nmpc", *group]) == 0
    assert "cannot be told apart" in capsys.readouterr().out
    found = leaderboard.compare(seeds, "Ours", "nmpc", groups={"Ours": "runs/*"}).iloc[0]
    assert (found.low, found.high) == pytest.approx(
        tuple(stats.ttest_1samp([-3, 1, 9], 0).confidence_interval())
    )
