"""Replacing files that belong together."""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path


def write_all_or_none(texts: Mapping[Path, str]) -> None:
    """Nothing is replaced until all is written, and what was replaced is put back if the rest cannot be."""
    try:
        with contextlib.ExitStack() as folders, contextlib.ExitStack() as undo:
            staged = []
            for path, text in texts.items():
                target = path.resolve()  # a link stays a link
                folder = folders.enter_context(tempfile.TemporaryDirectory(prefix=".", dir=target.parent))
                new, old = Path(folder, "new"), Path(folder, "old")
                new.write_text(text, encoding="utf-8", newline="\n")
                if target.exists():
                    shutil.copy2(target, old)
                    shutil.copymode(target, new)
                staged.append((target, new, old))
            for target, new, old in staged:
                os.replace(new, target)
                if old.exists():
                    undo.callback(os.replace, old, target)
                else:
                    undo.callback(target.unlink)
            undo.pop_all()
    except OSError as error:
        names = " and ".join(map(str, texts))
        raise OSError(error.errno, f"cannot write {names}: {error.strerror or error}") from error
