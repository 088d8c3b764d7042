"""On the line, a constant u gives x = x0 + u t for 0.2 s, so every metric here has a closed form."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import benchmark
from benchmark._running.planning.metrics import named_metrics
from benchmark._running.workers.metrics import read
from leaderboard import results
from leaderboard.format import columns

MEASURES = """
import os
import numpy as np

def energy(frame):
    return np.trapezoid(frame.u0**2, frame.time)

def end(frame):
    frame["u0"] = 0.0
    return frame.x0.iloc[-1]

def picky(frame):
    return 1 / int(frame.x0[0] < 0.98)

def fatal(frame):
    return 7 if frame.x0[0] < 0.98 else os._exit(3)
"""


def flags(*names):
    return [word for name in names for word in ("--metric", f"measures.py:{name}")]


@pytest.mark.slow
def test_metrics_become_columns_and_a_failure_costs_one_cell(desk):
    desk.write("measures.py", MEASURES)
    controllers = ["mine.py:Constant[u=-2]", "mine.py:Constant[u=40]", "mine.py:Faulty[how=vanish]"]
    answer = desk.run(*controllers, episodes=2, more=flags("end", "energy", "picky", "fatal"))
    rows = desk.rows().set_index("controller")
    steady, diverged, faulty = (rows.loc[name] for name in controllers)
    starts = [json.loads(cell)[0] for cell in steady.x0]
    assert starts[0] == 1 and 0.8 <= starts[1] <= 0.95
    assert list(faulty.x0) == list(steady.x0) and list(faulty.status) == ["crashed", "ok"]
    assert list(steady.end) == pytest.approx(np.subtract(starts, 0.4))
    assert list(steady.energy) == pytest.approx([0.8, 0.8])
    assert list(steady.status) == ["ok", "ok"] and steady.J_e.notna().all()
    assert steady[["picky", "fatal"]].fillna(-1).to_numpy().tolist() == [[-1, -1], [1, 7]]
    assert "the metric picky failed" in steady.warnings.iloc[0] and not steady.message.iloc[1]
    assert "ZeroDivisionError" in steady.message.iloc[0] and "exited with code 3" in steady.message.iloc[0]
    assert "the metric picky failed in 1 of 6" in answer.err and "measures.py, line 13" in answer.err
    assert set(diverged.status) == {"diverged"} and diverged.energy.isna().all()
    assert "--metric measures.py:energy" in results.read_run("results")["commands"][0]


@pytest.mark.slow
def test_a_resume_notices_a_new_or_edited_metric_and_keeps_the_others(desk, line):
    def run(metrics, controller="mine.py:Constant[log=calls.log]"):
        return benchmark.run(line, controller, metrics=metrics, out="results", jobs=1).iloc[0]

    def level(factor):
        return {"level": lambda frame: factor * frame.x0.min()}

    run(None)
    assert run(level(1)).level == pytest.approx(0.8) and len(desk.log()) == 2
    assert run(level(1)).level == pytest.approx(0.8) and len(desk.log()) == 2
    row = run({"samples": len})
    assert (row.samples, row.level) == (21, pytest.approx(0.8)) and len(desk.log()) == 3
    with pytest.warns(UserWarning, match="level is from before"):
        run(level(2), "mine.py:Constant")
    assert run(level(2)).level == pytest.approx(1.6)


@pytest.mark.slow
def test_a_log_gives_the_metric_of_the_episode_that_it_recorded(desk, line):
    desk.write("measures.py", MEASURES)
    frame = benchmark.play(line, "mine.py:Constant[u=-2]").frame
    metrics = ["measures.py:end", "measures.py:energy", "measures.py:picky", {"samples": len}]
    with pytest.warns(UserWarning, match="picky failed in 1 of 1.*ZeroDivisionError"):
        (row,) = benchmark.score(frame, line, metrics=metrics, progress=False).itertuples()
    assert (row.end, row.energy, row.samples) == (pytest.approx(0.6), pytest.approx(0.8), len(frame))
    assert (row.status, np.isnan(row.picky), columns.start_of(row.x0)) == ("ok", True, (1.0,))


@pytest.mark.parametrize("answer", [None, "3", [1, 2], np.inf, 1j, {}, [[1], [2, 3]]])
def test_only_one_finite_number_is_a_reading(answer):
    reading = read(lambda frame: answer, pd.DataFrame())
    assert reading.failure and np.isnan(reading.value)


def test_any_kind_of_number_is_one_and_nan_means_none():
    for answer in (True, 1, np.float32(1), np.ones(1), pd.Series([1.0])):
        assert read(lambda frame, answer=answer: answer, None) == (1.0, "")
    assert not read(lambda frame: np.nan, None).failure
    assert "has time, x0" in read(lambda frame: frame.x1, pd.DataFrame(columns=["time", "x0"])).failure


@pytest.mark.parametrize(
    ("metrics", "cause"),
    [
        ("mine.py:effort", "column effort"),
        ({"j_E": len}, "column J_e"),
        ({"a,b": len}, "name"),
        (lambda frame: 0, "needs a name"),
        (["a.py:peak", "b.py:Peak"], "both called"),
        ([3], "function"),
    ],
)
def test_a_metric_that_cannot_be_a_column_is_refused(metrics, cause):
    with pytest.raises(ValueError, match=cause):
        named_metrics(metrics)


def test_a_metric_stays_a_number_through_a_spreadsheet_and_a_note_stays_text(tmp_path):
    shared = {
        "scenario": "s",
        "controller": "c",
        "suite": "paper",
        "seed": 0,
        "status": "ok",
        "violations": 0,
    }
    own = {"peak": -2.5, "metric_versions": "peak=mv1; other=failed", "note": "007"}
    rows = [shared | {"episode": 0, "J_e": 1.5} | own, shared | {"episode": 1, "J_e": 0.25}]
    results.write_episodes(results.as_frame(rows), tmp_path)
    table = pd.read_csv(tmp_path / "episodes.csv", dtype={"note": str}).rename(columns=str.upper)
    table.to_csv(tmp_path / "episodes.csv", sep=";", decimal=",", index=False)
    with warnings.catch_warnings(action="error"):
        back = results.read_episodes(tmp_path)
    assert columns.own_metrics(back) == {"peak": {"mv1"}, "other": set()}
    assert (back.peak.fillna(0).tolist(), back.NOTE[0]) == ([-2.5, 0], "007")
