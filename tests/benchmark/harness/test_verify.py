import math
import shutil

import pandas as pd
import pytest

import benchmark
from benchmark._checking.verification import Precision, difference, rounding_may_explain
from leaderboard.results import write_episodes

UNSAFE = "mine.py:Constant[u=2]"


def alter(desk, where, out="results", **values):
    rows = desk.rows(out)
    for name, value in values.items():
        rows.loc[where(rows), name] = value(rows) if callable(value) else value
    write_episodes(rows, desk.folder / out)


@pytest.mark.slow
def test_honest_rows_pass_and_each_altered_one_is_named(desk):
    desk.run("mine.py:Jittery", UNSAFE, "mine.py:Faulty[how=nan]", episodes=4)
    before = (desk.folder / "results/episodes.csv").read_bytes()
    answer = desk.cli("verify", "results", "--jobs", 1)
    assert answer.code == 0 and "11 of 11 rows" in answer.out and "1 failed row" in answer.out
    assert (desk.folder / "results/episodes.csv").read_bytes() == before

    def row(controller, episode):
        return lambda rows: (rows.controller == controller) & (rows.episode == episode)

    alter(desk, row("mine.py:Jittery", 0), J_e=lambda rows: 0.95 * rows.J_e)
    alter(desk, row("mine.py:Jittery", 1), **{n: lambda r, n=n: 0.99 * r[n] for n in ("J_e", "J", "effort")})
    alter(desk, row("mine.py:Jittery", 2), env_id="SafeTrackUser/Line-v1")
    alter(desk, row(UNSAFE, 0), violations=0, violation_time=0.0, min_margin=0.1)
    alter(desk, row("mine.py:Faulty[how=nan]", 0), status="ok", J_e=0.1, violations=0)
    answer = desk.cli("verify", "results", "--jobs", 1)
    failures = [line for line in answer.out.splitlines() if line.startswith("FAIL")]
    assert answer.code == 1 and len(failures) == 5
    for episode, cause in ((0, "J_e is stored"), (1, "J_e is stored"), (2, "Line-v1"), (0, "it is unsafe")):
        assert any(f"episode {episode}" in line and cause in line for line in failures)
    assert any("stored as safe, but it is error" in line for line in failures)


@pytest.mark.slow
def test_a_sample_runs_few_episodes_but_reads_every_row(desk):
    desk.run("mine.py:Constant[u=2,log=calls.log]", episodes=30)
    answer = desk.cli("verify", "results", "--sample", 3, "--seed", 1, "--jobs", 1)
    assert answer.code == 0 and "3 of 30" in answer.out and len(desk.log()) == 33
    alter(desk, lambda rows: rows.episode == 7, violations=0)
    write_episodes(desk.rows().drop(9), desk.folder / "results")
    answer = desk.cli("verify", "results", "--sample", 1, "--seed", 1, "--jobs", 1)
    assert answer.code == 1
    assert (
        "episode 7, seed 0): stored as safe" in answer.out
        and "episode 9, seed 0): the row is missing" in answer.out
    )


@pytest.mark.slow
def test_another_processors_rounding_passes_where_it_moves_the_scores(desk):
    # An observation that is off in its last bits stands in for the other processor.
    desk.write(
        "rounded.py",
        """
        import os
        import controllers

        built = []

        class Rounded(controllers.Wrapper):
            def __init__(self, scenario):
                built[:] = built or [controllers.make("ssdre", scenario)]
                super().__init__(built[0], scenario)
                self.factor = 1 + 4e-16 * ("OTHER_PROCESSOR" in os.environ)
            def act(self, obs):
                return self.controller.act(obs * self.factor)
        """,
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OTHER_PROCESSOR", "1")
        benchmark.run("mechanical-conflict", "rounded.py:Rounded", "slow", episodes=2, out="results", jobs=1)
    answer = desk.cli("verify", "results", "--jobs", 1)
    assert answer.code == 0 and "sensitive:" in answer.out, answer.out
    assert "NOT fully verified" in answer.out and "is verified" not in answer.out

    # Where the other integrals reproduce exactly, even such an episode has no excuse.
    benchmark.run("mechanical-conflict", "ssdre", "slow", episodes=1, out="same", jobs=1)
    alter(desk, lambda rows: rows.episode == 0, "same", J_e=lambda rows: 0.95 * rows.J_e)
    assert desk.cli("verify", "same", "--jobs", 1).code == 1


@pytest.mark.slow
def test_an_entry_carries_its_own_files(desk):
    desk.run("mine.py:Constant", out="entries/mine")
    for name in ("mine.py", "line.py"):
        shutil.move(name, "entries/mine")
    assert desk.cli("verify", "entries", "--jobs", 1).code == 0
    shutil.move("entries/mine/line.py", "moved.py")
    answer = desk.cli("verify", "entries", "--jobs", 1)
    assert answer.code == 1 and "cannot run the scenario line" in answer.out
    assert desk.cli("verify", "entries", "-s", "moved.py:line", "--jobs", 1).code == 0
    shutil.move("entries/mine/mine.py", "gone.py")
    answer = desk.cli("verify", "entries", "-s", "moved.py:line", "--jobs", 1)
    assert answer.code == 1 and "cannot run the controller" in answer.out


@pytest.mark.slow
def test_a_file_with_few_digits_is_bracketed_and_not_called_verified(desk):
    desk.run(UNSAFE, episodes=2)
    desk.rows().to_csv(desk.folder / "results/episodes.csv", index=False, float_format="%.1g")
    answer = desk.cli("verify", "results", "--jobs", 1, "--strict")
    assert answer.code == 1 and "too few digits:" in answer.out and "FAIL" not in answer.out
    assert "NOT fully verified: 0 of 2" in answer.out


ROW = {"status": "ok", "message": "", "J_e": 2.0, "J": 9.0, "effort": 0.0, "violations": 0}
ROW |= {"min_margin": math.inf, "settle_time": None, "solver_failures": 0}


@pytest.mark.parametrize(
    ("change", "passes"),
    [
        ({}, True),
        ({"J_e": 1.991}, True),
        ({"J_e": 1.989}, False),
        ({"J_e": 2.011}, False),
        ({"J": math.nan}, False),
        ({"violations": 1}, False),
        ({"settle_time": 0.5}, False),
        ({"min_margin": 1.0}, False),
        ({"status": "unsupported"}, False),
    ],
)
def test_the_stated_tolerance(change, passes):
    assert (difference(ROW | change, [ROW]) is None) == passes


def test_a_sensitive_row_is_held_to_its_spread_and_the_search_ends():
    runs = [ROW | {"J_e": J_e, "J": 4 * J_e} for J_e in (2.0, 1.9, 2.1)]
    assert difference(ROW | {"J_e": 1.71}, runs) is None
    far = ROW | {"J_e": 1.69}
    assert "J_e is stored as 1.69, but it is 2" in difference(far, runs)
    assert rounding_may_explain(far, runs * 3) and not rounding_may_explain(far, runs * 11)
    assert not rounding_may_explain(far, runs[:1] * 9)


LONG = ROW | {"J_e": math.pi, "J": 1000 * math.e, "effort": math.sqrt(2) / 100}


def saved(row, spelling):
    return row | {name: float(spelling % row[name]) for name in ("J_e", "J", "effort")}


@pytest.mark.parametrize("spelling", ["%r", "%.15g", "%.9g", "%.6g", "%.4g", "%.6f"])
def test_lost_digits_neither_fail_an_honest_row_nor_excuse_an_altered_one(spelling):
    assert difference(saved(LONG, spelling), [LONG]) is None
    altered = saved(LONG | {"J_e": 0.97 * math.pi}, spelling)
    assert "J_e is stored" in difference(altered, [LONG], Precision.of(pd.DataFrame([altered])))
    assert not rounding_may_explain(altered, [LONG])


def test_where_two_integrals_agree_to_the_last_digit_the_third_must_too():
    assert "J_e is stored" in difference(saved(LONG | {"J_e": 0.9999 * math.pi}, "%.9g"), [LONG])


def test_only_a_file_that_lost_its_digits_gets_an_allowance_for_them():
    coarse, one_round = saved(LONG, "%.2f"), LONG | {"effort": 0.01}
    assert difference(coarse, [LONG], Precision.of(pd.DataFrame([coarse]))) is None
    assert "effort is stored" in difference(coarse, [LONG])
    assert "effort is stored" in difference(one_round, [LONG], Precision.of(pd.DataFrame([one_round])))


@pytest.mark.slow
def test_one_controllers_rows_can_be_verified_alone(desk):
    desk.run("mine.py:Jittery", UNSAFE, episodes=2)
    alter(desk, lambda rows: rows.controller == UNSAFE, J_e=lambda rows: 0.9 * rows.J_e)
    answer = desk.cli("verify", "results", "-c", "mine.py:Jittery", "--jobs", 1)
    assert answer.code == 0 and "for mine.py:Jittery, is verified: 2 of 2" in answer.out
    assert desk.cli("verify", "results", "-c", UNSAFE, "--jobs", 1).code == 1
