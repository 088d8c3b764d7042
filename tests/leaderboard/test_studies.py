"""Sweeps, own metrics, maps of starts, and what a paper needs."""

import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

import leaderboard
from benchmark.cli import main
from leaderboard.drawing import studies
from leaderboard.results import as_frame
from leaderboard.statistics.board import View, gather
from leaderboard.statistics.merge import given
from leaderboard.statistics.ranking import rankings
from leaderboard.statistics.sweeps import overall_sweeps, sweeps


def curves(rows):
    found = sweeps(rankings(as_frame(rows), {}), {})
    return {(s.label, name): list(points) for s in found for name, points in s.curves.items()}


@pytest.mark.parametrize(
    ("template", "label", "values"),
    [
        ("realtime[slowdown={}]", "realtime (slowdown)", [1, 30, 1000]),
        ("unmodelled[lag={}]", "unmodelled (lag)", [0, 0.5, 2]),
        ("unmodelled[lag={},backlash=0]", "unmodelled (lag)", [1, 2]),
        ("noise+delay[periods={},told=false]", "delay (periods)", [2, 4]),
        ("rough[level={}]", "rough (level)", [0.5, 1, 2]),
    ],
)
def test_a_suites_sweep_has_the_value_that_its_spelling_leaves_out(row, template, label, values):
    rows = [row(suite=suite) for suite in (*map(template.format, values), "gusts[level=3]", "paper")]
    assert curves(rows) == {(label, "ssdre"): values}


def test_controllers_make_a_curve_only_where_one_number_differs(row):
    names = [
        "a[k=1e-3,q=(1,2)]",
        "a[k=-5,q=(1,2)]",
        "a[k=-5,q=(1,7)]",
        "a[k=9,q=(3,4)]",
        "runs/1/p",
        "runs/2/p",
    ]
    assert curves([row(controller=name) for name in names]) == {
        ("k", "a[k=…,q=(1,2)]"): [-5, 0.001],
        ("q", "a[k=-5,q=(1,…)]"): [2, 7],
    }


@pytest.fixture
def study(row):
    return [
        row(controller=name, suite=f"delay[periods={periods}]", episode=i, J_e=1 + periods * slope + i / 10)
        | {"violations": int(i < periods * slope), "x0": f"[0.5, {i}, {-i}, {i * i}]"}
        | {"metric_versions": "energy=mv1", "energy": None if (name, i) == ("sdre", 0) else slope - i}
        for name, slope in (("ssdre", 0), ("sdre", 1))
        for periods in (0, 2, 8)
        for i in range(10)
    ]


def test_a_curve_shows_the_tables_values_and_intervals(study, tmp_path, folder):
    board = gather(given(folder(tmp_path, study[30:])))
    safety, tracking = studies.sweep_figure(board, sweeps(board.rankings, {})[0]).axes
    assert safety.lines[1].get_xydata().tolist() == [[0, 100], [2, 80], [8, 20]]
    assert tracking.lines[1].get_ydata() == pytest.approx([1.45, 3.45, 9.45])
    exact = stats.binomtest(8, 10).proportion_ci(method="exact")
    assert safety.lines[0].get_ydata()[3:5] == pytest.approx(100 * np.array(exact))
    assert tuple(tracking.lines[0].get_ydata()[3:5]) == board.rankings[0].rows[0].J_e_interval


def test_the_overall_curve_is_the_score_over_the_scenarios_that_have_every_point(study, tmp_path, folder):
    rows = [row | {"scenario": name, "env_id": f"own/{name}"} for name in "ab" for row in study]
    rows += [row | {"scenario": "c", "env_id": "own/c", "violations": 1} for row in study[:10]]
    board = gather(given(folder(tmp_path, rows)))
    (sweep,) = overall_sweeps(board.rankings)
    safety, score = studies.overall_sweep_figure(board, sweep).axes
    assert sweep.scenarios == 2 and not overall_sweeps(rankings(as_frame(study), {}))
    assert [line.get_ydata().tolist() for line in safety.lines[1::3]] == [[100, 100, 100], [100, 80, 20]]
    assert [line.get_ydata().tolist() for line in score.lines[1::3]] == [[100, 100, 100], [100, 0, 0]]
    assert score.lines[1].get_xdata().tolist() == [0, 2, 8]


@pytest.mark.parametrize(("plane", "unsafe"), [((), [[0, 0], [1, -1]]), ((3, 0), [[0, 0.5], [1, 0.5]])])
def test_the_map_marks_the_unsafe_starts_in_two_states_that_vary_or_are_chosen(
    study, tmp_path, folder, plane, unsafe
):
    board = gather(given(folder(tmp_path, study)), View(plane=plane))
    panels = studies.starts_figure(board, board.rankings[0]).axes
    marks = {axes.get_title(): [line.get_xydata().tolist() for line in axes.lines] for axes in panels}
    assert (len(marks["ssdre"][0]), marks["ssdre"][1]) == (10, [])
    assert (len(marks["sdre"][0]), marks["sdre"][1]) == (8, unsafe)


def test_compare_takes_a_metric_over_the_episodes_in_which_both_have_it(study):
    found = leaderboard.compare(study, "sdre", "ssdre").iloc[0]
    assert found[["energy.episodes", "energy.a", "energy.b", "energy.low"]].tolist() == [9, -4, -5, 1]


@pytest.mark.slow
def test_a_paper_gets_its_columns_rows_and_mathematics_at_a_columns_width(study, tmp_path, folder):
    folder(tmp_path, study)
    call = ["leaderboard", str(tmp_path), "--only", "sdre", "--only", "ssdre", "--keep-order"]
    call += ["--label", r"ssdre=$\gamma_1 = 2$ & co", "--columns", "energy=$E_{a,b}$,safe"]
    assert main([*call, "--math"]) == 0
    table = (tmp_path / "tables/mechanical_delay.md").read_text("utf-8").splitlines()
    assert table[0] == "| # | Controller | $E_{a,b}$ | Safe |"
    low, high = stats.ttest_1samp(1 - np.arange(1, 10), 0).confidence_interval()
    assert table[2].startswith(f"| 2 | sdre | -4.000 ({low:.2f} to {high:.2f}, n = 9) | ✗ 8/10")
    assert "A smaller run: scored on 10 episodes, not the usual 20." in table
    assert "| -4.500 |" in (tmp_path / "tables/overall.md").read_text("utf-8")
    latex = (tmp_path / "tables/mechanical_delay.tex").read_text("utf-8")
    assert r"$\gamma_1 = 2$ \& co" in latex and "& $E_{a,b}$ &" in latex
    for file in (tmp_path / "figures").iterdir():
        root = ElementTree.parse(file).getroot()
        assert float(root.get("width").removesuffix("pt")) <= 229 and "γ" in "".join(root.itertext()), file
    if shutil.which("pdflatex"):
        document = (
            rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{latex}\end{{document}}"
        )
        (tmp_path / "paper.tex").write_text(document, "utf-8")
        subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, input=b"", check=True)
    assert main(call) == 0
    assert r"\$\textbackslash{}" in (tmp_path / "tables/mechanical_delay.tex").read_text("utf-8")
