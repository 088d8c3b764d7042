"""The command line. Each command is a module of `benchmark.commands`."""

from __future__ import annotations

import argparse
import difflib
import importlib
import io
import os
import pkgutil
import shutil
import sys
import textwrap
import warnings
from collections.abc import Sequence
from importlib import metadata
from types import ModuleType
from typing import Any, NoReturn

from benchmark import commands
from benchmark._running.fingerprints.shadowing import find_shadow

WRONG_CALL = 2
INTERRUPTED = 130
_BROKEN_PIPE = 141
# A command that is not here is listed last.
_GROUPS = {
    "Run": ("all", "run", "list"),
    "Understand a scenario or a controller": ("describe", "play", "check", "falsify", "render"),
    "Report": ("leaderboard", "compare", "verify"),
    "Improve": ("tune", "train", "optimum"),
    "Go to hardware": ("fit", "export", "score"),
    "Check SafeTrack itself": ("paper", "speed"),
}


class _Parser(argparse.ArgumentParser):
    """Reports a mistake in one line. It takes no abbreviations, which a new flag could make ambiguous."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, **keywords)

    def error(self, message: str) -> NoReturn:
        self.exit(WRONG_CALL, f"error: {message} (see `{self.prog} --help`)\n")


def _nearest(word: str, valid: Sequence[str]) -> str:
    matches = difflib.get_close_matches(word.lower(), valid, n=1)
    return f". Did you mean {matches[0]!r}?" if matches else ""


def _listing(summaries: dict[str, str]) -> str:
    """The commands by purpose, which argparse cannot do."""
    grouped = {name for names in _GROUPS.values() for name in names}
    column, width = max(map(len, summaries)) + 6, max(60, shutil.get_terminal_size().columns - 2)
    blocks = []
    for purpose, names in (_GROUPS | {"Other": sorted(set(summaries) - grouped)}).items():
        lines = [
            textwrap.fill(
                summaries[name],
                width,
                initial_indent=f"    {name}".ljust(column),
                subsequent_indent=" " * column,
            )
            for name in names
            if name in summaries
        ]
        blocks += ["\n".join([f"{purpose}:", *lines])] if lines else []
    return "\n\n".join(blocks)


def _parse(argv: Sequence[str]) -> tuple[ModuleType, argparse.Namespace]:
    """The command, and nothing but its own flags."""
    names = [module.name for module in pkgutil.iter_modules(commands.__path__) if module.name[0] != "_"]
    modules = {name: importlib.import_module(f"benchmark.commands.{name}") for name in names}
    summaries = {name: (module.__doc__ or "").strip().partition("\n")[0] for name, module in modules.items()}
    program = "safetrack" if os.path.basename(sys.argv[0]).startswith("safetrack") else "python -m benchmark"
    parser = _Parser(
        prog=program,
        usage="%(prog)s [-h] [--version] COMMAND ...",
        description=f"SafeTrack: a benchmark for safety-critical tracking control.\n\n{_listing(summaries)}",
        epilog="Start with the command `all`. Every command has its own --help.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"safetrack {metadata.version('safetrack')}")
    subparsers = parser.add_subparsers(
        prog=program, metavar="COMMAND", dest="command_name", required=True, help=argparse.SUPPRESS
    )
    for name, module in modules.items():
        module.add_arguments(subparsers.add_parser(name, description=summaries[name]))
    if not argv:
        parser.print_help()
        parser.exit(WRONG_CALL)
    if argv[0] not in names and not argv[0].startswith("-"):
        parser.error(f"unknown command {argv[0]!r}{_nearest(argv[0], names)}")
    args, unknown = parser.parse_known_args(argv)
    name = vars(args).pop("command_name")
    if unknown:
        subparser = subparsers.choices[name]
        flags = [flag for action in subparser._actions for flag in action.option_strings]  # noqa: SLF001
        subparser.error(f"unknown argument {unknown[0]!r}{_nearest(unknown[0].partition('=')[0], flags)}")
    return modules[name], args


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        # A console with a narrow code page must not cost a finished run its table.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        command, args = _parse(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if problem := find_shadow():
        print(f"error: {problem}", file=sys.stderr)
        return WRONG_CALL
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            code: int = command.run(args)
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
