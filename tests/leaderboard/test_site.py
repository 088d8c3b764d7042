import re
import shutil
import subprocess
from html import unescape
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

from benchmark.cli import main
from controllers.registry import ALL, RESERVED
from envs.scenarios import NAMES, in_force
from envs.suites import SUITES
from leaderboard import results, site, trajectories
from leaderboard.format.style import BUILT_IN_CONTROLLERS, styles
from leaderboard.format.text import one_line, short_names
from leaderboard.statistics import board
from leaderboard.statistics.merge import find_files, merge
from leaderboard.tables import contents
from leaderboard.tables.contents import share_cell
from leaderboard.tables.latex import latex


@pytest.fixture(scope="module")
def hostile(tmp_path_factory, row, folder, hostile_names):
    rows = [row(controller=name, J_e=1.0 + i, violations=i % 2) for i, name in enumerate(hostile_names)]
    rows += [row(scenario=name, status="error", message=name) for name in hostile_names[::2]]
    rows.append(row(suite="noise+gusts[level=2,told=false]", controller=hostile_names[0]))
    base = tmp_path_factory.mktemp("hostile")
    site.build([folder(base / "in", rows, drawn=True)], base / "deep" / "out", pdf=True)
    return base / "deep" / "out"


@pytest.mark.slow
def test_names_stay_text_in_markdown(hostile, hostile_names):
    parser = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    html = parser.render((hostile / "leaderboard.md").read_text("utf-8"))
    tags = {"h1", "h2", "p", "ul", "li", "strong", "table", "thead", "tbody", "tr", "th", "td"}
    assert set(re.findall(r"<(\w+)", html)) <= tags
    cells = {unescape(cell) for cell in re.findall(r"<td[^>]*>(.*?)</td>", html)}
    assert set(map(one_line, hostile_names)) <= cells


@pytest.mark.slow
def test_names_stay_text_in_latex(hostile):
    text = (hostile / "tables" / "wide" / "mechanical_paper.tex").read_text("utf-8")
    assert r"\textbackslash{}input\{x\} \$x\_1\textasciicircum{}2\$ \& 100\% \#1" in text
    rows = [line for line in text.splitlines() if line.endswith(r"\\")]
    assert len(rows) == 8
    assert len({len(re.findall(r"(?<!\\)&", line)) for line in rows}) == 1


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_every_latex_table_compiles_with_booktabs_alone_and_fits_a_column(hostile, repo, tmp_path):
    published = board.gather(merge(find_files([repo / "leaderboard/published"])))
    real = [
        contents.headline_table(published),
        contents.overall_table(published),
        contents.safety_table(published),
    ]
    real += [contents.ranking_table(published, ranking) for ranking in published.rankings]
    narrow = [file.read_text("utf-8") for file in (hostile / "tables").glob("*.tex")]
    wide = [file.read_text("utf-8") for file in (hostile / "tables/wide").glob("*.tex")]
    body = "".join(rf"\noindent {text}\par " for text in (*narrow, *map(latex, real)))
    body += "".join(rf"\setbox0\vbox{{\hsize 100cm {text}}}" for text in wide)
    preamble = r"\documentclass[twocolumn]{article}\usepackage{booktabs}"
    document = rf"{preamble}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "all.tex").write_text(document, "utf-8")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "all.tex"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert done.returncode == 0, done.stdout[-1000:]
    assert not re.findall(rb"Overfull .hbox.*", done.stdout)


@pytest.mark.slow
def test_figures_are_valid_files_inside_the_folder(hostile):
    names = {"safety", *(f"mechanical_{kind}" for kind in ("paths", "compute", "error_0", "margin_0"))}
    for name in names:
        assert (hostile / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert "=1+1" in "".join(ElementTree.parse(hostile / "figures" / f"{name}.svg").getroot().itertext())
    assert [path.name for path in hostile.parent.iterdir()] == ["out"]


@pytest.mark.slow
def test_the_merged_folder_gives_the_same_tables_and_paths(hostile, tmp_path):
    site.build(hostile, tmp_path)
    for name in ("leaderboard.md", "episodes.csv", "figures/mechanical_paths.svg"):
        assert (tmp_path / name).read_bytes() == (hostile / name).read_bytes()


def test_building_runs_no_entrys_code(tmp_path, row, folder, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "entry.py").write_text("open('ran', 'w').close()")
    folder(tmp_path, [row(scenario="own", controller="entry.py:Mine")])
    results.write_run({"scenarios": {"own": "entry.py:own"}}, tmp_path)
    assert main(["leaderboard", "."]) == 0
    assert "entry.py:Mine" in (tmp_path / "index.html").read_text("utf-8")
    assert not (tmp_path / "ran").exists()


@pytest.mark.slow
def test_only_an_untouched_merge_is_ever_replaced(tmp_path, row, folder):
    out, source = tmp_path / "out", tmp_path / "a"
    site.build([folder(source, [row(status="error")])], out)
    site.build([folder(source, [row(status="timeout")])], out)
    assert results.read_episodes(out).status.tolist() == ["timeout"]
    folder(out, [row(controller="precious")])
    with pytest.warns(UserWarning, match="holds other results"):
        site.build([source], out)
    site.build([source, out], out)
    assert results.read_episodes(out).controller.tolist() == ["precious"]


@pytest.mark.slow
def test_a_compressed_merge_replaces_the_plain_one_and_stays_compressed(tmp_path, row, folder):
    out, source = tmp_path / "out", folder(tmp_path / "a", [row(status="error")])
    site.build(source, out)
    assert main(["leaderboard", str(source), "--out", str(out), "--compress"]) == 0
    page = site.build(folder(source, [row(status="timeout")]), out).read_text("utf-8")
    assert [file.name for file in out.glob("episodes*")] == ["episodes.csv.gz"]
    assert pd.read_csv(out / "episodes.csv.gz").status.tolist() == ["timeout"]
    assert 'href="episodes.csv.gz"' in page


def test_a_broken_trajectory_costs_only_its_own_path(tmp_path, row, folder):
    folder(tmp_path, [row(), row(controller="sdre")], drawn=True)
    (tmp_path / trajectories.file_name(row())).write_bytes(b"cut short")
    with pytest.warns(UserWarning, match="not a readable trajectory"):
        runs = board.gather(merge(find_files([tmp_path]))).drawn
    assert [run.controller for run in runs["mechanical"]] == ["sdre"]


def test_skipping_a_scenario_does_not_raise_a_share_in_the_safety_map(tmp_path, row, folder):
    rows = [row(), row(scenario="cable-robot", violations=1), row(controller="picky")]
    gathered = board.gather(merge(find_files([folder(tmp_path, rows)])))
    counts = gathered.safety(gathered.rankings)
    assert share_cell(counts["picky", "paper"]).text == share_cell(counts["ssdre", "paper"]).text == "✗ 50%"
    assert share_cell(counts["picky", "paper"]).detail == "1/2, 1 not run"


def test_a_wrong_call_gets_one_message(tmp_path, row, folder, capsys):
    folders = [str(folder(tmp_path / name, [row(controller=name)])) for name in "ab"]
    assert main(["leaderboard", *folders]) == 2
    assert "--out" in capsys.readouterr().err


@pytest.mark.slow
def test_100_000_rows_make_a_page_under_10_mb(tmp_path, row, folder):
    names = [f"method-{i}" for i in range(20)]
    folder(tmp_path, [row(controller=name) for name in names], drawn=True)
    cells = [
        row(scenario=s, suite=suite, controller=name)
        for s in NAMES
        for suite in list(SUITES)[1:]
        for name in names
    ]
    many = results.as_frame(cells).iloc[np.repeat(np.arange(500), 200)]
    many = many.assign(
        episode=np.tile(np.arange(200), 500), J_e=np.random.default_rng(0).uniform(1, 2, 100_000)
    )
    results.write_episodes(pd.concat([results.read_episodes(tmp_path), many]), tmp_path)
    page = site.build([tmp_path], tmp_path).read_bytes()
    assert len(page) < 10e6
    assert b"100,020 episodes" in page


def test_twenty_controllers_have_their_own_look_and_label():
    assert set(BUILT_IN_CONTROLLERS) == set(RESERVED)
    names = [
        *ALL,
        *(f"some/long/folder-{i}/with/a/file/called/mine.py:Controller" for i in range(20 - len(ALL))),
    ]
    looks = styles(names)
    assert len({(look.colour, look.marker) for look in looks.values()}) == 20
    assert len({(look.colour, look.dash) for look in looks.values()}) == 20
    assert looks["nmpc"] == styles(["nmpc"])["nmpc"]
    assert len(set(short_names(names, 26).values())) == 20


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_runs_that_blow_up_or_never_move_are_drawn_too(tmp_path, row, folder):
    blown = np.ones((900, 6)) * np.geomspace(1, 1e6, 900)[:, None]
    blown[-2:] = [[np.inf], [np.nan]]
    samples = {"blown": blown, "instant": np.zeros((1, 6)), "perfect": np.zeros((5, 6))}
    rows = [
        row(controller="blown", status="diverged"),
        row(controller="instant"),
        row(controller="perfect", J_e=0.0),
    ]
    for item in rows:
        states = samples[item["controller"]]
        run = trajectories.build(in_force("mechanical"), states, np.zeros((len(states) - 1, 2)))
        trajectories.save(run, tmp_path / trajectories.file_name(item))
    page = site.build([folder(tmp_path, rows)], tmp_path).read_text("utf-8")
    assert all(f"Path of {name} " in page for name in samples)
    assert "✗ diverged" in page
