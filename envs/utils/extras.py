"""Optional dependencies, imported when they are needed."""

from __future__ import annotations

import importlib
from typing import Any


class MissingExtra(ImportError):
    """An optional dependency is not installed. The message gives the install command."""


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtra(
            f"this needs {error.name or module}, from SafeTrack's {extra!r} extra. "
            f'In a clone of SafeTrack, run: pip install ".[{extra}]"'
        ) from error
