"""From results folders to a folder with the page, tables and figures for papers, and the merged results."""

from __future__ import annotations

import gzip
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

from envs.utils import checks
from envs.utils.digests import digest_of
from leaderboard import best_known, results, trajectories
from leaderboard.drawing.gallery import Gallery
from leaderboard.format.columns import LOG_SUITE, own_metrics
from leaderboard.format.files import PathLike, write_atomically
from leaderboard.format.text import formulas_in, one_line
from leaderboard.page.index import render
from leaderboard.statistics import consistency, logs, score, selection, words
from leaderboard.statistics.board import Board, View, gather
from leaderboard.statistics.episodes import Groups
from leaderboard.statistics.merge import Merged, find_files, merge
from leaderboard.tables import contents, headings
from leaderboard.tables.latex import latex
from leaderboard.tables.markdown import markdown, markdown_text

__all__ = ["build"]


def build(
    dirs: Iterable[PathLike] | PathLike,
    out: PathLike,
    *,
    pdf: bool = False,
    prefer_first: bool = False,
    only: Iterable[str] = (),
    labels: selection.Labels = (),
    groups: Groups | Iterable[str] = (),
    columns: Iterable[str] = (),
    keep_order: bool = False,
    math: bool = False,
    plane: Sequence[int] | str = (),
    score_suites: Iterable[str] = (),
    compress: bool = False,
    store_best: PathLike | None = None,
) -> Path:
    """Write the leaderboard of these folders into `out`, and return the path of its index.html.

    `only` limits it to some controllers. `labels` says what its tables and figures call a controller.
    `groups` shows several as one, as in `{"Ours": "runs/*/policy.npz"}`. The rest are the command's flags.
    """
    out = Path(out)
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file, and the leaderboard needs a folder")
    paths = [dirs] if isinstance(dirs, str | os.PathLike) else dirs
    merged = merge(find_files(paths, skip=out), prefer_first=prefer_first)
    groups, only = selection.grouped(groups, merged.frame.controller), selection.listed(only)
    merged = selection.limited(merged, only, groups)
    names = selection.shown_names(groups, merged.frame.controller).values()
    labels, titles = selection.checked_labels(labels, names), _titles(columns, own_metrics(merged.frame))
    if keep_order and not only:
        raise ValueError("--keep-order keeps the order of --only, so name the rows with that")
    chosen = (*labels.values(), *groups, *titles.values())
    view = View(
        groups={name: members for name, members in groups.items() if name in names},
        labels=labels,
        order=[labels.get(name, name) for name in dict.fromkeys(only) if keep_order],
        columns=titles,
        formulas=[formula for text in chosen if math for formula in formulas_in(text)],
        plane=_plane(plane),
        score_suites=selection.listed(score_suites),
    )
    file = _merged_file(merged, out, compress)
    if store_best is not None:
        score.store_best(merged.frame, Path(store_best))
    board = gather(merged, view)
    for controller in sorted(consistency.edited_controllers(merged.frame)):
        warnings.warn(words.edited(controller), stacklevel=2)
    for name, versions in own_metrics(merged.frame).items():
        if len(versions) > 1:
            warnings.warn(f"the metric {name} was edited between runs. Run them all again", stacklevel=2)
    # A PDF from an earlier build must not be left to show old results.
    gallery = Gallery(board, pdf=pdf or (out / "figures" / "safety.pdf").exists())
    in_place = [source for source in merged.files if source.parent.resolve() == out.resolve()]
    html = render(board, gallery.pictures, [file] if file else in_place)
    if file:
        _write_merged(merged, board, file)  # first, as it is the likeliest to be open in another program
    for name, content in gallery.files.items():
        write_atomically(out / "figures" / name, content)
    _write_tables(board, out)
    write_atomically(out / "index.html", html)
    return out / "index.html"


def _titles(columns: Iterable[str], metrics: Iterable[str]) -> dict[str, str]:
    """From texts such as `safe,J_e,energy=$E$`. A comma in a formula ends nothing."""
    items = (item for text in selection.listed(columns) for item in re.findall(r"(?:\$[^$]*\$|[^,])+", text))
    pairs = (item.partition("=")[::2] for item in items)
    return {checks.choice("column", k.strip(), [*headings.KEYS, *metrics]): one_line(t) for k, t in pairs}


def _plane(plane: Sequence[int] | str) -> list[int]:
    parts = [str(part).strip() for part in (plane.split(",") if isinstance(plane, str) else plane)]
    if parts and not (len(parts) == 2 and all(map(str.isdecimal, parts)) and parts[0] != parts[1]):
        raise ValueError(f"the plane is two states' places, counted from 0, such as 0,2, and not {plane!r}")
    return [int(part) for part in parts]


def _write_tables(board: Board, out: Path) -> None:
    makers = (
        contents.overall_table,
        contents.realtime_table,
        contents.headline_table,
        contents.paper_five_table,
    )
    summaries = [*(table for make in makers if (table := make(board))), contents.safety_table(board)]
    details = [contents.ranking_table(board, ranking) for ranking in board.rankings]
    for table in (*summaries, *details):
        write_atomically(out / "tables" / f"{table.name}.md", markdown(table))
        write_atomically(out / "tables" / f"{table.name}.tex", latex(table))
        write_atomically(out / "tables" / "wide" / f"{table.name}.tex", latex(table, wide=True))
    if board.crowded:
        details = [contents.scenario_table(board, scenario) for scenario in board.leading]
    rules = f"{headings.SCORE_RULE}\n\n{headings.RULE} {headings.MARKS}"
    parts = [f"# SafeTrack leaderboard\n\nFrom {words.plural(board.episodes, 'episode')}. {rules}\n"]
    for table in (*(table.narrow() for table in summaries), *details):
        parts.append(f"## {markdown_text(table.title)}\n\n{markdown(table)}")
    about = "".join(f"- {term}: {markdown_text(text)}\n" for term, text in contents.provenance(board))
    parts.append(f"## How these results were made\n\n{about}")
    write_atomically(out / "leaderboard.md", "\n".join(parts))


def _merged_file(merged: Merged, out: Path, compress: bool) -> Path | None:
    """Where the merged rows go, unless that would overwrite a run's results. Compressed ones stay so."""
    if any(source.parent.resolve() == out.resolve() for source in merged.files):
        if compress:
            raise ValueError("--compress writes a copy of the rows, so give it another folder with --out")
        return None
    for file in (held := results.episodes_files(out)):
        mark = results.read_run(out).get("merged")
        if not isinstance(mark, dict) or mark.get("sha256") != _digest(file.read_bytes()):
            message = f"{file} holds other results, which are kept and are not on this leaderboard"
            warnings.warn(message, stacklevel=3)
            return None
    return out / results.COMPRESSED_FILE if compress else held[0] if held else out / results.EPISODES_FILE


def _write_merged(merged: Merged, board: Board, file: Path) -> None:
    """Make its folder a results folder too, with only the drawn trajectories."""
    out = file.parent
    held = results.episodes_files(out)
    earlier = results.read_run(out)["merged"] if held else {}
    runs = [run for runs in board.drawn.values() for run in runs]
    content = results.episodes_text(merged.frame).encode("utf-8", "backslashreplace")
    content = gzip.compress(content, mtime=0) if file.name == results.COMPRESSED_FILE else content
    mark = {"sha256": _digest(content), "trajectories": [Path(run.file_name).name for run in runs]}
    write_atomically(file, content)
    results.write_run(merged.run | {"merged": mark}, out)
    for replaced in set(held) - {file}:
        replaced.unlink()
    for name in earlier.get("trajectories", ()):
        (out / trajectories.FOLDER / Path(str(name)).name).unlink(missing_ok=True)
    for run in runs:
        trajectories.save(run.trajectory.for_figures(), out / run.file_name)
    for row, draw in merged.frame.draw[merged.frame.suite == LOG_SUITE].items():
        logs.carry_over(draw.lower(), merged.folder_of(row), out)
    best_known.carry_over([source.parent for source in merged.files], out)


def _digest(content: bytes) -> str:
    # Git may change the line ends.
    return digest_of(content.replace(b"\r\n", b"\n"))
