"""Reading and writing a results folder's episodes.csv and run.json. docs/results.md is the format."""

from __future__ import annotations

import dataclasses
import json
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from envs.scenarios import BUILT_IN_NAMES
from envs.sheets import numbers
from envs.sheets.reader import Sheet, plain, read_sheet, text_cell, unguard
from envs.utils import checks
from leaderboard.format import lateness
from leaderboard.format.columns import (
    ADDED,
    COLUMNS,
    FORMAT_VERSION,
    KEY,
    LATENESS,
    MAX_TEXT,
    METRICS,
    OPTIONAL,
    STATUSES,
    TYPES,
    own_metrics,
    spelled_suite,
    suite_summary,
)
from leaderboard.format.files import PathLike, write_atomically
from leaderboard.format.style import BUILT_IN_CONTROLLERS

__all__ = [
    "COLUMNS",
    "FORMAT_VERSION",
    "KEY",
    "STATUSES",
    "as_frame",
    "read_episodes",
    "read_run",
    "write_episodes",
    "write_run",
]

EPISODES_FILE = "episodes.csv"
COMPRESSED_FILE = "episodes.csv.gz"
RUN_FILE = "run.json"

_NAMES = ("scenario", "controller", "suite", "env_id")


def as_frame(rows: Iterable[Mapping[str, Any]] | pd.DataFrame) -> pd.DataFrame:
    """Rows as a table with every column in its type. Missing text is "", a missing number NaN or NA."""
    given = rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(list(rows), dtype=object)
    given = given.reset_index(drop=True)
    columns, types = {}, TYPES | dict.fromkeys(own_metrics(given), float)
    for name in (*types, *(name for name in given.columns if name not in types)):
        values = given[name] if name in given else pd.Series(None, given.index, dtype=object)
        kind = types.get(name, str)
        if kind is str:
            text = values if isinstance(values.dtype, pd.StringDtype) else values.astype(object)
            text = text.where(values.notna(), "").astype(str)
            columns[name] = _each(text, str.strip) if name in _NAMES else text
        elif kind is int:
            columns[name] = values.astype("int64" if name in KEY else "Int64")
        else:
            columns[name] = _floats(name, values)
    return pd.DataFrame(columns | {"suite": _each(columns["suite"], spelled_suite)})


def _floats(name: str, values: pd.Series) -> pd.Series:
    try:
        return values.where(values.notna(), np.nan).astype("float64")
    except ValueError as error:
        raise ValueError(f"the column {name} must hold numbers: {error}") from None


def _each(text: pd.Series, change: Callable[[str], str]) -> pd.Series:
    """`change` on every cell. Names repeat, so each is changed once."""
    changed = {name: change(name) for name in text.unique()}
    return text if all(old == new for old, new in changed.items()) else text.map(changed)


def episodes_text(frame: pd.DataFrame) -> str:
    frame = as_frame(frame)
    for names in reversed(ADDED):
        added = frame[list(names)]
        if frame.empty or not (added.isna() | (added == "")).all(axis=None):
            break
        frame = frame.drop(columns=list(names))  # an older file is written back as it was
    return csv_text(frame)


def csv_text(frame: pd.DataFrame) -> str:
    columns = []
    for name in frame.columns:
        values = frame[name].tolist()
        if pd.api.types.is_numeric_dtype(frame[name]):
            # repr is the shortest spelling that reads back as the same float.
            columns.append(["" if value is pd.NA or value != value else repr(value) for value in values])
        else:
            cells = {text: text_cell(text[:MAX_TEXT]) for text in set(values)}
            columns.append([cells[text] for text in values])
    header = [text_cell(str(name)) for name in frame.columns]
    return "".join(",".join(cells) + "\n" for cells in (header, *zip(*columns, strict=True)))


def write_episodes(frame: pd.DataFrame, path: PathLike) -> None:
    """Write the rows, in their order, to a CSV file or to a folder's episodes.csv, all or nothing."""
    write_atomically(_file(path, EPISODES_FILE), episodes_text(frame))


def read_episodes(path: PathLike) -> pd.DataFrame:
    """The rows of a CSV file or of a folder's episodes.csv. A ValueError names the file, line and cause."""
    frame, lines = read_numbered(path)
    repeated = frame.duplicated(list(KEY))
    if repeated.any():
        second = int(repeated.argmax())
        first = int((frame[list(KEY)] == frame.loc[second, list(KEY)]).all(axis=1).argmax())
        raise ValueError(
            f"{episodes_files(path)[0]}, line {lines[second]}: a duplicate of line {lines[first]}, "
            f"{describe_key(frame.loc[second])}. Delete one of the two"
        )
    return frame


def describe_key(row: Any) -> str:
    return (
        f"{row['controller']} on {row['scenario']} "
        f"(suite {row['suite']}, episode {row['episode']}, seed {row['seed']})"
    )


def episodes_files(path: PathLike) -> list[Path]:
    """The file itself, or those of a folder's plain and compressed rows that exist."""
    files = dict.fromkeys(_file(path, name) for name in (EPISODES_FILE, COMPRESSED_FILE))
    return [file for file in files if file.is_file()]


def read_numbered(path: PathLike) -> tuple[pd.DataFrame, list[int]]:
    """The rows, duplicates included, and the line on which each starts."""
    file = next(iter(episodes_files(path)), _file(path, EPISODES_FILE))
    if not file.is_file():
        raise FileNotFoundError(f"{file} does not exist. Give a folder that `run` or `all` has written")
    if file.name in (EPISODES_FILE, COMPRESSED_FILE):
        read_run(file.parent)  # which refuses a later format
    required = [name for name in COLUMNS if name not in OPTIONAL]
    sheet = read_sheet(file, COLUMNS, required, last=(LATENESS, METRICS))
    sheet, metrics = _with_metrics(sheet)
    types = TYPES | dict.fromkeys(metrics, float)
    mark = numbers.decimal_mark(sheet, [name for name, kind in types.items() if kind is float])
    columns: dict[str, Any] = {}
    for name, cells in sheet.columns.items():
        kind = types.get(name, str)
        if kind is float:
            columns[name] = numbers.floats(sheet, name, mark)
        elif kind is int:
            columns[name] = pd.array(numbers.integers(sheet, name, mark), dtype="Int64")
        else:
            trim = name in TYPES and name != "message"
            texts = {cell: unguard(cell.strip() if trim else cell) for cell in set(cells)}
            columns[name] = pd.Series([texts[cell] for cell in cells], dtype=str)
    frame = pd.DataFrame(columns)
    _restore_case(frame)
    _check_rows(frame, sheet)
    if sheet.legacy_encoding:
        _check_legacy_text(sheet)
    frame.loc[frame.status != "ok", "J_e"] = np.nan
    return as_frame(frame), sheet.lines


def _with_metrics(sheet: Sheet) -> tuple[Sheet, list[str]]:
    """The sheet with each own metric's column under the name that the rows give it, and those names."""
    names = list(own_metrics(pd.DataFrame({METRICS: sheet.columns.get(METRICS, ())})))
    spellings = {plain(name): name for name in names if name not in sheet.columns}
    columns = {spellings.pop(plain(heading), heading): cells for heading, cells in sheet.columns.items()}
    return dataclasses.replace(sheet, columns=columns), [name for name in names if name in columns]


def _restore_case(frame: pd.DataFrame) -> None:
    """Spell SafeTrack's own names as it does. Users' names are left as they are."""

    def restore(name: str, own: Iterable[str], where: Any = True) -> None:
        lower = _each(frame[name], str.lower)
        frame[name] = frame[name].mask(lower.isin(list(own)) & where, lower)

    restore("status", STATUSES)
    restore("controller", BUILT_IN_CONTROLLERS)
    restore("scenario", BUILT_IN_NAMES, frame.env_id.str.lower().str.startswith("safetrack/"))


def _check_rows(frame: pd.DataFrame, sheet: Sheet) -> None:
    def refuse(wrong: pd.Series, cause: str) -> None:
        if wrong.any():
            raise sheet.error(int(wrong.argmax()), cause)

    for name in KEY:
        refuse(frame[name] == "" if TYPES[name] is str else frame[name].isna(), f"{name} is empty")
    for status in frame.status[~frame.status.isin(STATUSES)][:1]:
        refuse(frame.status == status, checks.unknown("status", status, STATUSES))
    for suite in frame.suite.unique():
        try:
            suite_summary(spelled_suite(suite))
        except ValueError as error:
            refuse(frame.suite == suite, str(error))
        if LATENESS in frame and lateness.slowdown(spelled_suite(suite)):
            for row, cell in frame[LATENESS][(frame.suite == suite) & (frame[LATENESS] != "")].items():
                try:
                    lateness.runs_in(cell)
                except ValueError as error:
                    raise sheet.error(row, str(error)) from None
    ok = frame.status == "ok"
    refuse(ok & ~np.isfinite(frame.J_e), "the status is ok, but J_e is not a finite number")
    refuse(ok & frame.violations.isna(), "the status is ok, but violations is empty")
    for name in frame.columns:
        if TYPES.get(name) is float and name != "min_margin":
            refuse(frame[name] < 0, f"{name} is negative")


def _check_legacy_text(sheet: Sheet) -> None:
    """No file says which code page it is in. A wrong guess may garble a message, but never a name."""
    for name in _NAMES:
        for row, cell in enumerate(sheet.columns[name]):
            if not cell.strip().isascii():
                raise sheet.error(
                    row,
                    f"the file's encoding is a legacy code page, so the {name} {cell!r} may be misread. "
                    "Save the file as CSV UTF-8",
                )
    warnings.warn(
        f"{sheet.path} is not UTF-8, so its messages, warnings and machines were read as Windows-1252",
        stacklevel=2,
    )


def read_run(path: PathLike) -> dict[str, Any]:
    """A folder's run.json, with at least `format`, `packages` and `machines`, which are empty without one."""
    file = _file(path, RUN_FILE)
    record = {"format": FORMAT_VERSION, "packages": {}, "machines": {}}
    if file.is_file():
        record |= read_json(file, FORMAT_VERSION)
    for name in ("packages", "machines"):
        if not isinstance(record[name], dict):
            raise ValueError(f"{file}: {name!r} must be a JSON object")
    asked = record.get("asked", {})
    if not isinstance(asked, dict) or not all(
        isinstance(counts, dict) and all(type(count) is int and count > 0 for count in counts.values())
        for counts in asked.values()
    ):
        raise ValueError(f"{file}: 'asked' must give a number of episodes for each scenario and suite")
    return record


def write_run(record: Mapping[str, Any], path: PathLike) -> None:
    """Write a folder's run.json, all or nothing. The format's version is added."""
    content = {"format": FORMAT_VERSION} | {name: record[name] for name in record if name != "format"}
    write_atomically(_file(path, RUN_FILE), json.dumps(content, indent=2, ensure_ascii=False) + "\n")


def read_json(file: Path, newest: int) -> dict[str, Any]:
    """A JSON object whose `format` is at most `newest`."""
    try:
        record = json.loads(file.read_bytes())
    except json.JSONDecodeError as error:
        raise ValueError(f"{file}, line {error.lineno}: not valid JSON ({error.msg})") from None
    except (UnicodeDecodeError, RecursionError):
        raise ValueError(f"{file} is not valid JSON in UTF-8") from None
    version = record.get("format") if isinstance(record, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError(f"{file} must be a JSON object with a whole number as its 'format'")
    if version > newest:
        raise ValueError(f"{file} has format {version}, and this SafeTrack reads up to {newest}. Upgrade it")
    return record


def write_json(file: Path, version: int, record: Mapping[str, Any]) -> None:
    write_atomically(file, json.dumps({"format": version, **record}, indent=2) + "\n")


def _file(path: PathLike, name: str) -> Path:
    path = Path(path)
    is_file = path.is_file() or (path.suffix.lower() == Path(name).suffix and not path.is_dir())
    return path if is_file else path / name
