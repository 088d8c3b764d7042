"""`benchmark.score`: puts logs into a results folder, each as a row and a figure."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from benchmark import _defaults as defaults
from benchmark._given import Builder, find_builder, find_scenario, is_text, listed, named_controllers
from benchmark._logs import archive
from benchmark._logs.reading import parse_map
from benchmark._logs.scoring import score_log
from benchmark._playing.figure import MAX_RECORDINGS, file_content
from benchmark._playing.player import play_out
from benchmark._recording import Recording
from benchmark._running.planning.namesakes import told_apart
from benchmark._running.planning.sources import scenario_source
from benchmark._running.store import JOURNAL, Store
from benchmark._running.workers.tasks import Outcome
from benchmark._shell import command_line, reporter
from controllers.rollout import Rollout
from controllers.user_code import describe_error
from envs import Scenario
from envs.scenarios import NAMES
from envs.utils import checks
from leaderboard.format.columns import LOG_SUITE
from leaderboard.format.files import PathLike, slug, write_atomically
from leaderboard.format.style import BUILT_IN_CONTROLLERS
from leaderboard.tables.reports import print_ranking

_MAX_NAME = 200


def score(
    logs: PathLike | pd.DataFrame | Iterable[PathLike | pd.DataFrame],
    scenario: str | Scenario,
    *,
    name: str | None = None,
    map: Mapping[str, str] | Sequence[str] | None = None,
    controller: Any = None,
    out: PathLike = defaults.RESULTS,
    format: str = defaults.FIGURE_FORMATS[0],
    progress: bool = True,
) -> pd.DataFrame:
    """Score logs, which are files or DataFrames, into the results folder `out`, and return their rows."""
    if not (given := listed(logs)):
        raise ValueError("there is no log to score")
    checks.choice("format", format, defaults.FIGURE_FORMATS)
    task, say = find_scenario(scenario, "paper"), reporter(progress)
    pairs = [f"{key}={value}" for key, value in map.items()] if isinstance(map, Mapping) else listed(map)
    mapping = parse_map(pairs, task)
    builders = {label: find_builder(one) for label, one in named_controllers(controller).items()}
    checks.integer("the number of controllers", len(builders), 0, MAX_RECORDINGS - 1)
    with tempfile.TemporaryDirectory() as scratch:
        files = [as_file(log, Path(scratch, f"log{k}.csv")) for k, log in enumerate(given)]
        # All are read first, so that a refused log leaves the folder as it was.
        scored = {file: score_log(file, task, mapping, _name(name, file)) for file in files}
        beside = {start: _simulate(task, builders, start) for start in {log.start for log in scored.values()}}

        store, own = Store(Path(out)), set()
        shared, text = _shared_columns(task, store), scenario if isinstance(scenario, str) else None
        words = [
            "score",
            *(str(file) for file in files),
            "-s",
            str(text),
            *(["--name", name] if name else []),
        ]
        words += [word for pair in pairs for word in ("--map", pair)]
        command = command_line(words) if text and all(is_text(log) for log in given) else None
        store.describe(command, {} if shared["scenario"] in NAMES else {shared["scenario"]: text})
        for file, log in scored.items():
            label, draw = log.recording.name, archive.draw_of(file, mapping)
            earlier = _matching(
                store.fold(), scenario=shared["scenario"], suite=LOG_SUITE, controller=label, seed=0
            )
            episode = archive.episode_of(store.folder, earlier, draw, file)
            if episode in set(earlier.episode):
                say(f"{file} replaces episode {episode} of {label}: it is the same log.")
            archive.keep(store.folder, draw, file, mapping)
            store.add(Outcome(shared | log.scores | {"controller": label, "episode": episode, "draw": draw}))
            own.add((label, episode))
            figure = store.folder / f"figures/log_{slug(shared['scenario'])}_{slug(label)}_{episode}.{format}"
            recordings = [log.recording, *beside[log.start]]
            write_atomically(figure, file_content(recordings, f"{task.name}, {file.name}", format))
            say(f"{file}: {log.recording.verdict}")
            verdicts = [f"{other.name}: {other.verdict}" for other in beside[log.start]]
            for line in (*log.scores["message"].split("; "), *verdicts, f"Figure: {figure}"):
                say(f"  {line}")
    rows = _matching(store.fold(), **shared)
    if progress:
        print_ranking(rows)
    say(f"Episodes: {store.folder / 'episodes.csv'}")
    if store.blocked is not None:
        warnings.warn(
            f"{store.blocked.strerror}. The new rows wait in {store.folder / JOURNAL}", stacklevel=2
        )
    return rows[[key in own for key in zip(rows.controller, rows.episode, strict=True)]].reset_index(
        drop=True
    )


def as_file(log: Any, spare: Path) -> Path:
    """A DataFrame becomes a file too, so that the folder can keep a copy for `verify`."""
    if isinstance(log, pd.DataFrame):
        log.to_csv(spare, index=log.index.name is not None)
        return spare
    if not is_text(log):
        raise ValueError(f"a log is a file's path or a DataFrame, not {log!r:.80}")
    return Path(log)


def _matching(rows: pd.DataFrame, **values: Any) -> pd.DataFrame:
    return rows[(rows[list(values)] == list(values.values())).all(axis=1)]


def _name(given: str | None, file: Path) -> str:
    name = (file.stem if given is None else str(given)).strip()
    if not 0 < len(name) <= _MAX_NAME or not name.isprintable():
        raise ValueError(f"--name must be 1 to {_MAX_NAME} printable characters, not {name!r:.80}")
    # The results format takes `NMPC` for `nmpc`.
    return name.lower() if name.lower() in BUILT_IN_CONTROLLERS else name


def _simulate(scenario: Scenario, builders: dict[str, Builder], start: int) -> list[Recording]:
    recordings = []
    for text, build in builders.items():
        try:
            episode = play_out(Rollout(scenario, 0, start), build, f"{text} (simulated)", "")
        except Exception as error:
            raise ValueError(f"cannot simulate {text}: {describe_error(error)}. Try `play`") from error
        recordings.append(episode.recording)
    return recordings


def _shared_columns(scenario: Scenario, store: Store) -> dict[str, Any]:
    """What all these logs' rows have in common."""
    stored = store.fold()
    (source,) = told_apart([scenario_source(scenario)], stored, store.folder)
    if set(stored.definition[stored.scenario == source.name].str.lower()) - {"", source.definition}:
        warnings.warn(
            f"{store.folder} holds rows on another definition of {source.name}, which cannot be ranked with "
            "these. Give the edited scenario a name of its own",
            stacklevel=3,
        )
    names = {"scenario": source.name, "suite": LOG_SUITE, "seed": 0}
    return names | {"env_id": source.env_id, "definition": source.definition}
