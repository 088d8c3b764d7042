"""The docs' tables are what the published results give."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import leaderboard
from envs.scenarios import BUILT_IN_NAMES, in_force
from envs.suites import HARD_SUITES, numbered_draw
from leaderboard import best_known
from leaderboard.statistics.board import View, gather
from leaderboard.statistics.merge import find_files, merge
from leaderboard.statistics.selection import grouped
from leaderboard.statistics.sweeps import overall_sweeps
from leaderboard.tables import contents
from leaderboard.tables.markdown import markdown

STRESSED = [*HARD_SUITES, "unmodelled"]
BY_SLOWDOWN = {"nmpc+adapt+shield": (1,), "nmpc": (3, 10, 30), "cbf-qp": (100,), "ppo-lag": (300, 1000)}
SEEDS = {"ppo-lag": "ppo-lag[seed=*]"}


@pytest.fixture(scope="module")
def rows(repo):
    rows = pd.read_csv(*find_files([repo / "leaderboard/published"]), low_memory=False)
    return rows.assign(safe=(rows.status == "ok") & (rows.violations == 0))


@pytest.fixture(scope="module")
def advice(repo):
    """The tables of that page as text, by the heading of their first column and then in order."""
    page = (repo / "docs/choosing.md").read_text(encoding="utf-8").replace("`", "")
    tables = {}
    for block in re.findall(r"(?:^\|.*\n)+", page, re.MULTILINE):
        head, _, *body = [[cell.strip() for cell in line.split("|")[1:-1]] for line in block.splitlines()]
        tables.setdefault(head[0], []).append(pd.DataFrame(body, columns=head).set_index(head[0]))
    return tables


def test_every_controller_met_every_scenario_in_every_suite(rows):
    counts = rows.groupby(["scenario", "suite", "controller"]).size().unstack()
    assert set(rows.scenario) == set(BUILT_IN_NAMES) and len(counts) == 12 * len(BUILT_IN_NAMES)
    assert (counts.drop("paper", level="suite") == 20).all(axis=None)
    assert set(rows.status) == {"ok", "diverged"}


@pytest.mark.slow
def test_the_readme_and_the_published_page_have_the_overall_table_of_the_rows(repo):
    published = repo / "leaderboard/published"
    merged = merge(find_files([published]))
    board = gather(merged, View(groups=grouped(SEEDS, merged.frame.controller)))
    table = markdown(contents.overall_table(board).narrow())
    assert table in (published / "leaderboard.md").read_text(encoding="utf-8")
    quoted = re.search(r"(^\|.*\n)+", (repo / "README.md").read_text(encoding="utf-8"), re.MULTILINE)[0]
    assert quoted.splitlines() == [line for line in table.splitlines() if line + "\n" in quoted and line]
    assert len(quoted.splitlines()) <= 2 + 8 and quoted.splitlines()[0].count("|") <= 1 + 6


@pytest.mark.slow
def test_the_score_is_the_stated_formula_over_stored_values_that_nobody_beats(rows, repo):
    known = {name: values for (name, _), values in best_known.load().items()}
    best = np.array([known[row.scenario].at(row.seed, row.episode) for row in rows.itertuples()])
    assert np.isfinite(best).all()
    exact = rows.safe & rows.suite.isin(["paper", "starts"])
    assert (rows.J_e / best)[exact].min() > 1 - 1e-4, "renew them with --store-best"
    rows = rows.assign(credit=np.minimum(1, best / rows.J_e))
    tables = rows[~rows.suite.str.contains("realtime")].groupby(["controller", "scenario", "suite"])
    expected = 100 * tables.credit.mean().where(tables.safe.all(), 0).groupby("controller").mean()
    found = leaderboard.overall(repo / "leaderboard/published")
    assert found.score.is_monotonic_decreasing
    assert found.set_index("controller").score.to_dict() == pytest.approx(expected.to_dict())


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILT_IN_NAMES)
def test_the_starts_behind_the_stored_values_are_todays_in_every_suite(rows, name):
    drawn = rows[(rows.scenario == name) & (rows.suite == "starts")].groupby("episode").draw.first()
    for episode in (2, 19):
        calm, rough = (
            numbered_draw(in_force(name).under(suite), 0, episode) for suite in ("starts", "rough")
        )
        assert calm.label == drawn[episode] and np.array_equal(calm.x0, rough.x0)


def test_the_advice_quotes_the_multiples_of_the_best_known(rows, advice, repo):
    best = json.loads((repo / "leaderboard/best_known.json").read_text())["scenarios"]
    rows = rows.query("suite == 'paper'").copy()
    rows["multiple"] = [row.J_e / best[row.scenario]["J_e"][row.episode] for row in rows.itertuples()]
    assert rows[rows.safe].multiple.min() > 1 - 1e-4, "a published run beats the best known"
    quoted = advice["scenario"][0]
    assert list(quoted.index) == list(BUILT_IN_NAMES)
    for (scenario, controller), cell in quoted.stack().items():
        runs = rows[(rows.scenario == scenario) & (rows.controller == controller)]
        assert cell == f"{'' if runs.safe.all() else '✗ '}{runs.multiple.mean():#.3g}"


def test_the_advice_quotes_the_safe_episodes(rows, advice):
    (quoted,) = advice["controller"]
    rows = rows.assign(controller=rows.controller.str.partition("[")[0])
    counted = 200 * rows.pivot_table("safe", "controller", "suite").loc[quoted.index, STRESSED]
    assert np.array_equal(quoted[STRESSED].astype(int), counted.round())


@pytest.mark.slow
def test_the_curves_have_the_leaders_that_the_advice_names(repo):
    rows = pd.read_csv(repo / "docs/curves/episodes.csv.gz")
    assert set(rows.groupby(["scenario", "suite", "controller"]).size()) == {5}
    board = gather(merge(find_files([repo / "docs/curves"])))
    leaders = {
        (sweep.label, value): max(sweep.curves, key=lambda name: sweep.curves[name][value].score)
        for sweep in overall_sweeps(board.rankings)
        for value in sweep.curves["ssdre"]
    }
    assert leaders == {("unmodelled (lag)", lag): "nmpc+adapt+shield" for lag in (0, 1, 2, 4, 8)} | {
        ("realtime (slowdown)", slowdown): name for name, points in BY_SLOWDOWN.items() for slowdown in points
    }
