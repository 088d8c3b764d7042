"""Run some controllers on some scenarios, or a study file, and rank them."""

from __future__ import annotations

import argparse
import contextlib
import os
import re
from pathlib import Path
from typing import Any

from benchmark.commands import _shared, leaderboard
from benchmark.commands._study import Flags, read_study

_PAGE = "leaderboard"  # a study's table of that command's flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _add_flags(parser)
    # None tells a flag that was left out from one that restates the default, against a study's key.
    parser.set_defaults(**dict.fromkeys(vars(parser.parse_args([]))))
    parser.add_argument(
        "study",
        nargs="?",
        type=Path,
        metavar="STUDY.toml",
        help="a file whose keys are these long flags, with those of `leaderboard` under [leaderboard]",
    )


def _add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-c",
        "--controller",
        action="append",
        help="such as ssdre+shield, 'nmpc[horizon={10|20}]' or path/mine.py:Mine; may be repeated "
        "(default: the built-in ones)",
    )
    _shared.add_run_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from controllers.registry import ALL

    given = {name: value for name, value in vars(args).items() if value is not None}
    file = given.pop("study", None)
    study, folder = ({}, Path()) if file is None else (read_study(file), file.parent)
    if not folder.samefile("."):
        given = _seen_from(folder, given)
        print(f"Paths are relative to {folder}")
    args = Flags(_add_flags, str(file), tables=[_PAGE]).read(study)
    vars(args).update(given)
    page = None
    if _PAGE in study:
        page = Flags(leaderboard.add_arguments, f"{file}, [{_PAGE}]").read(study[_PAGE], str(args.out))
    # There, a controller's text names the same file and the same rows, wherever the command is given.
    with contextlib.chdir(folder):
        code = _shared.run_and_rank("run", args.controller or ALL, args)
        return code if page is None else leaderboard.run(page) or code


def _seen_from(folder: Path, given: dict[str, Any]) -> dict[str, Any]:
    """Flags that were typed in the working directory, for use in the study's."""
    for text in (text for name in ("scenario", "controller", "metrics") for text in given.get(name, ())):
        if re.search(r"\w\.[a-zA-Z]", text) and not os.path.isabs(text):
            raise ValueError(
                f"{text} could be a path from here or from {folder}. Put it in the study, or run from there"
            )
    return given | ({"out": given["out"].absolute()} if "out" in given else {})
