"""A CSV, .mat or .npz file as times, states and inputs. Whatever is missing or unreadable is refused."""

from __future__ import annotations

import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from envs import Scenario
from envs.sheets.bulk import read_numbers
from envs.sheets.reader import MAX_BYTES, Sheet
from envs.sheets.series import find_heading, unit_of
from envs.utils import checks
from envs.utils.types import Array

MAX_ROWS = 5_000_000
TIME = "time"
_TIME_HEADINGS = (TIME, "t", "tout", "timestamp")
_STATES, _INPUTS = "x", "u"  # whole arrays


@dataclass(frozen=True)
class Log:
    path: Path
    time: Array  # from the first sample
    states: Array
    inputs: Array | None  # each holds until the next sample, so there is one row fewer
    units: dict[str, str]  # those that the file states, by our name for the signal


def names_of(scenario: Scenario) -> tuple[list[str], list[str]]:
    """The states' and the inputs' names, told apart from each other and the time as `play --csv` does."""
    taken = [TIME]
    for kind, labels in (("state", scenario.state_labels), ("input", scenario.input_labels)):
        for label in labels:
            taken.append(f"{label.name} {kind}" if label.name in taken else label.name)
    return taken[1 : scenario.nx + 1], taken[scenario.nx + 1 :]


def parse_map(texts: Sequence[str], scenario: Scenario) -> dict[str, str]:
    """From texts such as `speed=v_meas`."""
    states, inputs = names_of(scenario)
    valid, mapping = list(dict.fromkeys([TIME, *states, *inputs, _STATES, _INPUTS])), {}
    for text in texts:
        name, equals, column = (part.strip() for part in text.partition("="))
        if not equals or not column:
            raise ValueError(f"--map takes STATE=COLUMN, such as {states[0]}=sensor_1, not {text!r}")
        name = TIME if name == "t" and name not in valid else name
        if checks.choice("signal", name, valid) in mapping:
            raise ValueError(f"--map names {name!r} twice")
        mapping[name] = column
    return mapping


def read_log(path: Path, scenario: Scenario, mapping: Mapping[str, str]) -> Log:
    if not path.is_file():
        raise ValueError(f"there is no file {str(path)!r}")
    states, inputs = names_of(scenario)
    read = _from_arrays if path.suffix.lower() in (".mat", ".npz") else _from_table
    signals, units, place = read(path, states, inputs, mapping)
    count = len(signals[TIME])
    # Nothing comes after the last input, so a logger may leave it out.
    signals |= {name: signals[name][: count - 1] for name in inputs if name in signals}
    for name, values in signals.items():
        if (wrong := np.flatnonzero(~np.isfinite(values))).size:
            raise ValueError(
                f"{path}, {place(wrong[0])}: {name} is empty, NaN or infinite, in {wrong.size:,} row(s) in "
                "all. Remove such rows, and the gap will be judged"
            )
    time = signals[TIME]
    if (wrong := np.flatnonzero(np.diff(time) <= 0) + 1).size:
        now, before = time[wrong[0]], time[wrong[0] - 1]
        raise ValueError(
            f"{path}, {place(wrong[0])}: the time {'goes backwards' if now < before else 'stands still'}, "
            f"from {before:.15g} to {now:.15g}. A log is one run, with one row for each time"
        )
    u = np.column_stack([signals[name] for name in inputs]) if inputs[0] in signals else None
    return Log(path, time - time[:1], np.column_stack([signals[name] for name in states]), u, units)


_Signals = tuple[dict[str, Array], dict[str, str], Callable[[Any], str]]  # values, units, and a row's place


def _from_table(path: Path, states: list[str], inputs: list[str], mapping: Mapping[str, str]) -> _Signals:
    if whole := sorted(set(mapping) - {TIME, *states, *inputs}):
        raise ValueError(f"{path} has columns, not arrays, so --map each of {whole[0]}'s entries by name")
    found: dict[str, str] = {}

    def choose(sheet: Sheet) -> list[str]:
        found.update(_match(path, list(sheet.columns), states, inputs, mapping))
        return list(found.values())

    wanted = [*_TIME_HEADINGS, *states, *inputs, *mapping.values()]
    sheet, columns = read_numbers(path, wanted, choose, MAX_ROWS)
    units = {name: unit_of(heading) or sheet.units.get(heading, "") for name, heading in found.items()}
    return (
        {name: columns[heading] for name, heading in found.items()},
        units,
        lambda k: f"line {sheet.lines[k]}",
    )


def _match(
    path: Path, headings: list[str], states: list[str], inputs: list[str], mapping: Mapping[str, str]
) -> dict[str, str]:
    """The heading of the time and of each state, and of all the inputs or none."""
    found = {name: find_heading(path, headings, mapping.get(name, name)) for name in (*states, *inputs)}
    free = [heading for heading in headings if heading not in found.values()]
    clocks = (
        find_heading(path, free, name) for name in ([mapping[TIME]] if TIME in mapping else _TIME_HEADINGS)
    )
    found = {TIME: next(filter(None, clocks), None)} | found
    if not any(found[name] or name in mapping for name in inputs):
        found = {name: found[name] for name in (TIME, *states)}
    matched: dict[str, str] = {}
    for name, heading in found.items():
        if heading is None:
            raise ValueError(_missing(path, name, mapping, headings, found))
        if twin := next((other for other in matched if matched[other] == heading), None):
            raise ValueError(f"{path}: {heading!r} would be both {twin} and {name}. Name each with --map")
        matched[name] = heading
    return matched


def _missing(
    path: Path, name: str, mapping: Mapping[str, str], headings: list[str], found: dict[str, str | None]
) -> str:
    free = [heading for heading in headings if heading not in found.values()]
    counting = " They count from 0, so map every one." if name in ("x0", "u0") and len(found) > 2 else ""
    return (
        f"{path}: {checks.unknown('column', mapping.get(name, name), free or headings)} "
        f"Name it with --map {name}=COLUMN. The signals are {', '.join(found)}.{counting}"
    )


def _from_arrays(path: Path, states: list[str], inputs: list[str], mapping: Mapping[str, str]) -> _Signals:
    arrays = _load(path)
    names = list(arrays)
    whole = {_STATES: states, _INPUTS: inputs}
    for key, signals in whole.items():
        name = find_heading(path, names, mapping.get(key, key))
        by_name = all(find_heading(path, names, mapping.get(signal, signal)) for signal in signals)
        if name is None and key in mapping:
            raise ValueError(f"{path}: {checks.unknown('array', mapping[key], names)}")
        # A state may itself be called x.
        if name is not None and (arrays[name].ndim > 1 or not (by_name or key in states + inputs)):
            arrays |= dict(zip(signals, _columns(path, name, arrays.pop(name), signals), strict=True))
            mapping = {signal: column for signal, column in mapping.items() if signal != key}
    found = _match(path, list(arrays), states, inputs, mapping)
    count = checks.integer(f"the number of samples in {path}", arrays[found[TIME]].size, 0, MAX_ROWS)
    for signal, name in found.items():
        values = arrays[name]
        if values.dtype.kind not in "iuf":
            raise ValueError(f"{path}: {name} must hold real numbers, not {values.dtype}")
        if values.shape not in [(count,), *([(count - 1,)] if signal in inputs else [])]:
            raise ValueError(f"{path}: {name} has shape {values.shape}, and there are {count:,} times")
    columns = {signal: arrays[name].astype(np.float64) for signal, name in found.items()}
    return columns, {signal: unit_of(name) for signal, name in found.items()}, lambda k: f"sample {k + 1}"


def _columns(path: Path, name: str, array: np.ndarray, signals: list[str]) -> np.ndarray:
    """One row for each signal, whichever way round the array is."""
    table = np.atleast_2d(array)
    if table.ndim != 2 or table.shape.count(len(signals)) != 1:
        raise ValueError(
            f"{path}: {name} has shape {array.shape}. One side must be the samples, and only the other "
            f"have a length of {len(signals)}, for {', '.join(signals)}"
        )
    return table if len(table) == len(signals) else table.T


def _load(path: Path) -> dict[str, np.ndarray]:
    """Every array, without its dimensions of length one. Nothing in the file is run."""
    too_large = f"it is over the limit of {MAX_BYTES // 2**20:,} MB"
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(too_large)
        if path.suffix.lower() == ".mat":
            return dict(_flattened(_load_mat(path)))
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ValueError(too_large)
        with np.load(path, allow_pickle=False) as file:
            return dict(_flattened({name: _plain_array(file, name) for name in file.files}))
    except Exception as error:  # the libraries raise all kinds for a damaged file
        raise ValueError(f"cannot read {path}: {error}") from None


def _plain_array(file: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(file[name])
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        return np.empty(0, object)  # refused only if it is needed


def _load_mat(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    with path.open("rb") as file:
        if file.read(10) == b"MATLAB 7.3":
            raise ValueError("it is in MATLAB's format 7.3. Save it again with save(..., '-v7')")
    variables = {
        name: value for name, value in loadmat(path, simplify_cells=True).items() if name[:2] != "__"
    }
    if variables and all(type(value).__name__ == "MatlabOpaque" for value in variables.values()):
        raise ValueError(
            "it holds only MATLAB objects, such as a table. Save plain arrays, or use writetable"
        )
    return variables


def _flattened(variables: Mapping[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    """A struct's fields go by their own names if it is the only variable, and else as `struct.field`."""
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, dict):
            prefix = f"{name}." if len(variables) > 1 else ""
            yield from ((prefix + field, array) for field, array in _flattened(value))
        else:
            yield name, np.empty(0, object) if isinstance(value, list) else np.atleast_1d(np.squeeze(value))
