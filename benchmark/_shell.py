"""What goes to the terminal: reports, and commands as a user can paste them."""

from __future__ import annotations

import os
import re
import shlex
import subprocess
from collections.abc import Callable, Iterable


def printable(text: str) -> str:
    """The text with any control characters spelled out, so that it cannot command the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def reporter(show: bool) -> Callable[[str], None]:
    """What prints a line of a report at once, or else drops it."""
    return lambda line: print(printable(line), flush=True) if show else None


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
