"""Writing a file whole or not at all, under a name that any file system takes."""

from __future__ import annotations

import io
import os
import re
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

from envs.utils.digests import digest_of

PathLike: TypeAlias = str | os.PathLike[str]


class FileInUse(PermissionError):
    """A file cannot be replaced, as on Windows while Excel has it open. It is left as it was."""


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Replace `path`, so that a reader, a kill or a full disk finds the old content or the new."""
    path = Path(path)
    data = content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content
    scratch = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(scratch, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        try:
            os.replace(scratch, path)
        except PermissionError as error:
            raise FileInUse(
                error.errno,
                f"cannot replace {path}, which is left as it was ({error.strerror or error}). If it is open "
                "in another program, such as Excel, close it and run the same command again",
            ) from error
    except FileInUse:
        raise
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if os.path.lexists(scratch):
            scratch.unlink()


def bytes_of(save: Callable[..., object], **options: Any) -> bytes:
    """What `save(file, **options)` writes."""
    save(file := io.BytesIO(), **options)
    return file.getvalue()


def slug(text: str) -> str:
    """A part of a file name. Texts that differ, if only in letter case, never share one."""
    if re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", text) and len(text) <= 40:
        return text
    readable = "-".join(re.findall(r"[a-z0-9]+", text.lower()))[-40:].strip("-")
    digest = digest_of(text, 10)
    return f"{readable or 'x'}.{digest}"
