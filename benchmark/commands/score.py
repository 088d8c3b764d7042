"""Score logs from an experiment or another simulator, as rows of the suite log."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from benchmark.commands._shared import printable

if TYPE_CHECKING:
    from benchmark._logs.scoring import Scored
    from benchmark._playing.recording import Recording
    from benchmark._running.store import Store
    from envs import Scenario

_MAX_NAME = 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "logs",
        nargs="+",
        type=Path,
        metavar="LOG",
        help="a CSV, .mat or .npz file with the time and the states",
    )
    add("-s", "--scenario", required=True, help="a scenario's name or path/file.py:name")
    add("--name", help="the controller's name in the tables, for all these logs (default: each file's name)")
    add(
        "--map",
        action="append",
        default=[],
        metavar="STATE=COLUMN",
        help="the column of a state, an input or the time; may be repeated",
    )
    add(
        "-c",
        "--controller",
        action="append",
        default=[],
        help="simulate this controller too, and draw it beside the log; may be repeated",
    )
    add(
        "--out",
        type=Path,
        default=Path("results"),
        metavar="DIR",
        help="the results folder (default: results)",
    )
    add("--format", choices=("png", "pdf", "svg"), default="png", help="of the figures (default: png)")


def run(args: argparse.Namespace) -> int:
    from benchmark._logs.reading import parse_map
    from benchmark._logs.scoring import score_log
    from benchmark._playing.figure import MAX_RECORDINGS, file_content
    from benchmark._playing.player import find_builder, find_scenario
    from benchmark._running.store import JOURNAL, Store
    from envs.utils import checks
    from leaderboard.format.files import slug, write_atomically
    from leaderboard.tables.reports import print_ranking

    scenario = find_scenario(args.scenario, "paper")
    mapping = parse_map(args.map, scenario)
    builders = {text.strip(): find_builder(text) for text in args.controller}
    checks.integer("the number of controllers", len(builders), 0, MAX_RECORDINGS - 1)
    # All are read first, so that a refused log leaves the folder as it was.
    logs = {file: score_log(file, scenario, mapping, _name(args.name, file)) for file in args.logs}
    beside = {start: _simulate(scenario, builders, start) for start in {log.start for log in logs.values()}}

    store = Store(args.out)
    shared = _shared_columns(scenario, store, args)
    for file, log in logs.items():
        row = _save(store, file, mapping, log, shared)
        stem = f"log_{slug(row['scenario'])}_{slug(row['controller'])}_{row['episode']}"
        figure = args.out / "figures" / f"{stem}.{args.format}"
        recordings = [log.recording, *beside[log.start]]
        write_atomically(figure, file_content(recordings, f"{scenario.name}, {file.name}", args.format))
        print(printable(f"{file}: {log.recording.verdict}"))
        lines = [*row["message"].split("; "), *(f"{run.name}: {run.verdict}" for run in beside[log.start])]
        print("\n".join(printable(f"  {line}") for line in (*lines, f"Figure: {figure}")))
    rows = store.fold()
    print_ranking(rows[(rows[list(shared)] == list(shared.values())).all(axis=1)])
    print(f"Episodes: {args.out / 'episodes.csv'}")
    if store.blocked is not None:
        print(f"warning: {store.blocked.strerror}. The new rows wait in {args.out / JOURNAL}")
    return 0


def _name(given: str | None, file: Path) -> str:
    from leaderboard.format.style import BUILT_IN_CONTROLLERS

    name = (file.stem if given is None else given).strip()
    if not 0 < len(name) <= _MAX_NAME or not name.isprintable():
        raise ValueError(f"--name must be 1 to {_MAX_NAME} printable characters, not {name!r:.80}")
    # The results format takes `NMPC` for `nmpc`.
    return name.lower() if name.lower() in BUILT_IN_CONTROLLERS else name


def _simulate(scenario: Scenario, builders: dict[str, Any], start: int) -> list[Recording]:
    from benchmark._playing.player import play_out
    from benchmark.episode import Rollout
    from controllers.user_code import describe_error

    recordings = []
    for text, build in builders.items():
        try:
            recordings.append(
                play_out(Rollout(scenario, 0, start), build, f"{text} (simulated)", "").recording
            )
        except Exception as error:
            raise ValueError(
                f"cannot simulate {text}: {describe_error(error)}. Try it with `play`"
            ) from error
    return recordings


def _shared_columns(scenario: Scenario, store: Store, args: argparse.Namespace) -> dict[str, Any]:
    """What all these logs' rows have in common. The call is noted in run.json."""
    import warnings

    from benchmark._running.planning.namesakes import told_apart
    from benchmark._running.planning.sources import scenario_source
    from benchmark._shell import command_line
    from envs.scenarios import NAMES
    from leaderboard.format.columns import LOG_SUITE

    stored = store.fold()
    (source,) = told_apart([scenario_source(scenario)], stored, store.folder)
    if set(stored.definition[stored.scenario == source.name].str.lower()) - {"", source.definition}:
        warnings.warn(
            f"{store.folder} holds rows on another definition of {source.name}, which cannot be ranked with "
            "these. Give the edited scenario a name of its own",
            stacklevel=2,
        )
    words = [
        "score",
        *map(str, args.logs),
        "-s",
        args.scenario,
        *(["--name", args.name] if args.name else []),
    ]
    words += [word for text in args.map for word in ("--map", text)]
    store.describe(command_line(words), {} if source.name in NAMES else {source.name: args.scenario})
    return {
        "scenario": source.name,
        "suite": LOG_SUITE,
        "env_id": source.env_id,
        "definition": source.definition,
    }


def _save(
    store: Store, file: Path, mapping: dict[str, str], log: Scored, shared: dict[str, Any]
) -> dict[str, Any]:
    from benchmark._logs import archive
    from benchmark._running.workers.tasks import Outcome

    draw, rows = archive.draw_of(file, mapping), store.fold()
    row: dict[str, Any] = {**shared, **log.scores, "controller": log.recording.name, "seed": 0, "draw": draw}
    for column in ("scenario", "controller", "suite", "seed"):
        rows = rows[rows[column] == row[column]]
    row["episode"] = archive.episode_of(store.folder, rows, draw, file)
    if row["episode"] in set(rows.episode):
        print(
            printable(f"{file} replaces episode {row['episode']} of {row['controller']}: it is the same log.")
        )
    archive.keep(store.folder, draw, file, mapping)
    store.add(Outcome(row))
    return row
