"""`benchmark.score`: puts logs into a results folder, each as a row and a figure."""

from __future__ import annotations

import dataclasses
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
from benchmark._running.planning.metrics import (
    GivenMetrics,
    metric_source,
    named_metrics,
    refuse_taken_columns,
)
from benchmark._running.planning.namesakes import told_apart
from benchmark._running.planning.sources import scenario_source
from benchmark._running.store import Store
from benchmark._running.workers.metrics import entered, failed_metrics, find
from benchmark._running.workers.tasks import Outcome, ScenarioSource
from benchmark._shell import command_line, reporter
from controllers.rollout import Rollout
from controllers.user_code import describe_error
from envs import Scenario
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
    metrics: GivenMetrics = None,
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
    named = named_metrics(metrics)
    versions = {column: metric_source(column, metric).version for column, metric in named.items()}
    functions = {column: find(one) if isinstance(one, str) else one for column, one in named.items()}
    with tempfile.TemporaryDirectory() as scratch:
        files = [as_file(log, Path(scratch, f"log{k}.csv")) for k, log in enumerate(given)]
        # All are read first, so that a refused log leaves the folder as it was.
        scored = {file: score_log(file, task, mapping, _name(name, file), functions) for file in files}
        beside = {start: _simulate(task, builders, start) for start in {log.start for log in scored.values()}}

        store, own = Store(Path(out)), set()
        refuse_taken_columns(named, store.fold(), store.folder)
        source = _source(task, scenario if isinstance(scenario, str) else None, store)
        shared = {"scenario": source.name, "suite": LOG_SUITE, "seed": 0}
        shared |= {"env_id": source.env_id, "definition": source.definition}
        flags = {"-s": [scenario], "--name": listed(name), "--map": pairs, "--metric": list(named.values())}
        store.describe(_command(given, flags), [source], {})
        for file, log in scored.items():
            label, draw = log.recording.name, archive.draw_of(file, mapping)
            earlier = _matching(
                store.fold(), scenario=shared["scenario"], suite=LOG_SUITE, controller=label, seed=0
            )
            episode = archive.episode_of(store.folder, earlier, draw, file)
            if episode in set(earlier.episode):
                say(f"{file} replaces episode {episode} of {label}: it is the same log.")
            archive.keep(store.folder, draw, file, mapping)
            row = shared | log.scores | {"controller": label, "episode": episode, "draw": draw}
            store.add(Outcome(entered(row, versions, log.readings)))
            own.add((label, episode))
            figure = store.folder / f"figures/log_{slug(source.name)}_{slug(label)}_{episode}.{format}"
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
    store.warn_if_blocked()
    rows = rows[[key in own for key in zip(rows.controller, rows.episode, strict=True)]]
    for warning in failed_metrics(rows, named):
        warnings.warn(warning, stacklevel=2)
    return rows.reset_index(drop=True)


def _command(logs: list[Any], flags: Mapping[str, list[Any]]) -> str:
    """Empty if it was given an object."""
    words = [*logs, *(word for flag, values in flags.items() for value in values for word in (flag, value))]
    return command_line(["score", *(str(word) for word in words)]) if all(map(is_text, words)) else ""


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


def _source(scenario: Scenario, text: str | None, store: Store) -> ScenarioSource:
    stored = store.fold()
    (source,) = told_apart([scenario_source(scenario)], stored, store.folder)
    if set(stored.definition[stored.scenario == source.name].str.lower()) - {"", source.definition}:
        warnings.warn(
            f"{store.folder} holds rows on another definition of {source.name}, which cannot be ranked with "
            "these. Give the edited scenario a name of its own",
            stacklevel=3,
        )
    return dataclasses.replace(source, text=text)
