"""Ctrl-C ends the work, whatever the code that it lands in makes of it."""

from __future__ import annotations

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator


class _Handler:
    def __init__(self) -> None:
        self.pressed: list[bool] = []

    def __call__(self, *details: object) -> None:
        if sys.gettrace() is None:  # at a debugger's prompt, Ctrl-C only clears the line
            self.pressed.append(True)
        raise KeyboardInterrupt


@contextlib.contextmanager
def watching_for_ctrl_c() -> Iterator[list[bool]]:
    """Gives a list that stays empty until Ctrl-C, for a loop to look at. The block then ends as interrupted.

    A bare `except:` swallows a KeyboardInterrupt, and Numba and CasADi turn it into another error or a
    failed solve. Blocks may nest. A program's own handler of the signal is left alone.
    """
    current = (
        signal.getsignal(signal.SIGINT) if threading.current_thread() is threading.main_thread() else None
    )
    handler = current if isinstance(current, _Handler) else _Handler()
    outermost = current is signal.default_int_handler
    if outermost:
        signal.signal(signal.SIGINT, handler)
    try:
        yield handler.pressed
    except Exception as error:
        if not handler.pressed:
            raise
        raise KeyboardInterrupt from error
    finally:
        if outermost:
            signal.signal(signal.SIGINT, current)
    if handler.pressed:
        raise KeyboardInterrupt
