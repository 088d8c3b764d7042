"""index.html, which holds its own styles, script and figures."""

from __future__ import annotations

import base64
import math
import re
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup, escape

from envs.rendering.drawing import sketch_key
from envs.utils.digests import digest_of
from leaderboard.drawing import figures
from leaderboard.drawing.gallery import Pictures
from leaderboard.drawing.svg import marker_path
from leaderboard.format.columns import suite_summary
from leaderboard.format.text import one_line, pieces
from leaderboard.statistics import words
from leaderboard.statistics.board import MAX_DRAWN_CONTROLLERS, MAX_DRAWN_SCENARIOS, Board
from leaderboard.statistics.ranking import Ranking
from leaderboard.statistics.standings import standings
from leaderboard.tables import contents, headings


def render(board: Board, pictures: dict[str, Pictures], data: Sequence[Path]) -> str:
    """`data` are the files of rows that lie beside the page."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("leaderboard.page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"symbols": _symbols, "line": one_line, "breakable": _breakable}
    environment.tests["finite"] = math.isfinite
    script = _asset("page.js")
    details = {(r.scenario, r.suite): contents.ranking_table(board, r) for r in board.rankings}
    return environment.get_template("index.html.j2").render(
        board=board,
        pictures=pictures,
        leading=board.leading,
        data=[file.name for file in data],
        details=details,
        columns=dict.fromkeys(column for table in details.values() for column in table.columns[2:]),
        glossary=_glossary(board),
        by_scenario={
            name: standings([t for t in board.scored if t.scenario == name]) for name in board.leading
        },
        answers=[_answer(ranking) for ranking in board.rankings],
        number_of={controller: number for number, controller in enumerate(board.controllers)},
        markers={name: marker_path(style) for name, style in board.styles.items()},
        short=board.short_names(40),
        suites={suite: suite_summary(suite) for suite in board.suites},
        contents=contents,
        headings=headings,
        words=words,
        sketch_key=sketch_key,
        caption=figures.caption,
        limits={"controllers": MAX_DRAWN_CONTROLLERS, "scenarios": MAX_DRAWN_SCENARIOS},
        style=Markup(_asset("page.css")),
        script=Markup(script),
        script_digest=base64.b64encode(bytes.fromhex(digest_of(script))).decode(),
    )


def _asset(name: str) -> str:
    return (resources.files("leaderboard.page") / "templates" / name).read_text(encoding="utf-8")


def _symbols(text: str) -> Markup:
    return escape(text).replace("J_e", Markup("<i>J</i><sub>e</sub>"))


def _breakable(name: str) -> Markup:
    """A long name that wraps at its punctuation."""
    return Markup("<wbr>").join(pieces(one_line(name)))


def _glossary(board: Board) -> dict[str, str]:
    """The built-in names, and parts of names, that the page shows."""
    texts = [re.sub(r"\[.*?\]", "", text) for text in (*board.controllers, *board.view.labels)]
    parts = {part for text in texts for part in re.split(r"(?=\+|-tuned\b)", text)}
    return {name: meaning for name, meaning in headings.NAMES.items() if name in parts}


def _answer(ranking: Ranking) -> dict[str, Any]:
    """Who is safe, who of those tracks best and who is cheapest."""
    safe = [row for row in ranking.rows if row.all_safe and not row.not_run]
    timed = [row for row in safe if math.isfinite(row.step_us_p50)]
    comparable = len({row.machines for row in timed}) == 1
    others = [row for row in ranking.rows if not row.all_safe or row.not_run]
    return {
        "ranking": ranking,
        "close": next((row for row in ranking.rows[1:2] if row.close_to), None),
        "best": ranking.rows[0],
        "cheapest": min(timed, key=lambda row: row.step_us_p50) if comparable else None,
        "safe": safe,
        "unsafe": [row for row in others if words.verdict(row) == "unsafe"],
        "failed": [row for row in others if words.verdict(row) != "unsafe"],
    }
