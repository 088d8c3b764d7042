"""SHA-256 digests. Stored results hold them, so what goes into one must never be spelt differently."""

from __future__ import annotations

import hashlib
from pathlib import Path


def digest_of(content: str | bytes, length: int = 64) -> str:
    """The first `length` hexadecimal digits."""
    # A file's name may hold bytes that are no UTF-8.
    data = content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content
    return hashlib.sha256(data).hexdigest()[:length]


def file_digest(path: str | Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
