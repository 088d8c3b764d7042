import shlex
import shutil

import numpy as np
import pytest

import leaderboard
from leaderboard import results

pytestmark = pytest.mark.slow


def write_log(desk, name, u):
    desk.write(name, "time,x0,u0\n" + "".join(f"{5 + t},{1 + u * t},{u}\n" for t in np.linspace(0, 0.2, 41)))
    return name


def score(desk, *words):
    return desk.cli("score", "-s", "line.py:line", *words)


def test_logs_rank_apart_and_are_verified_against_their_files(desk):
    logs = [write_log(desk, "a.csv", -1), write_log(desk, "b.csv", 1)]
    assert score(desk, *logs, "--name", "<rig>", "-c", "mine.py:Constant").code == 0
    rows = desk.rows()
    assert rows.J_e.tolist() == pytest.approx([0.18, 0.22]) and (rows.violations > 0).tolist() == [
        False,
        True,
    ]
    assert set(rows.suite) == {"log"} and rows.compute_s.isna().all()
    assert len(list(desk.folder.glob("results/figures/log_*.png"))) == 2
    assert desk.cli("leaderboard", "results", "--out", "alone").code == 0

    assert desk.run("mine.py:Constant").code == 0
    with pytest.warns(UserWarning, match="no stored best known"):
        assert leaderboard.overall(desk.rows()).controller.tolist() == ["mine.py:Constant"]
    assert desk.cli("leaderboard", "results", "--out", "board").code == 0
    page = (desk.folder / "board/index.html").read_text("utf-8")
    assert "&lt;rig&gt;" in page and "only as finely" in page and "different machines" not in page
    assert "rig" not in (desk.folder / "board/tables/overall.md").read_text("utf-8")

    rows = desk.rows().query("suite == 'log'")
    results.write_episodes(rows, "results")
    assert desk.cli("verify", "results").code == 0
    write_log(desk, "a.csv", -2)
    results.write_episodes(rows.assign(J_e=0.18), "results")
    answer = desk.cli("verify", "results")
    assert answer.code == 1 and "a.csv has changed" in answer.out and "J_e is stored as 0.18" in answer.out


def test_a_log_is_one_row_however_often_it_is_scored(desk):
    assert score(desk, write_log(desk, "a.csv", -1), "absent.csv").code == 2
    assert not (desk.folder / "results").exists()
    assert score(desk, "a.csv", write_log(desk, "copy.csv", -1), "--name", "rig").code == 0
    assert (
        score(desk, write_log(desk, "copy.csv", -2), write_log(desk, "c.csv", -3), "--name", "rig").code == 0
    )
    assert desk.rows().J_e.tolist() == pytest.approx([0.16, 0.14])


def test_the_page_s_commands_score_a_simulation_as_the_simulator_does(desk, doc_blocks, repo):
    shutil.copytree(repo / "examples", desk.folder / "examples")
    lines = doc_blocks("docs/logs.md", "sh")[0].replace(" -c ssdre", "").splitlines()  # its setup is slow
    answers = [desk.cli(*shlex.split(line, comments=True)[3:]) for line in lines]
    assert [answer.code for answer in answers] == [0, 0, 0]
    (row,) = desk.rows().itertuples()
    assert f"J_e {row.J_e:.4g}, " in answers[0].out and row.warnings == ""
