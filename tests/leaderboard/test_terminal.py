import io

import pytest
from rich.console import Console

from leaderboard.results import as_frame
from leaderboard.statistics import words
from leaderboard.tables.reports import print_ranking
from leaderboard.tables.table import Table
from leaderboard.tables.terminal import print_table


def printed(rows, encoding="utf-8", folders=()):
    file = io.TextIOWrapper(io.BytesIO(), encoding)
    print_ranking(as_frame(rows), folders, Console(file=file, width=80, force_terminal=False))
    file.seek(0)
    return file.read()


def test_the_table_ranks_safe_first_and_shows_every_failure(row):
    text = printed(
        [
            row(controller="sdre", J_e=0.9621, violations=42),
            row(J_e=1.3493, solver_failures=7),
            row(controller="mine", status="timeout", message="over 5 s"),
            row(
                controller="a+shield", J_e=2.0, shield_interventions=12, shield_effort=0.5, shield_failures=3
            ),
        ]
    )
    lines = [line.split() for line in text.splitlines() if line[:1].isdigit()]
    assert [line[1:4] for line in lines] == [
        ["ssdre", "safe", "1.349"],
        ["a+shield", "safe", "2.000"],
        ["sdre", "UNSAFE", "0.9621"],
        ["mine", "timeout", "–"],
    ]
    assert lines[0][-1] == "7"
    assert {"42", "1476", "ms"} <= set(lines[2])
    assert "mine: 1 timeout: over 5 s" in text
    assert "changed 12 steps an episode, effort 0.500; no safe input on 3" in text


@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
def test_the_widest_table_fits_80_columns_with_no_number_cut(row, hostile_names, encoding):
    names = [*hostile_names, "[bold]ssdre[barriers=each,q_z=(100,10)]+shield"]
    wide = {"suite": "noise", "J": 1.2e12, "solver_failures": 12345, "step_us_p50": 123456.0}
    rows = [
        row(controller=name, episode=i, J_e=0.01234, violations=999 * (i == 0), **wide)
        for name in names
        for i in range(100)
    ]
    text = printed(rows, encoding)
    assert max(map(len, text.splitlines())) <= 80
    assert text.count("99/100") == text.count(" 0.01234 ") == text.count(" 1234500\n") == len(names)
    assert all(piece in text for piece in ("[bold]ssdre", "barriers=", "+shield"))
    assert "\x1b" not in text


@pytest.mark.slow
def test_a_folders_best_known_gives_the_multiple(tmp_path, row):
    entry = '{"own": {"env_id": "SafeTrackUser/Own-v0", "J_e": [0.5]}}'
    (tmp_path / "best_known.json").write_text(f'{{"format": 1, "scenarios": {entry}}}')
    assert " 2.50 " in printed([row(scenario="own")], folders=[tmp_path])
    assert "best" not in printed([row(scenario="own")])


def test_rounding_never_hides_an_unsafe_episode_or_a_small_number():
    assert [words.percent(safe, 2500) for safe in (0, 1, 2499, 2500)] == ["0%", "1%", "99%", "100%"]
    assert [words.number(value, 2) for value in (-3e-9, 0.000999, 9.96, 22670)] == [
        "-3.0e-9",
        "0.0010",
        "10",
        "22670",
    ]


def test_the_best_known_of_an_edited_scenario_gives_no_multiple(tmp_path, row):
    entry = '{"own": {"env_id": "SafeTrackUser/Own-v0", "definition": "1abc", "J_e": [0.5]}}'
    (tmp_path / "best_known.json").write_text(f'{{"format": 1, "scenarios": {entry}}}')
    assert " 2.50 " in printed([row(scenario="own", definition="df1")], folders=[tmp_path])
    with pytest.warns(UserWarning, match="another version of own"):
        assert "best" not in printed([row(scenario="own", definition="df2")], folders=[tmp_path])


def test_a_wide_table_goes_on_below_under_the_same_names():
    numbers = [f"{n}.123456789" for n in range(10, 22)]
    file = io.StringIO()
    print_table(
        Table.of(["name", *"abcdefghijkl"], [["[red]x[/red]", *numbers]]), Console(file=file, width=80)
    )
    rows = [line.split() for line in file.getvalue().splitlines() if "123" in line]
    assert [row[0] for row in rows] == ["[red]x[/red]"] * 3
    assert [number for row in rows for number in row[1:]] == numbers
