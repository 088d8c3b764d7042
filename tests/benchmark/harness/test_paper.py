"""The command, and that its page says what is measured."""

import re

import casadi as ca
import numpy as np
import pytest
from PIL import Image

import controllers
from benchmark.episode import Rollout
from controllers.cbf_qp import CBFQP
from controllers.ssdre import SSDRE
from envs.scenarios import in_force
from leaderboard import trajectories

PAGE = "docs/reproduction.md"


def table(text, width):
    rows = [
        [re.sub(r"[`\\]", "", cell).strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()
    ]
    return [row for row in rows if len(row) == width][2:]


@pytest.mark.slow
def test_the_page_holds_what_the_command_measures(desk, repo, doc_blocks):
    (command,) = doc_blocks(PAGE, "sh")
    answer = desk.shell("-ec", command, command=["bash"])
    assert answer.code == 0, answer.err
    out = desk.folder / "results/paper"
    measured = table((out / "comparison.md").read_text(encoding="utf-8"), 7)
    documented = table((repo / PAGE).read_text(encoding="utf-8"), 7)
    safety = [row for row in measured if row[2] == "safety"]
    assert f"In all {len(safety)} runs" in (repo / PAGE).read_text(encoding="utf-8")
    assert all(row[3] == row[4] == ("unsafe" if row[1] == "sdre" else "safe") for row in safety)
    for ours, written in zip([row for row in measured if row not in safety], documented, strict=True):
        assert ours[:4] + ours[6:] == written[:4] + written[6:]
        assert ours[4] in answer.out
        numbers = [list(map(float, re.findall(r"[\d.]+", row[4]))) for row in (ours, written)]
        if ours[2] != "compute, s":
            assert numbers[0] == pytest.approx(numbers[1], rel=0.03, abs=0.15 if "margin" in ours[2] else 0)
        if ours[5]:
            assert float(ours[5][:-1]) == pytest.approx(100 * (numbers[0][0] / float(ours[3]) - 1), abs=0.2)

    rows = desk.rows("results/paper")
    assert len(rows) == 16
    for row in rows[~rows.controller.str.startswith("nmpc")].to_dict("records"):
        inputs, scenario = (
            trajectories.load(out / trajectories.file_name(row)).inputs,
            in_force(row["scenario"]),
        )
        assert ((scenario.u_min < inputs) & (inputs < scenario.u_max)).all()

    pictures = sorted(out.glob("figures/*.png"))
    assert len(pictures) == len(list(out.glob("figures/*.pdf"))) == 6
    for picture in pictures:
        pixels = np.asarray(Image.open(picture).convert("RGB"))
        assert (pixels == (0x00, 0x72, 0xB2)).all(axis=2).sum() > 100  # SSDRE's line


@pytest.mark.slow
def test_the_pages_figures_for_nmpc(repo):
    scenario, page = in_force("mechanical"), (repo / PAGE).read_text(encoding="utf-8")
    figures = re.search(
        r"([\d.]+) as it is, ([\d.]+) with `terminal=0`, and ([\d.]+) with `effort=1e-3` too", page
    )
    for text, J_e in zip(
        ("nmpc", "nmpc[terminal=0]", "nmpc[terminal=0,effort=1e-3]"), figures.groups(), strict=True
    ):
        played = Rollout(scenario).run(controllers.make(text, scenario))
        assert played.metrics.J_e == pytest.approx(float(J_e), rel=0.02)


@pytest.mark.slow
def test_erratum_3_the_printed_barrier_state_lets_the_robots_collide():
    scenario = in_force("two-robots")
    printed = SSDRE(scenario, p=lambda x, v: [ca.sumsqr(x[:2]), ca.sumsqr(x[2:]), ca.sumsqr(x[:2] - x[2:])])
    states = Rollout(scenario).run(printed).states
    assert np.linalg.norm(states[:, :2] - states[:, 2:4], axis=1).min() < 0.1


@pytest.mark.slow
def test_erratum_4_the_printed_feed_forward_misses_the_reported_cost():
    scenario = in_force("two-robots")
    # Robot 1's reference is 2·(sin t, cos t), so the printed (cos t, −sin t) is half of its rate.
    printed = CBFQP(scenario, nominal=lambda x, v: v - x + ca.vertcat(v[1], -v[0], v[1] / 2, -v[0] / 2))
    assert pytest.approx(677, rel=0.01) == Rollout(scenario).run(printed).metrics.J


@pytest.mark.slow
def test_erratum_5_the_exact_factorisation_enters_the_ring_and_settles_early_too():
    scenario = in_force("mechanical-ring")

    def exact(x, v, z):
        s1, s2, s3 = ca.vertsplit(scenario.model.margins(x))
        positions = ca.vertcat(x[0] * (1 / s1 - 1 / s3), x[1] * (1 / s2 - 1 / s3))
        return ca.vertcat(10 * x[2:] / (s1 * s2 * s3), 2 * z * positions)

    first, second = (Rollout(scenario, episode=k).run(SSDRE(scenario, alpha=exact)).metrics for k in (0, 1))
    assert first.violations == 0 < second.violations
    assert first.settle_time < 0.9 * 1.03 and second.settle_time < 0.9 * 1.14
