"""The arrays of a .mat or .npz file, as one vector for each signal."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from envs.sheets.headings import find_heading, is_time, unit_of
from envs.sheets.reader import MAX_BYTES
from envs.utils import checks

_MAX_SIGNALS = 1000  # of one matrix that get a name


def vectors(
    path: Path, whole: Mapping[str, list[str]], mapping: Mapping[str, str]
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The arrays by name, and the mapping that finds the signals among them.

    `whole` has the signals that an array such as `x` holds. A matrix's signals are also `name[0]` and so on.
    """
    arrays, mapping = _load(path), dict(mapping)
    names, signals_of_both = list(arrays), [signal for signals in whole.values() for signal in signals]
    for matrix in names:
        if arrays[matrix].ndim == 2 and any(column.startswith(f"{matrix}[") for column in mapping.values()):
            rows = _by_signal(arrays[matrix])[:_MAX_SIGNALS]
            arrays |= {f"{matrix}[{k}]": row for k, row in enumerate(rows)}
    for key, signals in whole.items():
        name = find_heading(path, names, mapping.get(key, key))
        if name is None and key in mapping and find_heading(path, list(arrays), mapping[key]) is None:
            raise ValueError(f"{path}: {checks.unknown('array', mapping[key], names)}")
        own = {signal: find_heading(path, list(arrays), mapping.get(signal, signal)) for signal in signals}
        # A state may itself be called x.
        if name is None or (arrays[name].ndim == 1 and (all(own.values()) or key in signals_of_both)):
            continue
        by_name = key not in mapping and all(own.values()) and name not in own.values()
        if by_name and (mapping.keys() & signals or arrays[name].shape.count(len(signals)) != 1):
            continue
        columns = dict(zip(signals, _columns(path, name, arrays.pop(name), signals), strict=True))
        for signal, other in own.items():
            chosen = key in mapping or signal in mapping or other in (None, name)
            if not chosen and not np.array_equal(arrays[str(other)], columns[signal]):
                raise ValueError(
                    f"{path} has both {other} and the array {name}, and they differ. Choose with "
                    f"--map {signal}={other} or --map {key}={name}"
                )
        unit = unit_of(mapping.pop(key, ""))
        for signal in signals:
            if signal not in mapping:
                arrays[signal] = columns[signal]
                mapping |= {signal: f"{signal} [{unit}]"} if unit else {}
    if "time" not in mapping and not any(map(is_time, names)):
        _refuse_matrix(path, arrays, next(iter(whole.values())))
    return arrays, mapping


def _by_signal(matrix: np.ndarray) -> np.ndarray:
    return matrix if len(matrix) <= len(matrix.T) else matrix.T


def _refuse_matrix(path: Path, arrays: Mapping[str, np.ndarray], states: list[str]) -> None:
    """Simulink writes the time and the signals into one matrix, and nothing says which is which."""
    for name, matrix in arrays.items():
        if matrix.ndim == 2 and min(matrix.shape) > len(states):
            flags = " ".join(f"--map '{signal}={name}[{k}]'" for k, signal in enumerate(["time", *states]))
            raise ValueError(
                f"{path}: {name} is a matrix of {min(matrix.shape)} signals without names. Say which "
                f"{'row' if len(matrix) <= len(matrix.T) else 'column'} is which, from 0, as in {flags}"
            )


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
