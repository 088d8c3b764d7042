"""The docs' tables are what the published results give."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import trim_mean

from envs.scenarios import BUILT_IN_NAMES
from envs.suites import HARD_SUITES

HARD = list(HARD_SUITES)


@pytest.fixture(scope="module")
def rows(repo):
    rows = pd.read_csv(repo / "leaderboard/published/episodes.csv", low_memory=False)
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
    assert set(rows.scenario) == set(BUILT_IN_NAMES) and len(counts) == 11 * len(BUILT_IN_NAMES)
    assert (counts.drop("paper", level="suite") == 20).all(axis=None)
    assert set(rows.status) == {"ok", "diverged"}


def test_the_readmes_table_is_the_published_one(repo):
    readme = (repo / "README.md").read_text(encoding="utf-8")
    published = (repo / "leaderboard/published/leaderboard.md").read_text(encoding="utf-8")
    assert re.search(r"(^\|.*\n)+", readme, re.MULTILINE)[0] in published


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
    counted = rows.pivot_table("safe", "controller", "suite", aggfunc="sum").loc[quoted.index, HARD]
    assert np.array_equal(quoted[HARD].astype(int), counted)


def test_the_advice_quotes_the_cost_of_safety(rows, advice):
    rows = rows.query("controller == 'nmpc+adapt+shield'")
    errors = rows.pivot_table("J_e", "scenario", "suite", aggfunc=lambda values: trim_mean(values, 0.25))
    multiples = errors[HARD].div(errors.starts, axis=0).loc[list(BUILT_IN_NAMES)]
    quoted = advice["scenario"][1].map(lambda cell: cell.strip("*"))
    assert np.array_equal(quoted[HARD], multiples.map("{:.1f}".format))
