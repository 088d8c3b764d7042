"""Run one episode in this process, to debug a controller and to plot what it did."""

from __future__ import annotations

import argparse
import bdb
import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING

from benchmark._shell import printable

if TYPE_CHECKING:
    from benchmark._falsifying.cases import Case
    from benchmark._given import Builder
    from benchmark._playing.player import Episode
    from envs import Scenario

_FORMATS = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-s", "--scenario", help="a scenario's name or path/file.py:name")
    add("-c", "--controller", action="append", help="such as ssdre or path/mine.py:Mine; may be repeated")
    add("--suite", help="such as noise or delay[periods=4] (default: paper)")
    add("--episode", type=int, metavar="N", help="the episode's number (default: 0)")
    add("--seed", type=int, metavar="N", help="the seed of all draws (default: 0)")
    add("--case", type=Path, metavar="FILE", help="play the episode that falsify saved, instead")
    add("--replay", type=Path, metavar="DIR", help="under realtime, be late as in this results folder's row")
    add("--pdb", action="store_true", help="open the debugger where an exception is raised")
    add(
        "--out",
        type=Path,
        metavar="FIGURE",
        help="write it as .png, .pdf, .svg, .eps or .jpg (default: show it)",
    )
    add("--csv", type=Path, metavar="FILE", help="write every sample")


def run(args: argparse.Namespace) -> int:
    from benchmark._given import find_builder, find_scenario
    from benchmark._playing.figure import MAX_RECORDINGS, file_content
    from benchmark._recording import csv_text
    from controllers.user_code import users_frames
    from envs.utils import checks
    from leaderboard.format.files import write_atomically

    case = _read_case(args)
    texts = list(dict.fromkeys(text.strip() for text in args.controller))
    checks.integer("the number of controllers", len(texts), 1, MAX_RECORDINGS)
    if args.out is not None and args.out.suffix.lower() not in _FORMATS:
        raise ValueError(f"--out must end in one of {', '.join(_FORMATS)}, not {args.out}")
    try:
        scenario = find_scenario(args.scenario, args.suite)
        builders = {text: find_builder(text) for text in texts}
    except ValueError as error:
        if error.__cause__ is not None and users_frames(error.__cause__):
            _report(error.__cause__, args.pdb)
        raise

    episodes, code = _play_each(scenario, builders, args, case)
    if not episodes:
        return 1
    recordings = [episode.recording for episode in episodes]
    if args.csv is not None:
        write_atomically(args.csv, csv_text(recordings))
        print(f"Samples: {args.csv}")
    if args.out is not None:
        write_atomically(args.out, file_content(recordings, episodes[0].title, args.out.suffix[1:].lower()))
        print(f"Figure: {args.out}")
    elif args.csv is None and not _show(episodes):
        print("Add --out FIGURE.png for the figure, or --csv FILE for the samples.")
    return code


def _read_case(args: argparse.Namespace) -> Case | None:
    """The case, if one is named. It or the defaults fill in what the command line leaves out."""
    if args.case is None:
        if args.scenario is None or not args.controller:
            raise ValueError("-s/--scenario and -c/--controller are required, unless there is a --case")
        args.episode, args.seed = args.episode or 0, args.seed or 0
        return None
    from benchmark._falsifying import cases, replay
    from envs.suites import spelled

    case = cases.load(args.case)
    other_suite = args.suite is not None and spelled([args.suite]) != [case.suite]
    if args.episode is not None or other_suite or args.seed not in (None, case.seed):
        raise ValueError(f"{args.case} decides the episode, so leave out --suite, --episode and --seed")
    args.scenario, args.controller = replay.texts(case, args.scenario, args.controller)
    args.suite, args.episode, args.seed = case.suite, 0, case.seed
    return case


def _play_each(
    scenario: Scenario, builders: dict[str, Builder], args: argparse.Namespace, case: Case | None
) -> tuple[list[Episode], int]:
    """The episodes, a failed one's up to its failure, and the exit code."""
    from benchmark._playing.player import Episode, play_out, title_of
    from benchmark._playing.stored import stored_lateness
    from controllers import Unsupported
    from controllers.rollout import Rollout
    from controllers.user_code import users_frames

    title, draw = title_of(scenario, args.episode, args.seed), None
    if case is not None:
        from benchmark._falsifying import replay

        title, draw = replay.title(case, scenario), case.draw(scenario)
        builders = {text: replay.as_in_the_search(case, build) for text, build in builders.items()}
    episodes, code = [], 0
    for text, build in builders.items():
        late = args.replay and stored_lateness(args.replay, scenario, text, args.episode, args.seed)
        rollout = Rollout(scenario, args.seed, args.episode, draw=draw, lateness=late)
        try:
            episodes.append(play_out(rollout, build, text, title))
        except bdb.BdbQuit:
            raise KeyboardInterrupt from None
        except KeyboardInterrupt as stop:
            for frame in users_frames(stop)[-1:]:  # where a controller hangs
                stop.add_note(f"It was in {frame}")
            raise
        except (Exception, SystemExit) as error:
            until_then = getattr(error, "episode", None)
            if isinstance(error, Unsupported) and until_then is None:
                print(printable(f"{text} declines {scenario.name}: {error}"))
                continue
            code = 1
            _report(error, args.pdb)
            if not isinstance(until_then, Episode):
                continue
            episodes.append(until_then)
        _summarise(episodes[-1])
        if case is not None and text == case.controller:
            print(f"  {replay.comparison(case, episodes[-1])}")
    return episodes, code


def _report(error: BaseException, debug: bool) -> None:
    sys.stdout.flush()
    traceback.print_exception(error)
    if debug:
        import pdb

        pdb.post_mortem(error.__traceback__)


def _summarise(episode: Episode) -> None:
    from envs.rendering.signals import margin_names
    from leaderboard.format.advice import WHAT_TO_TRY

    metrics, parts = episode.metrics, [episode.verdict]
    if margin_names(episode.scenario):
        parts.append(f"least margin {metrics.min_margin:.4g}")
    if episode.solver_failures:
        parts.append(f"{episode.solver_failures:,} step(s) fell back")
    print(printable(f"{episode.name}: {', '.join(parts)}"))
    for warning in episode.warnings:
        print(f"  warning: {warning}. {WHAT_TO_TRY[warning]}")


def _show(episodes: list[Episode]) -> bool:
    """In a window, if someone is watching and Matplotlib can open one."""
    if not sys.stdout.isatty():
        return False
    from matplotlib import pyplot

    if episodes[0].plot(*episodes[1:]).canvas.required_interactive_framework is None:
        return False
    pyplot.show()
    return True
