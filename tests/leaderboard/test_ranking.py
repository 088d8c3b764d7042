import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from leaderboard import best_known
from leaderboard.best_known import Known
from leaderboard.results import as_frame
from leaderboard.statistics.ranking import rankings

BEST = {
    ("mechanical", "safetrack/mechanical-v0"): Known((0.8,)),
    ("mechanical-ring", "safetrack/mechanicalring-v0"): Known((0.5, 0.25)),
}


def table(rows):
    (only,) = rankings(as_frame(rows), BEST)
    return only.rows


def test_safe_ranks_before_unsafe_before_failed_and_ties_share_a_rank(row):
    rows = table(
        [
            row(controller="broken", status="error"),
            row(controller="fell", status="diverged", violations=0),
            row(controller="reckless", J_e=0.1, violations=1),
            row(controller="slow", J_e=9.0),
            row(controller="good", J_e=2.0),
            row(controller="as good", J_e=2.0),
        ]
    )
    assert [(item.rank, item.controller, item.safe) for item in rows] == [
        (1, "as good", 1),
        (1, "good", 1),
        (3, "slow", 1),
        (4, "reckless", 0),
        (5, "broken", 0),
        (5, "fell", 0),
    ]


def test_the_multiple_pairs_each_start_with_its_own_best(row):
    starts = [row(scenario="mechanical-ring", episode=1, J_e=1.0), row(scenario="mechanical-ring", J_e=1.0)]
    assert table(starts)[0].multiple == pytest.approx((2 + 4) / 2)
    assert table(starts)[0].score == pytest.approx((0.5 + 0.25) / 2)


@pytest.mark.parametrize(
    "change", [{"suite": "noise"}, {"env_id": "SafeTrack/Mechanical-v1"}, {"scenario": "own"}]
)
def test_there_is_no_multiple_without_a_matching_reference(row, change):
    assert math.isnan(table([row(**change)])[0].multiple)


def test_a_folder_adds_references_for_its_own_scenarios_only(tmp_path):
    shipped = best_known.load()
    entries = {name: {"env_id": env_id, "J_e": [99.0]} for name, env_id in shipped}
    entries["own"] = {"env_id": "SafeTrackUser/Own-v0", "J_e": [0.5]}
    (tmp_path / "best_known.json").write_text(json.dumps({"format": 1, "scenarios": entries}))
    assert best_known.load([tmp_path]) == shipped | {("own", "safetrackuser/own-v0"): Known((0.5,))}


@pytest.mark.parametrize("kept", [[0, 1, 2], [0, 1, 3, 4], [1, 2, 3, 4]])
def test_leaving_out_episodes_does_not_beat_running_them(row, kept):
    honest = [row(controller="honest", suite="noise", episode=i, violations=int(i == 3)) for i in range(5)]
    picky = [row(controller="picky", suite="noise", episode=i, J_e=1.3) for i in kept]
    first, second = table(honest + picky)
    assert (first.controller, second.rank, second.not_run) == ("honest", 2, 5 - len(kept))


def test_a_missing_published_start_is_noticed_with_no_other_entry(row):
    assert table([row(scenario="mechanical-ring")])[0].not_run == 1


def test_a_huge_episode_number_costs_nothing(row):
    assert table([row(suite="noise", episode=2**62)])[0].not_run == 2**62


def test_counts_are_totals_and_the_shields_work_is_a_mean(row):
    shielded = {"suite": "slow", "solver_failures": 2, "shield_failures": 1, "deadline_misses": 3}
    (summary,) = table(
        [row(episode=i, shield_interventions=10 * i, shield_effort=0.5 * i, **shielded) for i in (0, 1)]
    )
    assert (summary.solver_failures, summary.shield_failures, summary.deadline_misses) == (4, 2, 6)
    assert (summary.shield_interventions, summary.shield_effort) == (5, 0.25)


outcomes = st.fixed_dictionaries(
    {
        "scenario": st.sampled_from(["mechanical", "mechanical-ring"]),
        "suite": st.sampled_from(["starts", "noise"]),
        "episode": st.integers(0, 7) | st.integers(18, 24),
        "J_e": st.floats(0.1, 10),
        "violations": st.integers(0, 1),
    }
)
entries = st.lists(
    outcomes, min_size=2, max_size=16, unique_by=lambda o: (o["scenario"], o["suite"], o["episode"])
)
quick = settings(max_examples=30, deadline=None, derandomize=True)


@pytest.mark.slow
@quick
@given(mine=entries, status=st.sampled_from(["diverged", "error", "timeout", "crashed", "unsupported"]))
def test_failing_an_episode_never_helps(row, mine, status):
    rows = [row(**outcome) for outcome in mine]
    failing = [{**item, "controller": "failing"} for item in rows]
    failing[0] |= {"status": status, "J_e": None, "violations": 0}
    for ranking in rankings(as_frame(rows + failing), BEST):
        by_name = {item.controller: item for item in ranking.rows}
        assert by_name["failing"].score <= by_name["ssdre"].score
        for name in ("rank", "J_e", "J", "effort"):
            assert getattr(by_name["failing"], name) >= getattr(by_name["ssdre"], name)
