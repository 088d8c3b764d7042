"""A CSV, .mat or .npz file as times, states and inputs. Whatever is missing or unreadable is refused."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmark._logs.arrays import vectors
from envs import Scenario
from envs.sheets import units
from envs.sheets.bulk import read_numbers
from envs.sheets.headings import TIME_NAMES, find_heading, is_time, stated_unit, without_unit
from envs.sheets.reader import Sheet
from envs.sheets.series import Column
from envs.utils import checks
from envs.utils.types import Array

MAX_ROWS = 5_000_000
TIME = "time"
_STATES, _INPUTS = "x", "u"  # whole arrays


@dataclass(frozen=True)
class Log:
    path: Path
    time: Array  # from the first sample
    states: Array
    inputs: Array | None  # each holds until the next sample, so there is one row fewer
    clock: str  # the time's heading
    time_converted: bool
    notes: tuple[str, ...]  # what was converted or left out
    doubts: tuple[str, ...]  # about its units


def names_of(scenario: Scenario) -> tuple[list[str], list[str]]:
    """The states' and the inputs' names, told apart from each other and the time as `play --csv` does."""
    taken = [TIME]
    for kind, labels in (("state", scenario.state_labels), ("input", scenario.input_labels)):
        for label in labels:
            taken.append(f"{label.name} {kind}" if label.name in taken else label.name)
    return taken[1 : scenario.nx + 1], taken[scenario.nx + 1 :]


def parse_map(texts: Sequence[str], scenario: Scenario) -> dict[str, str]:
    """From texts such as `speed=v_meas` or `speed=v_meas [km/h]`."""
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
    columns, place = read(path, states, inputs, mapping)
    signals = {name: column.values for name, column in columns.items()}
    count = len(signals[TIME])
    # Nothing comes after the last input, so a logger may leave it out.
    signals |= {name: signals[name][: count - 1] for name in inputs if name in signals}
    for name, values in signals.items():
        if (wrong := np.flatnonzero(~np.isfinite(values))).size:
            raise ValueError(
                f"{path}, {place(wrong[0])}: {name} is empty, NaN or infinite, in {wrong.size:,} row(s) in "
                "all. Remove such rows, and the gap will be judged"
            )
    changes = _conversions(path, scenario, columns)
    notes = [change.note for change in changes.values() if change.note]
    kept = _without_repeats(path, signals[TIME], [signals[name] for name in states], place)
    if not kept.all():
        notes.append(f"{np.count_nonzero(~kept):,} repeated sample(s) were read once")
    signals[TIME] = signals[TIME] - signals[TIME][:1]
    signals = {name: changes[name](values[kept[: len(values)]]) for name, values in signals.items()}
    return Log(
        path,
        signals[TIME],
        np.column_stack([signals[name] for name in states]),
        np.column_stack([signals[name] for name in inputs]) if inputs[0] in signals else None,
        without_unit(columns[TIME].heading),
        changes[TIME].scale != 1,
        tuple(notes),
        tuple(change.doubt for change in changes.values() if change.doubt),
    )


def _conversions(
    path: Path, scenario: Scenario, columns: Mapping[str, Column]
) -> dict[str, units.Conversion]:
    states, inputs = names_of(scenario)
    labels = dict(zip(states + inputs, (*scenario.state_labels, *scenario.input_labels), strict=True))
    changes = {}
    for name, (heading, unit, values) in columns.items():
        try:
            if name == TIME:
                changes[name] = units.time_conversion(values, unit, units.ModelTime.of(scenario))
            else:
                changes[name] = units.conversion(name, unit, labels[name].unit)
        except ValueError as error:
            settle = f"--map '{name}={without_unit(heading)} [UNIT]'"
            raise ValueError(f"{path}: {error}. Give the column's unit with {settle}") from None
    return changes


def _without_repeats(path: Path, time: Array, states: list[Array], place: Callable[[Any], str]) -> np.ndarray:
    """Which rows to keep: of a sample that is written twice, the later, since its input acts."""
    steps = np.diff(time)
    repeats = np.logical_and.reduce([steps == 0, *(np.diff(values) == 0 for values in states)])
    for row in np.flatnonzero((steps <= 0) & ~repeats)[:1] + 1:
        now, before = time[row], time[row - 1]
        raise ValueError(
            f"{path}, {place(row)}: the time {'goes backwards' if now < before else 'stands still'}, "
            f"from {before:.15g} to {now:.15g}. A log is one run, with one state for each time"
        )
    return np.append(~repeats, True)[: len(time)]


_Signals = tuple[dict[str, Column], Callable[[Any], str]]  # by our name for each, and a row's place


def _from_table(path: Path, states: list[str], inputs: list[str], mapping: Mapping[str, str]) -> _Signals:
    if whole := sorted(set(mapping) - {TIME, *states, *inputs}):
        raise ValueError(f"{path} has columns, not arrays, so --map each of {whole[0]}'s entries by name")
    found: dict[str, str] = {}

    def choose(sheet: Sheet) -> dict[str, str]:
        found.update(_match(path, list(sheet.columns), states, inputs, mapping))
        return {heading: mapping.get(name, "") for name, heading in found.items()}

    wanted = [*TIME_NAMES, *states, *inputs, *mapping.values()]
    sheet, columns = read_numbers(path, wanted, choose, MAX_ROWS)
    return dict(zip(found, columns, strict=True)), lambda k: f"line {sheet.lines[k]}"


def _match(
    path: Path, headings: list[str], states: list[str], inputs: list[str], mapping: Mapping[str, str]
) -> dict[str, str]:
    """The heading of the time and of each state, and of all the inputs or none."""
    found = {name: find_heading(path, headings, mapping.get(name, name)) for name in (*states, *inputs)}
    free = [heading for heading in headings if heading not in found.values()]
    if TIME in mapping:
        clock = find_heading(path, headings, mapping[TIME])
    else:
        clocks = (find_heading(path, free, name) for name in (*TIME_NAMES, *filter(is_time, free)))
        clock = next(filter(None, clocks), None)
    found = {TIME: clock} | found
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
    arrays, mapping = vectors(path, {_STATES: states, _INPUTS: inputs}, mapping)
    found = _match(path, list(arrays), states, inputs, mapping)
    count = checks.integer(f"the number of samples in {path}", arrays[found[TIME]].size, 0, MAX_ROWS)
    columns = {}
    for signal, name in found.items():
        values = arrays[name]
        if values.dtype.kind not in "iuf":
            raise ValueError(f"{path}: {name} must hold real numbers, not {values.dtype}")
        if values.shape not in [(count,), *([(count - 1,)] if signal in inputs else [])]:
            raise ValueError(f"{path}: {name} has shape {values.shape}, and there are {count:,} times")
        unit = stated_unit(name, mapping.get(signal, ""), time=signal == TIME)
        columns[signal] = Column(name, unit, values.astype(np.float64))
    return columns, lambda k: f"sample {k + 1}"
