import csv
import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from leaderboard import results, trajectories

SAMPLE = Path(__file__).parent / "samples" / "format-1"


def test_the_stored_sample_of_format_1_still_reads():
    frame = results.read_episodes(SAMPLE).set_index(["controller", "suite", "episode"], drop=False)
    assert frame.status.value_counts().to_dict() == {"ok": 9, "error": 3}
    assert frame.J_e["ssdre", "paper", 0] == 0.9226063017543552
    assert frame.shield_interventions["sdre+shield", "paper", 0] == 101
    assert "is 1,5; too large at 20 °C" in frame.message["mine.py:Broken", "slow", 1]
    assert results.read_run(SAMPLE)["machines"][frame.machine.iloc[0]]["cores"] == 2

    row = frame.loc["ssdre[barriers=each,q_z=0]", "slow", 0]
    run = trajectories.load(SAMPLE / trajectories.file_name(row))
    assert (run.dt, run.states.shape, run.inputs.shape) == (0.05, (201, 6), (200, 2))
    assert np.trapezoid(run.error, run.time) == pytest.approx(row.J_e, rel=0.01)
    assert run.margin.min() == pytest.approx(row.min_margin, rel=0.01)
    assert run.scene.kind == "cable-robot"


def test_writing_the_sample_again_gives_the_same_text(tmp_path):
    results.write_episodes(results.read_episodes(SAMPLE), tmp_path)
    assert (tmp_path / "episodes.csv").read_text("utf-8") == (SAMPLE / "episodes.csv").read_text("utf-8")


awkward_text = st.text(st.sampled_from("=+-@'\",;|\t\r\n \0aé控") | st.characters(codec="utf-8"), max_size=12)


awkward_cells = st.fixed_dictionaries(
    {
        "controller": awkward_text.map(lambda name: name + "x"),
        "message": awkward_text,
        "J_e": st.floats(min_value=0, allow_infinity=False),
        "min_margin": st.floats(),
        "seed": st.integers(0, 2**63 - 1),
    }
)


@pytest.mark.slow
@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(awkward_cells, min_size=8, max_size=8))
def test_rows_come_back_exactly_and_hold_no_formula(tmp_path_factory, row, drawn):
    file = tmp_path_factory.getbasetemp() / "round-trip.csv"
    rows = [row(episode=number, **cells) for number, cells in enumerate(drawn)]
    frame = results.as_frame([*rows, row(status="error")])
    results.write_episodes(frame, file)
    back = results.read_episodes(file)
    pd.testing.assert_frame_equal(back, frame, check_exact=True)
    for name in ("J_e", "seed", "message"):
        assert back[name].tolist()[:-1] == [cells[name] for cells in drawn]
    with file.open(encoding="utf-8", newline="") as text:
        for stored in csv.DictReader(text):
            for cell in re.split("[;\t]", stored["controller"] + ";" + stored["message"]):
                assert not cell.lstrip().startswith(("=", "+", "-", "@"))


def _cells():
    with (SAMPLE / "episodes.csv").open(encoding="utf-8", newline="") as text:
        return list(csv.reader(text))


def _save(file, cells, encoding="utf-8", before="", **dialect):
    with file.open("w", encoding=encoding, newline="") as text:
        text.write(before)
        csv.writer(text, **dialect).writerows(cells)
    return file


def _each_number(cells, spell):
    return [
        [spell(cell) if re.fullmatch(r"-?\d+\.\d+(e-\d+)?", cell) else cell for cell in line]
        for line in cells
    ]


def _grouped(cell):
    whole, _, rest = cell.partition(".")
    return f"{int(whole):,}".replace(",", ".") + "," + rest if len(whole) > 3 else cell.replace(".", ",")


SAME = {
    "bom": lambda file, cells: _save(file, cells, "utf-8-sig"),
    "utf-16 with tabs": lambda file, cells: _save(file, cells, "utf-16", delimiter="\t"),
    "utf-16 without a mark": lambda file, cells: _save(file, cells, "utf-16-be"),
    "utf-32": lambda file, cells: _save(file, cells, "utf-32"),
    "old mac line ends": lambda file, cells: _save(file, cells, lineterminator="\r"),
    "decimal commas": lambda file, cells: _save(file, _each_number(cells, _grouped), delimiter=";"),
    "quoted decimal commas": lambda file, cells: _save(file, _each_number(cells, _grouped)),
    "points left in exponents": lambda file, cells: _save(
        file, _each_number(cells, lambda c: c if "e" in c else _grouped(c)), delimiter=";"
    ),
    "minus signs": lambda file, cells: _save(file, _each_number(cells, lambda cell: cell.replace("-", "−"))),
    "reordered and extra": lambda file, cells: _save(file, [["note", *line[::-1], ""] for line in cells]),
    "upper case": lambda file, cells: _save(
        file,
        [
            [c.upper() for c in cells[0]],
            *([c.upper() if i in (0, 2, 5) else c for i, c in enumerate(line)] for line in cells[1:]),
        ],
    ),
    "title and empty rows": lambda file, cells: _save(
        file,
        [cells[0], [], *cells[1:5], [""] * 26, *cells[5:], []],
        before='sep=,\nMy "results, by scenario\n\n',
    ),
    "joined": lambda file, cells: _save(file, [*cells[:5], cells[0], *cells[5:]]),
    "counts as floats": lambda file, cells: _save(
        file, [[c + ".0" if c.isdigit() else c for c in line] for line in cells]
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_a_spreadsheets_copy_gives_the_same_rows(tmp_path, name):
    frame = results.read_episodes(SAME[name](tmp_path / "copy.csv", _cells()))
    pd.testing.assert_frame_equal(
        frame[list(results.COLUMNS)], results.read_episodes(SAMPLE), check_exact=True
    )


def test_a_legacy_code_page_may_garble_a_message_but_never_a_name(tmp_path):
    cells = _cells()
    with pytest.warns(UserWarning, match="Windows-1252"):
        frame = results.read_episodes(_save(tmp_path / "a.csv", cells, "cp1252"))
    pd.testing.assert_frame_equal(frame, results.read_episodes(SAMPLE))
    cells[4][1] = "régulateur"
    with pytest.raises(ValueError, match=r"a\.csv, line 5: .*code page.*UTF-8"):
        results.read_episodes(_save(tmp_path / "a.csv", cells, "cp1252"))


@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        ("J", "1,475", "ambiguous"),
        ("J_e", "0,92", "ambiguous"),
        ("J_e", "9.226.063.017", "ambiguous"),
        ("J_e", "01.Feb", "must be a number"),
        ("J_e", "1_0", "must be a number"),
        ("J_e", "", "J_e is not a finite number"),
        ("J_e", "-1.5", "negative"),
        ("violations", "", "violations is empty"),
        ("violations", "0.5", "whole number"),
        ("episode", "", "episode is empty"),
        ("episode", "inf", "whole number"),
        ("seed", "1.23457E+18", "cut off"),
        ("status", "okay", "Did you mean 'ok'"),
        ("suite", "nosie", "Did you mean 'noise'"),
        ("suite", "noise+delay[period=4]", "Did you mean 'periods'"),
        ("suite", "all", "group of suites"),
        ("controller", "sdre+shield", "duplicate of line 6"),
    ],
)
def test_a_doubtful_cell_is_refused_with_its_line(tmp_path, column, cell, cause):
    cells = _cells()
    cells[7][cells[0].index(column)] = cell
    with pytest.raises(ValueError, match=rf"copy\.csv, line 9: .*{cause}"):
        results.read_episodes(_save(tmp_path / "copy.csv", cells, before="A title\n"))


def test_a_point_among_decimal_commas_is_not_read_as_thousands(tmp_path):
    cells = _each_number(_cells(), lambda cell: cell.replace(".", ","))
    cells[7][6] = "1.349"
    with pytest.raises(ValueError, match=r"line 8: J_e is '1\.349', which is ambiguous"):
        results.read_episodes(_save(tmp_path / "copy.csv", cells, delimiter=";"))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: b"", "line 1: found no header"),
        (lambda data: b"PK\3\4" + data, "workbook"),
        (lambda data: data.replace(b"J_e,", b"Jerk,", 1), "line 1: the header has no column J_e"),
        (lambda data: data.replace(b"fingerprint", b"J_E", 1), "J_e twice"),
        (lambda data: data[:-150], r"line 13: \d+ cells"),
        (lambda data: data + b'"open', "line 14: .*quotation mark"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage, cause):
    (tmp_path / "episodes.csv").write_bytes(damage((SAMPLE / "episodes.csv").read_bytes()))
    with pytest.raises(ValueError, match=cause):
        results.read_episodes(tmp_path)


def test_a_users_own_column_is_kept(tmp_path, row):
    results.write_episodes(results.as_frame([row(note="=check, later")]), tmp_path)
    assert results.read_episodes(tmp_path).note[0] == "=check, later"


@pytest.mark.parametrize(
    ("text", "cause"),
    [('{"format": 2}', "format 2.*Upgrade"), ("[]", "JSON object"), ('{\n"format"', "line 2")],
)
def test_a_later_or_broken_run_file_is_refused(tmp_path, row, folder, text, cause):
    (folder(tmp_path, [row()]) / "run.json").write_text(text)
    with pytest.raises(ValueError, match=cause):
        results.read_episodes(tmp_path)


def test_the_run_file_gets_its_version(tmp_path):
    results.write_run({"packages": {"numpy": "2"}}, tmp_path)
    assert json.loads((tmp_path / "run.json").read_text()) == {"format": 1, "packages": {"numpy": "2"}}


def test_a_full_disk_leaves_the_earlier_file(tmp_path, row, folder, monkeypatch):
    folder(tmp_path, [row(J_e=2.0)])

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"episodes\.csv: No space"):
        folder(tmp_path, [row(J_e=3.0)])
    assert results.read_episodes(tmp_path).J_e.tolist() == [2.0]
    assert os.listdir(tmp_path) == ["episodes.csv"]
