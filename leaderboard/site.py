"""From results folders to a folder with the page, tables and figures for papers, and the merged results."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from pathlib import Path

from envs.utils.digests import digest_of
from leaderboard import best_known, results, trajectories
from leaderboard.drawing.gallery import Gallery
from leaderboard.format.columns import LOG_SUITE
from leaderboard.format.files import PathLike, write_atomically
from leaderboard.page.index import render
from leaderboard.statistics import consistency, logs, selection, words
from leaderboard.statistics.board import Board, gather
from leaderboard.statistics.merge import Merged, find_files, merge
from leaderboard.tables import contents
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
) -> Path:
    """Write the leaderboard of these folders into `out`, and return the path of its index.html.

    `only` limits it to some controllers. `labels` says what its tables and figures call a controller.
    """
    out = Path(out)
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file, and the leaderboard needs a folder")
    paths = [dirs] if isinstance(dirs, str | os.PathLike) else dirs
    merged = merge(find_files(paths, skip=out), prefer_first=prefer_first)
    merged = selection.limited(merged, only)
    board = gather(merged, selection.checked_labels(labels, merged.frame.controller.unique()))
    for controller in sorted(consistency.edited_controllers(merged.frame)):
        warnings.warn(words.edited(controller), stacklevel=2)
    # A PDF from an earlier build must not be left to show old results.
    gallery = Gallery(board, pdf=pdf or (out / "figures" / "safety.pdf").exists())
    html = render(board, gallery.pictures)
    _write_merged(merged, board, out)  # first, as it is the likeliest to be open in another program
    for name, content in gallery.files.items():
        write_atomically(out / "figures" / name, content)
    _write_tables(board, out)
    write_atomically(out / "index.html", html)
    return out / "index.html"


def _write_tables(board: Board, out: Path) -> None:
    headline = [contents.headline_table, contents.paper_five_table, contents.overall_table]
    everything = [table for make in headline if board.standings and (table := make(board))]
    everything.append(contents.safety_table(board))
    everything += [contents.ranking_table(board, ranking) for ranking in board.rankings]
    parts = [f"# SafeTrack leaderboard\n\nFrom {words.plural(board.episodes, 'episode')}. {contents.RULE}\n"]
    for table in everything:
        text = markdown(table)
        write_atomically(out / "tables" / f"{table.name}.md", text)
        write_atomically(out / "tables" / f"{table.name}.tex", latex(table))
        write_atomically(out / "tables" / "wide" / f"{table.name}.tex", latex(table, wide=True))
        rule = f"{contents.OVERALL_RULE}\n\n" if table.name == "overall" else ""
        parts.append(f"## {markdown_text(table.title)}\n\n{rule}{text}")
    about = "".join(f"- {term}: {markdown_text(text)}\n" for term, text in contents.provenance(board))
    parts.append(f"## How these results were made\n\n{about}")
    write_atomically(out / "leaderboard.md", "\n".join(parts))


def _write_merged(merged: Merged, board: Board, out: Path) -> None:
    """Make `out` a results folder too, with only the drawn trajectories. No run's results are overwritten."""
    file = out / results.EPISODES_FILE
    if any(source.parent.resolve() == out.resolve() for source in merged.files):
        return
    earlier = results.read_run(out).get("merged") if file.exists() else {}
    if not isinstance(earlier, dict) or (
        file.exists() and earlier.get("sha256") != _digest(file.read_bytes())
    ):
        warnings.warn(
            f"{file} holds other results, which are kept and are not on this leaderboard", stacklevel=3
        )
        return
    runs = [run for runs in board.drawn.values() for run in runs]
    content = results.episodes_text(merged.frame).encode("utf-8", "backslashreplace")
    mark = {"sha256": _digest(content), "trajectories": [Path(run.file_name).name for run in runs]}
    write_atomically(file, content)
    results.write_run(merged.run | {"merged": mark}, out)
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
