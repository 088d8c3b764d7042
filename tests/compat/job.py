"""What `make compat` runs in each installation: the main job, and one use of every declared library."""

import importlib.util
import subprocess
import sys

import pandas as pd
import pytest

from controllers.registry import ALL

# Libraries round differently, and a solver's tolerance or a shield's decision carries that into J_e.
SAME_SCORE = 0.01
SAME_SAMPLED_SCORE = 0.1  # MPPI amplifies rounding, until its rehearsal may choose another candidate
KEY = ["scenario", "controller", "suite", "episode", "seed"]
TABLES = """
import envs

drag = envs.lookup([-2, 0, 2], [-3, 0, 1])
cart = envs.Scenario(
    name="cart", dynamics=lambda x, u: [x[1], u[0] - drag(x[1])], output=lambda x: [x[0]],
    reference=envs.references.table("ramp.csv"), x_max=[1.5, 5],
    x0=[0, 0], u_min=[-10], u_max=[10], duration=4.0,
)
"""
STANDING_STILL = 3.0  # the area under the ramp


@pytest.fixture
def command(tmp_path):
    def run(*words):
        line = [sys.executable, "-m", "benchmark", *map(str, words)]
        done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        results = tmp_path / "results/episodes.csv"
        return pd.read_csv(results) if results.exists() else done.stdout

    return run


def test_all_gives_the_published_scores_and_the_page(command, repo, tmp_path):
    rows = command("all")
    assert set(rows.controller) == set(ALL)
    assert set(rows.status) <= {"ok", "diverged"}, rows.message.dropna().tolist()
    published = pd.read_csv(repo / "leaderboard/published/episodes.csv.gz", low_memory=False)
    both = rows.merge(published, on=KEY, suffixes=("", "_was"))
    assert len(both) > len(rows) / 2
    allowed = both.controller.map({"mppi": SAME_SAMPLED_SCORE}).fillna(SAME_SCORE)
    differs = (both.J_e / both.J_e_was - 1).abs() > allowed
    differs |= (both.status != both.status_was) | ((both.violations > 0) != (both.violations_was > 0))
    assert not differs.any(), both[differs][[*KEY, "J_e", "J_e_was"]].to_string()
    assert "ssdre+shield" in (tmp_path / "results/index.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("method", "solver"), [("cbf-qp", "cvxpy"), ("nmpc", "ipopt")])
def test_the_second_solver_agrees_with_the_first(command, method, solver):
    rows = command("run", "-s", "mechanical-conflict", "-c", method, "-c", f"{method}[solver={solver}]")
    assert set(rows.status) == {"ok"}
    assert rows.J_e.max() == pytest.approx(rows.J_e.min(), rel=SAME_SCORE)


def test_every_method_follows_a_table_through_a_look_up_table(command, tmp_path):
    (tmp_path / "ramp.csv").write_text("time,position\n0,0\n2,1\n4,1\n")
    (tmp_path / "cart.py").write_text(TABLES)
    texts = ("ssdre", "nmpc", "nmpc[solver=ipopt]", "cbf-qp", "sdre+shield")
    rows = command("run", "-s", "cart.py:cart", *(word for text in texts for word in ("-c", text)))
    assert set(rows.status) == {"ok"}, rows.message.dropna().tolist()
    assert not rows.violations.any()
    assert (rows.J_e < STANDING_STILL / 4).all(), rows[["controller", "J_e"]]


def test_tune(command):
    assert "-c 'ssdre[" in command("tune", "-s", "mechanical", "-c", "ssdre", "--trials", 14, "--episodes", 1)


@pytest.mark.skipif(not importlib.util.find_spec("stable_baselines3"), reason="needs the rl extra")
@pytest.mark.parametrize("algorithm", ["ppo-lag", "sac"])
def test_train(command, algorithm):
    # On this plant even a barely trained policy stays in the workspace, and so has a score.
    command("train", "-s", "mechanical", "-a", algorithm, "--steps", 4000, "--checkpoints", 1, "--out", "a")
    rows = command("run", "-s", "mechanical", "-c", "a/policy.npz", "-c", "a/model.zip")
    assert set(rows.status) == {"ok"}
    assert rows.J_e.max() == pytest.approx(rows.J_e.min(), rel=SAME_SCORE)
