import csv

import numpy as np
import pytest
from scipy import stats

import leaderboard
from benchmark.cli import main
from leaderboard.statistics import board
from leaderboard.statistics.comparison import pair
from leaderboard.statistics.merge import find_files, merge
from leaderboard.tables import contents


@pytest.fixture
def entry(row):
    def make(controller, J_e, unsafe=(), **more):
        shared = {"controller": controller, "suite": "noise"} | more
        return [row(episode=i, J_e=cost, violations=int(i in unsafe), **shared) for i, cost in enumerate(J_e)]

    return make


HARDNESS = np.random.default_rng(0).lognormal(size=20)
JITTER = np.random.default_rng(1).normal(1, 0.01, 20)


def test_the_figures_are_scipys_whatever_the_order_of_the_rows(entry):
    a, b = HARDNESS, 1.01 * HARDNESS * JITTER
    rows = entry("a", a, unsafe={0, 1}) + entry("b", b, unsafe=set(range(1, 11)))[::-1]
    (found,) = leaderboard.compare(rows, "a", "b").itertuples()
    wins = int((a < b).sum())
    assert found.difference == pytest.approx(np.mean(a - b))
    assert (found.low, found.high) == pytest.approx(tuple(stats.ttest_rel(a, b).confidence_interval()))
    assert (found.wins, found.losses, found.only_a_safe, found.only_b_safe) == (wins, 20 - wins, 9, 1)
    assert found.wins_p == pytest.approx(stats.binomtest(wins, 20).pvalue)
    assert found.safety_p == pytest.approx(stats.binomtest(9, 10).pvalue)
    assert found.verdict == leaderboard.compare(rows, "b", "a").verdict[0] == "a is safer"


@pytest.mark.slow
@pytest.mark.parametrize("episodes", [5, 20, 100])
def test_with_no_true_difference_the_interval_excludes_zero_in_about_5_percent(episodes):
    rng, trials, excluded = np.random.default_rng(episodes), 1500, 0
    shared = {"draw": np.arange(episodes), "safe": np.ones(episodes, bool), "status": np.full(episodes, "ok")}
    for _ in range(trials):
        a, b = rng.lognormal(0, 0.5, episodes) * rng.lognormal(0, 0.1, (2, episodes))
        paired = pair([shared | {"J_e": a}], [shared | {"J_e": b}])
        excluded += not paired.low <= 0 <= paired.high
    assert 0.03 <= excluded / trials <= 0.065


def test_failing_the_hard_episodes_is_no_way_to_track_better(entry):
    rows = entry("a", 0.9 * HARDNESS[:6]) + entry("b", HARDNESS[:6])
    for failed in rows[:2]:
        failed |= {"status": "diverged", "J_e": None}
    (found,) = leaderboard.compare(rows, "a", "b").itertuples()
    assert (found.finished, found.wins, found.losses, found.verdict) == (4, 4, 2, "cannot be told apart")


def test_only_shared_episodes_are_paired_and_each_once(entry):
    rows = [
        r for seed in range(6) for name in "ab" for r in entry(name, [ord(name)], suite="starts", seed=seed)
    ]
    rows += entry("a", [97, 5], suite="starts", seed=6) + entry("b", [98, 7], suite="starts", seed=7)
    (found,) = leaderboard.compare(rows, "a", "b").itertuples()
    assert (found.episodes, found.difference, found.verdict) == (1, -1, "cannot be told apart")


def test_the_published_starts_get_no_interval(entry):
    rows = entry("a", [1, 2], suite="paper") + entry("b", [2, 3], suite="paper")
    (found,) = leaderboard.compare(rows, "a", "b").itertuples()
    assert found.wins == 2 and np.isnan([found.low, found.high, found.safety_p, found.wins_p]).all()


@pytest.mark.parametrize(
    ("b", "cause"), [("minee", "Did you mean 'mine'"), ("a", "twice"), ("mine", "no episode in common")]
)
def test_a_wrong_call_names_its_cause(entry, b, cause):
    with pytest.raises(ValueError, match=cause):
        leaderboard.compare(entry("a", [1]) + entry("mine", [1], seed=1), "a", b)


def test_the_command_prints_the_answer_and_its_csv_holds_no_formula(tmp_path, entry, folder, capsys):
    folder(tmp_path, entry("=1+1", HARDNESS, deadline_misses=2) + entry("b", HARDNESS + 0.5))
    call = ["compare", str(tmp_path), "=1+1", "b", "--csv"]
    assert main([*call, str(tmp_path / "out.csv")]) == 0
    text = capsys.readouterr().out
    assert all(
        s in text for s in ("=1+1 tracks better", "A wins 20 of 20", "-0.500 to -0.500", "40 deadlines")
    )
    with (tmp_path / "out.csv").open(newline="") as file:
        (stored,) = csv.DictReader(file)
    assert (stored["verdict"], float(stored["difference"])) == ("'=1+1 tracks better", pytest.approx(-0.5))
    assert main([*call, str(tmp_path / "episodes.csv")]) == 2


def test_tables_mark_the_neighbours_that_pairing_cannot_order(tmp_path, entry, folder):
    alternating = 1 + 0.01 * (-1) ** np.arange(20)
    rows = entry("best", 0.97 * HARDNESS) + entry("x", HARDNESS) + entry("y", HARDNESS * alternating)
    rows += entry("slip", 0.5 * HARDNESS, unsafe={3}) + entry("reckless", HARDNESS, unsafe=set(range(15)))
    gathered = board.gather(merge(find_files([folder(tmp_path, rows)])))
    table = contents.ranking_table(gathered, gathered.rankings[0])
    assert [cells[0].detail for cells in table.rows] == ["", "", "≈ 2", "≈ 3", ""]
