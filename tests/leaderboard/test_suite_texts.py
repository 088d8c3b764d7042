"""Any suite's text, and any stack of wrappers, in the rows, the tables and the files' names."""

import re

import pytest

import leaderboard
from leaderboard import results, site, trajectories
from leaderboard.format.text import short_names, wrapped
from leaderboard.statistics.ranking import rankings

BOTH = "noise+delay[periods=4]"
STACK = "sdre+lib/mine.py:Filter[gain=2]+shield"


def test_rows_that_spell_one_suite_differently_are_one_table(tmp_path, row, folder):
    rows = [row(suite=BOTH), row(suite="delay[level=2] + NOISE", controller="b")]
    file = folder(tmp_path, [rows[0], rows[1] | {"suite": "other"}]) / "episodes.csv"
    file.write_text(file.read_text().replace(",other,", f",{rows[1]['suite']},"))
    for given in (rows, tmp_path):
        assert leaderboard.compare(given, "ssdre", "b").suite.tolist() == [BOTH]
    assert trajectories.file_name(rows[0]) == trajectories.file_name(rows[1] | {"controller": "ssdre"})


def test_named_suites_come_first_then_the_others_by_strength_and_logs_last(row):
    order = ["paper", "delay", "rough", "delay[periods=4]", "delay[periods=10]", BOTH, "log"]
    tables = rankings(results.as_frame(row(suite=suite) for suite in sorted(order)), {})
    assert [table.suite for table in tables] == order


@pytest.mark.slow
def test_each_suite_has_files_of_its_own_with_plain_names(tmp_path, row, folder):
    suites = ["delay[periods=2]", BOTH, "gusts[level=1.5]", "gusts[level=15]", "gusts[level=2,told=false]"]
    site.build(folder(tmp_path, [row(suite=suite, controller=STACK) for suite in suites]), tmp_path)
    names = [file.name for file in tmp_path.glob("tables/mechanical_*.md")]
    assert len(names) == len(suites) and "mechanical_delay.md" in names
    assert all(re.fullmatch(r"[\w.-]+", name) for name in names)
    markdown = (tmp_path / "leaderboard.md").read_text("utf-8")
    assert r"suite noise+delay\[periods=4\]: random starts, and noise" in markdown
    assert "4 periods late" in markdown


@pytest.mark.parametrize(
    ("name", "short"),
    [
        (STACK, "sdre+mine.py:Filter[gain=2]+shield"),
        ("a/b/own.py:Own+shield+c/mine.py:Filter", "own.py:Own+shield+mine.py:Filter"),
        ("runs/lr=1e+3/policy.npz+shield[backup=a/b.py:f]", "policy.npz+shield[backup=a/b.py:f]"),
    ],
)
def test_a_figure_drops_the_folders_and_keeps_every_wrapper(name, short):
    assert short_names([name], 60) == {name: short}


def test_a_long_text_wraps_at_its_punctuation():
    assert wrapped(BOTH, 12) == ["noise+delay", "[periods=4]"]
    assert wrapped("1,000 steps of abcdefgh", 6) == ["1,000", "steps", "of", "abcdef", "gh"]
