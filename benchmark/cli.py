"""The command line. Each command is a module of `benchmark.commands`."""

from __future__ import annotations

import argparse
import difflib
import importlib
import io
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from importlib import metadata
from typing import Any, NoReturn

from benchmark import commands
from benchmark._running.shadowing import find_shadow

WRONG_CALL = 2
INTERRUPTED = 130
_BROKEN_PIPE = 141
_FIRST = ("all", "run", "list", "check", "paper", "leaderboard", "verify")


class _Parser(argparse.ArgumentParser):
    """Reports a mistake in one line. It takes no abbreviations, which a new flag could make ambiguous."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, **keywords)

    def error(self, message: str) -> NoReturn:
        self.exit(WRONG_CALL, f"error: {message} (see `{self.prog} --help`)\n")


def _nearest(word: str, valid: Sequence[str]) -> str:
    matches = difflib.get_close_matches(word.lower(), valid, n=1)
    return f". Did you mean {matches[0]!r}?" if matches else ""


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    found = {module.name for module in pkgutil.iter_modules(commands.__path__) if module.name[0] != "_"}
    names = [*_FIRST, *sorted(found - set(_FIRST))]
    script = os.path.basename(sys.argv[0]).startswith("safetrack")
    parser = _Parser(
        prog="safetrack" if script else "python -m benchmark",
        description="SafeTrack: a benchmark for safety-critical tracking control.",
        epilog="Start with the command `all`. Every command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"safetrack {metadata.version('safetrack')}")
    subparsers = parser.add_subparsers(
        title="commands", metavar="COMMAND", dest="command_name", required=True
    )
    for name in filter(found.__contains__, names):
        module = importlib.import_module(f"benchmark.commands.{name}")
        summary = (module.__doc__ or "").strip().partition("\n")[0]
        subparser = subparsers.add_parser(name, help=summary.replace("%", "%%"), description=summary)
        module.add_arguments(subparser)
        subparser.set_defaults(run_command=module.run)
    if not argv:
        parser.print_help()
        parser.exit(WRONG_CALL)
    if argv[0] not in found and not argv[0].startswith("-"):
        parser.error(f"unknown command {argv[0]!r}{_nearest(argv[0], names)}")
    args, unknown = parser.parse_known_args(argv)
    if unknown:
        subparser = subparsers.choices[args.command_name]
        flags = [flag for action in subparser._actions for flag in action.option_strings]  # noqa: SLF001
        subparser.error(f"unknown argument {unknown[0]!r}{_nearest(unknown[0].partition('=')[0], flags)}")
    return args


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        # A console with a narrow code page must not cost a finished run its table.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        args = _parse(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if problem := find_shadow():
        print(f"error: {problem}", file=sys.stderr)
        return WRONG_CALL
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            code: int = args.run_command(args)
        sys.stdout.flush()
        return code
    except KeyboardInterrupt as stop:
        print(" ".join(["\ninterrupted.", *getattr(stop, "__notes__", [])]), file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # As under `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except (ValueError, OSError, ImportError) as error:
        from envs.utils.extras import MissingExtra

        if isinstance(error, ImportError) and not isinstance(error, MissingExtra):
            raise
        text = str(error).removeprefix(f"[Errno {getattr(error, 'errno', None)}] ")
        print("\n".join([f"error: {text}", *getattr(error, "__notes__", [])]), file=sys.stderr)
        return WRONG_CALL
