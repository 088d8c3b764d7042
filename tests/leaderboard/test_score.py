import json

import numpy as np
import pytest

import benchmark
import leaderboard
from benchmark.cli import main
from leaderboard import best_known, results

pytestmark = pytest.mark.filterwarnings("ignore:A smaller run", "ignore:Some starts have no stored")
STORED = best_known.load()["mechanical", "safetrack/mechanical-v0"]


@pytest.fixture
def entry(row):
    """Rows whose J_e is `times` the stored value of each start."""

    def make(controller, times=2.0, episodes=range(20), unsafe=(), **more):
        return [
            row(
                controller=controller,
                episode=i,
                J_e=times * STORED.at(0, i % 20),
                violations=int(i in unsafe),
            )
            | {"suite": "noise"}
            | more
            for i in episodes
        ]

    return make


def scores(rows, **options):
    table = leaderboard.overall(rows, **options)
    return pytest.approx(dict(zip(table.controller, table.score, strict=True)))


def test_a_table_earns_nothing_unless_its_first_twenty_are_all_there_and_safe(entry):
    rows = entry("half") + entry("capped", 0.5) + entry("slips", 1, unsafe={19})
    rows += entry("stops", 1, range(19)) + entry("skips", 1, range(1, 21)) + entry("elsewhere", 1, seed=3)
    rows += entry("goes on", 4, range(30), unsafe={20})
    nothing = dict.fromkeys(["slips", "stops", "skips", "elsewhere"], 0)
    assert scores(rows) == {"capped": 100, "half": 50, "goes on": 25} | nothing
    assert leaderboard.overall(rows).set_index("controller").safe["goes on"] == 29 / 30


def test_a_skipped_table_counts_and_a_new_entry_moves_nobody(entry):
    rows = entry("both") + entry("both", 4, suite="gusts") + entry("one", 1)
    assert scores(rows) == {"one": 50, "both": 37.5}
    assert scores(rows + entry("new", 0.1) + entry("new", 0.1, seed=1)) == {
        "one": 50,
        "both": 37.5,
        "new": 50,
    }


def test_real_time_and_logs_stay_out_of_the_overall_score(entry, tmp_path, folder):
    rows = entry("a") + entry("a", 4, suite="realtime[slowdown=30]") + entry("rig", suite="log")
    assert scores(rows) == {"a": 50} and scores(rows, realtime=True) == {"a": 25}
    folder(tmp_path, rows + entry("a", 1, suite="gusts"))
    assert main(["leaderboard", str(tmp_path), "--score-suite", "all"]) == 0
    for name, score in (("overall", "| 50.0 |"), ("realtime", "| 25.0 |")):
        assert score in (tmp_path / f"tables/{name}.md").read_text("utf-8")


def test_a_smaller_run_is_scored_on_what_it_asked_for_and_says_so(entry, tmp_path, folder):
    folder(tmp_path, entry("a", episodes=range(5)))
    with pytest.warns(UserWarning, match="scored on 5 episodes, not the usual 20"):
        assert scores(tmp_path) == {"a": 50}
    results.write_run({"asked": {"mechanical": {"noise": 6}}}, tmp_path)
    assert scores(tmp_path) == {"a": 0}


@pytest.mark.parametrize(
    ("change", "stored"),
    [
        ({"seed": 1}, 1),
        ({"env_id": "SafeTrack/Mechanical-v1"}, 0),
        ({"scenario": "own", "env_id": "Own-v0"}, 0),
    ],
)
def test_a_stored_value_serves_only_its_own_start_and_elsewhere_the_least_here_does(entry, change, stored):
    """Under another seed, only the published start is the same."""
    rows = (
        entry("a", 2, **change) + entry("b", 4, **change) + entry("reckless", 0.1, unsafe=range(20), **change)
    )
    a = 100 * (20 - stored / 2) / 20
    with pytest.warns(UserWarning, match="relative to these entries"):
        assert scores(rows) == {"a": a, "b": a / 2, "reckless": 0}


def test_storing_the_best_fixes_the_scores_and_takes_safe_runs_on_the_exact_model_only(
    entry, tmp_path, folder
):
    own = {"scenario": "own", "env_id": "Own-v0", "definition": "df1a", "seed": 4}
    rows = entry("a", 2, suite="starts", **own) + entry("b", 1, suite="starts", unsafe=range(20), **own)
    folder(tmp_path, rows + entry("a", 1, **own))
    assert main(["leaderboard", str(tmp_path), "--store-best", str(tmp_path)]) == 0
    best_known.Entry(tmp_path, "own", "Own-v0", "1abc", 1).keep(0, best_known.Best(0.1, np.zeros((1, 1))))
    known = best_known.read(tmp_path)["own", "own-v0"]
    assert [known.at(4, 0), known.at(9, 0), known.at(4, 7)] == [0.1, 0.1, 2 * STORED.at(0, 7)]
    assert np.isnan(known.at(0, 7))
    with pytest.raises(ValueError, match="another version of own"):
        best_known.lower(tmp_path, "own", "Own-v0", "2b", {(4, 7): 0.01})
    assert json.loads((tmp_path / "best_known.json").read_text())["format"] == 1


@pytest.mark.slow
def test_standing_still_behind_the_shield_is_safe_and_ranks_below_tracking(repo):
    idle = benchmark.run("mechanical-conflict", "idle+shield", "paper", jobs=1, progress=False)
    published = results.read_episodes(repo / "leaderboard/published")
    rivals = published.query("scenario == 'mechanical-conflict' and suite == 'paper'")
    rows = [
        *idle.assign(definition="").to_dict("records"),
        *rivals.query("controller in ('nmpc', 'cbf-qp', 'ssdre')").to_dict("records"),
    ]
    last = leaderboard.overall(rows).iloc[-1]
    assert (last.controller, last.safe) == ("idle+shield", 1)
