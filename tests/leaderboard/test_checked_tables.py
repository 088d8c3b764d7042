"""Rows that would mislead are refused, counted once or flagged."""

import io
import os
from html import unescape

import pytest
from rich.console import Console

import leaderboard
from benchmark.cli import main
from leaderboard import results, site
from leaderboard.format import advice
from leaderboard.format.files import FileInUse
from leaderboard.results import as_frame
from leaderboard.statistics import board
from leaderboard.statistics.merge import merge
from leaderboard.statistics.ranking import rankings
from leaderboard.tables import contents
from leaderboard.tables.reports import print_ranking


def summary(rows):
    return rankings(as_frame(rows), {})[-1].rows[0]


def printed(rows):
    file = io.StringIO()
    print_ranking(as_frame(rows), (), Console(file=file, width=400))
    return file.getvalue()


@pytest.mark.slow
def test_two_definitions_of_a_scenario_are_never_ranked_together(tmp_path, row, folder):
    rows = [row(scenario="own", definition="df1"), row(scenario="own", controller="b", definition="df2")]
    folder(tmp_path, rows)
    for use in (
        printed,
        lambda r: leaderboard.compare(r, "ssdre", "b"),
        lambda _: site.build(tmp_path, tmp_path),
    ):
        with pytest.raises(ValueError, match="scenario own has another definition"):
            use(rows)
    assert "do not record" not in printed([rows[0], rows[1] | {"definition": "DF1"}])
    assert "do not record the scenario's definition" in printed([rows[0], rows[1] | {"definition": ""}])


@pytest.mark.parametrize(
    ("one", "other", "edited"),
    [
        ({"controller_version": "cv1"}, {"controller_version": "cv2", "scenario": "own"}, True),
        ({"controller_version": "cv1"}, {"controller_version": "cv1", "scenario": "own"}, False),
        ({"fingerprint": "fp1"}, {"fingerprint": "fp2", "suite": "noise"}, True),
        ({"fingerprint": "fp1"}, {"fingerprint": "fp2", "scenario": "own"}, False),
    ],
)
def test_two_versions_of_a_controller_are_flagged(row, one, other, edited):
    assert ("ssdre was edited" in printed([row(**one), row(**other)])) == edited


@pytest.mark.parametrize(
    ("scenario", "suite", "recorded", "episodes"),
    [
        ("mechanical-ring", "starts", False, 2 + 10),
        ("mechanical-ring", "noise", False, 30),
        ("own", "delay", False, 2 + 10),
        ("own", "mismatch", False, 30),
        ("own", "noise", True, 2 + 10),
    ],
)
def test_an_episode_counts_once_however_many_seeds_ran_it(row, scenario, suite, recorded, episodes):
    """Episodes 0 and 1 are safe and give one result under every seed; episode 2 varies and is unsafe."""
    rows = []
    for seed in range(10):
        for episode in range(3):
            varies = seed * (episode == 2)
            scores = {"J_e": 1.0 + varies, "violations": int(episode == 2)}
            draw = f"dr{episode}-{varies}" if recorded else ""
            rows.append(row(scenario=scenario, suite=suite, seed=seed, episode=episode, draw=draw, **scores))
    found = summary(rows)
    assert (found.episodes, found.safe, found.not_run) == (episodes, episodes - 10, 0)


def test_older_and_newer_rows_of_one_episode_count_once(row):
    rows = [row(suite="slow"), row(suite="slow", seed=1, draw="dr1"), row(suite="slow", seed=2)]
    assert summary(rows).episodes == 1


def test_a_random_controller_keeps_every_result_but_gains_no_certainty(row):
    rows = [row(suite="starts", seed=seed, J_e=1 + seed / 100) for seed in range(20)]
    found = summary(rows)
    assert found.episodes == 20
    assert found.safe_interval == pytest.approx((0.025, 1))
    assert summary([*rows, row(suite="starts", seed=20, violations=1)]).all_safe is False


@pytest.fixture(scope="module")
def flagged(tmp_path_factory, row, folder):
    rows = [
        row(controller="late", deadline_misses=12),
        row(controller="idle", warnings=advice.join([advice.NO_BETTER_THAN_IDLE, "<b>odd</b>"])),
        row(controller="edited", controller_version="cv1"),
        row(controller="edited", controller_version="cv2", scenario="own", status="error"),
        row(controller="sound"),
        row(controller="sound", suite="rough", violations=1),
    ]
    out = folder(tmp_path_factory.mktemp("flagged"), rows)
    with pytest.warns(UserWarning, match="edited was edited"):
        site.build(out, out)
    return rows, out


@pytest.mark.parametrize("name", ["headline", "overall", "safety", "mechanical_paper", "paper-five"])
def test_every_table_flags_missed_deadlines_warnings_and_versions(flagged, name):
    tables = flagged[1] / "tables"
    markdown = (tables / f"{name}.md").read_text("utf-8")
    assert all(s in markdown for s in ("late ᵈ", "idle ʷ", "edited ᵛ", "| sound |", "on time: late (12)"))
    for file in (tables / f"{name}.tex", tables / "wide" / f"{name}.tex"):
        latex = file.read_text("utf-8")
        assert all(s in latex for s in (r"late\textsuperscript{d}", "sound &", "on time: late (12)"))


def test_the_terminal_and_the_page_show_warnings_with_what_to_try(flagged):
    rows, out = flagged
    html, terminal = (out / "index.html").read_text("utf-8"), printed(rows)
    for text in (terminal, unescape(html)):
        assert f"{advice.NO_BETTER_THAN_IDLE}. {advice.WHAT_TO_TRY[advice.NO_BETTER_THAN_IDLE]}" in text
        assert "<b>odd</b>" in text
    assert "<b>odd" not in html
    assert "* late: missed 12 deadlines" in terminal and "sound *" not in terminal
    assert "on time: late (12)" in html


def test_a_rare_warning_or_a_stray_missed_deadline_raises_no_flag(tmp_path, row, folder):
    rows = [
        row(
            controller=name,
            suite="noise",
            episode=i,
            deadline_misses=int(i < hit),
            warnings=advice.FALLS_BACK * (i < hit),
        )
        for name, hit in (("rarely", 1), ("mostly", 15))
        for i in range(20)
    ]
    gathered = board.gather(merge([folder(tmp_path, rows) / "episodes.csv"]))
    table = contents.ranking_table(gathered, gathered.rankings[0])
    assert {cells[1].text: cells[1].flags for cells in table.rows} == {"rarely": "", "mostly": "w"}
    assert table.warnings == [
        f"mostly (15 of 20): {advice.FALLS_BACK}. {advice.WHAT_TO_TRY[advice.FALLS_BACK]}"
    ]
    assert table.notes == [f"rarely (1 of 20): {advice.FALLS_BACK}."]
    assert printed(rows).count(advice.WHAT_TO_TRY[advice.FALLS_BACK]) == 1


def test_the_papers_five_stand_as_if_nothing_else_had_run(flagged):
    text = (flagged[1] / "tables/paper-five.md").read_text("utf-8")
    assert "mechanical" in text and "own" not in text and "stress" not in text


@pytest.mark.slow
def test_tables_and_figures_take_chosen_controllers_under_labels_that_stay_text(tmp_path, row, folder):
    source = folder(
        tmp_path / "in", [row(controller=c) for c in ("m.py:M[k=2]", "ssdre", "other")], drawn=True
    )
    label, out = "=<i>PI/D</i> & 5%", tmp_path / "out"
    chosen = ["--only", "m.py:M[k=2]", "--only", "ssdre", "--label", f"m.py:M[k=2]={label}"]
    assert main(["leaderboard", str(source), "--out", str(out), *chosen]) == 0
    escaped = "=&lt;i&gt;PI/D&lt;/i&gt; &amp; 5%"
    for name in ("tables/headline.md", "figures/mechanical_paths.svg", "figures/mechanical_error_0.svg"):
        text = (out / name).read_text("utf-8")
        assert escaped in text and "other" not in text and "m.py" not in text
    assert r"\textless{}/i\textgreater{} \& 5\%" in (out / "tables/overall.tex").read_text("utf-8")
    assert "<i>PI" not in (out / "index.html").read_text("utf-8")
    assert set(results.read_episodes(out).controller) == {"m.py:M[k=2]", "ssdre"}


@pytest.mark.parametrize(
    ("choice", "cause"),
    [
        ({"only": ["sdree"]}, "Did you mean 'sdre'"),
        ({"labels": ["sdree=Ours"]}, "Did you mean 'sdre'"),
        ({"labels": ["Ours"]}, "CONTROLLER=LABEL"),
        ({"labels": {"sdre": " "}}, "empty"),
        ({"labels": {"sdre": "nmpc"}}, "two controllers"),
        ({"groups": ["Ours"]}, "NAME=PATTERN"),
        ({"groups": ["Ours=runs/*"]}, "Ours is empty"),
        ({"groups": ["A=*", "B=s*"]}, "sdre is in two groups"),
        ({"groups": {"nmpc": "sdre"}}, "name of a controller"),
        ({"columns": "safe,efort"}, "Did you mean 'effort'"),
        ({"keep_order": True}, "order of --only"),
        ({"plane": "1"}, "two states"),
        ({"score_suites": "noise"}, "nothing would be scored"),
        ({"compress": True}, "another folder"),
    ],
)
def test_a_wrong_choice_names_its_cause(tmp_path, row, folder, choice, cause):
    with pytest.raises(ValueError, match=cause):
        site.build(folder(tmp_path, [row(controller="sdre"), row(controller="nmpc")]), tmp_path, **choice)


@pytest.mark.slow
def test_a_file_that_is_open_in_excel_stops_the_build_and_nothing_is_lost(tmp_path, row, folder, monkeypatch):
    source, out, replace = folder(tmp_path / "in", [row()], drawn=True), tmp_path / "out", os.replace
    site.build(source, out)
    before = {file: file.read_bytes() for file in out.rglob("*.*")}

    def as_on_windows(scratch, target):
        if target == out / "episodes.csv":
            raise PermissionError(13, "Access is denied")
        replace(scratch, target)

    folder(source, [row(status="error")])
    with monkeypatch.context() as patch, pytest.raises(FileInUse, match=r"episodes\.csv.*Excel, close it"):
        patch.setattr(os, "replace", as_on_windows)
        site.build(source, out)
    assert {file: file.read_bytes() for file in out.rglob("*.*")} == before
    site.build(source, out)
    assert results.read_episodes(out).status.tolist() == ["error"]
