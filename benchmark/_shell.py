"""Commands as a user can paste them."""

from __future__ import annotations

import os
import re
import shlex
import subprocess
from collections.abc import Iterable


def command_line(words: Iterable[str], *, windows: bool = os.name == "nt") -> str:
    """`python -m benchmark` with these words, quoted for this platform's shell."""
    quote = _quote_for_windows if windows else shlex.quote
    return " ".join(["python -m benchmark", *map(quote, words)])


def _quote_for_windows(word: str) -> str:
    """cmd.exe has no single quotes."""
    if re.fullmatch(r"[\w.:/\\+-]+", word):
        return word
    # The standard library quotes a word only if it has a space, and cmd.exe also acts on & | < > ^ ( ).
    quoted = '"' + subprocess.list2cmdline([f" {word}"])[2:]
    if not re.search(r'["%]', word):
        return quoted
    # A quote inside ends cmd.exe's quoting, and %NAME% is replaced even within it.
    return re.sub(r'[()%!^"<>&|]', r"^\g<0>", quoted)
