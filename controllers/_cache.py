"""Results that are slow to work out, remembered in this process and in the user's cache folder."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import json
import os
import platform
import sys
import tempfile
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import platformdirs

import envs
from envs.utils.digests import digest_of

FOLDER_VARIABLE = "SAFETRACK_CACHE"
_LIBRARIES = ("casadi", "cvxpy", "daqp", "llvmlite", "numba", "numpy", "osqp", "scipy")

_memory: dict[str, str] = {}


def folder() -> Path:
    if chosen := os.environ.get(FOLDER_VARIABLE):
        return Path(chosen).expanduser()
    return platformdirs.user_cache_path("safetrack", appauthor=False, opinion=False)


def key(*parts: Any) -> str | None:
    """A digest of `parts`, our code and libraries. None if a part has no exact text, as a lambda."""
    try:
        return digest_of(json.dumps([_software(), parts], default=_plain, sort_keys=True))
    except TypeError:
        return None


def load(key: str) -> Any:
    """What was stored under `key`; None if that is missing or damaged."""
    if key not in _memory:
        try:
            checksum, _, text = (folder() / f"{key}.txt").read_text(encoding="utf-8").partition("\n")
        except (OSError, RuntimeError, ValueError):  # RuntimeError: there is no home folder
            return None
        if checksum != digest_of(key + text):
            return None
        _memory[key] = text
    return json.loads(_memory[key])


def store(key: str, value: Any) -> None:
    """Remember `value`; only in this process where the folder cannot be written."""
    _memory[key] = text = json.dumps(value)
    with contextlib.suppress(OSError, RuntimeError):
        place = folder()
        place.mkdir(parents=True, exist_ok=True)
        handle, draft = tempfile.mkstemp(dir=place, suffix=".part")
        try:
            with os.fdopen(handle, "w", encoding="utf-8") as file:
                file.write(f"{digest_of(key + text)}\n{text}")
            os.replace(draft, place / f"{key}.txt")
        finally:
            Path(draft).unlink(missing_ok=True)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, ca.Function):
        return value.serialize()
    if isinstance(value, Mapping):
        return dict(value)
    if dataclasses.is_dataclass(value):
        return vars(value)
    raise TypeError(f"{type(value).__name__} has no exact text")


@functools.cache
def _software() -> list[str]:
    packages = (Path(__file__).parent, Path(envs.__file__).parent)
    code = b"".join(file.read_bytes() for package in packages for file in sorted(package.rglob("*.py")))
    return [digest_of(code), platform.machine(), sys.platform, *map(_version, _LIBRARIES)]


def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "absent"
