"""Ctrl-C ends an episode, whatever the code that it lands in makes of it."""

from __future__ import annotations

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def watching_for_ctrl_c() -> Iterator[list[bool]]:
    """Gives a list that stays empty until Ctrl-C, for a loop to look at. The block then ends as interrupted.

    A bare `except:` swallows a KeyboardInterrupt, and Numba and CasADi turn it into another error.
    """
    pressed: list[bool] = []

    def note(*details: object) -> None:
        if sys.gettrace() is None:  # at a debugger's prompt, Ctrl-C only clears the line
            pressed.append(True)
        raise KeyboardInterrupt

    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield pressed
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    except Exception as error:
        if not pressed:
            raise
        raise KeyboardInterrupt from error
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed:
        raise KeyboardInterrupt
