"""The progress bar. It goes to standard error, and only where someone is watching."""

from __future__ import annotations

import contextlib
import importlib.util
from collections.abc import Callable, Iterator

from rich import progress
from rich.console import Console


@contextlib.contextmanager
def progress_bar(total: int, done: int = 0, *, show: bool = True) -> Iterator[Callable[[], None]]:
    """Gives the function to call after each episode."""
    console = Console(stderr=True)
    watched = bool(importlib.util.find_spec("ipywidgets")) if console.is_jupyter else console.is_terminal
    if not (show and watched and done < total):
        yield lambda: None
        return
    columns = (
        progress.SpinnerColumn(),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("episodes in"),
        progress.TimeElapsedColumn(),
        progress.TextColumn("with about"),
        progress.TimeRemainingColumn(),
        progress.TextColumn("to go"),
    )
    with progress.Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
        line = bar.add_task("", total=total, completed=done)
        yield lambda: bar.advance(line)
