"""A table as LaTeX that fits a paper's column."""

from __future__ import annotations

import dataclasses
import re
import unicodedata
from collections.abc import Sequence

from leaderboard.format.text import around, pieces
from leaderboard.tables.table import Cell, Table

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
)
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    # Brackets and stars would be read as arguments of the line break before them.
    **{character: "{" + character + "}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\texttt{\char18}",
    "–": "--",
    "−": "$-$",
    "…": r"\dots{}",
    "×": r"$\times$",
    "✗": r"$\dagger$",  # beside a number, a cross would read as "times"
    "µ": r"$\mu$",
    "∞": r"$\infty$",
    "≈": r"$\approx$",
    "±": r"$\pm$",
    **{
        unicodedata.lookup(f"GREEK SMALL LETTER {name.replace('lambda', 'lamda')}"): f"$\\{name}$"
        for name in _GREEK.split()
    },
}
_LATEX_ACCENTED = re.compile("[A-Za-z][\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327]")

#: In points: a column of LaTeX's two-column article, which is narrower than IEEE's and ACM's.
COLUMN_WIDTH = 229.0
_FONT_SIZE = 8
_DETAIL_SIZE = 7  # LaTeX's own fonts come in whole sizes
_GAP = 5.0  # between columns
_NAME_WIDTH = 80.0  # a longer name wraps
# Widths in Computer Modern at 8 points, rounded up. Other text fonts are narrower.
_CHARACTER_WIDTHS = {
    **dict.fromkeys(" .,:;!'|[]iljf", 2.9),
    **dict.fromkeys("-()trsI", 3.4),
    **dict.fromkeys("0123456789/acegoz–✗", 4.3),
    **dict.fromkeys("bdhknpquvxySµ_", 4.8),
    **dict.fromkeys("wCJ+×≈−", 6.7),
    **dict.fromkeys("MW…∞", 8.8),
}
_OTHER_WIDTH = 7.1


def latex_text(text: str) -> str:
    """Text that pdfLaTeX sets with no package. A character that it lacks appears as its code point."""

    def character(given: str) -> str:
        if given in _LATEX or given.isascii() or given in "ßæÆøØœŒłŁ":
            return _LATEX.get(given, given)
        if given < "\u0180" and _LATEX_ACCENTED.fullmatch(unicodedata.normalize("NFD", given)):
            return given
        return f"(U+{ord(given):04X})"

    parts = ("".join(map(character, piece)) for piece in re.split(r"(?<=-)(?=-)", text))
    return re.sub(r"\bJ\\_e\b", "$J_e$", "{}".join(parts))


def latex(table: Table, *, wide: bool = False) -> str:
    """A booktabs `tabular` to `\\input` inside a `table`. Intervals go on a line of their own.

    It fits `COLUMN_WIDTH`: minor columns are left out, and what is still too wide goes on in a block below.
    A `wide` one has every column side by side.
    """
    table = table if wide else table.narrow()
    rows = [[Cell(cell.brief) if cell.brief else cell for cell in row] for row in table.rows]
    table = dataclasses.replace(table, rows=rows)
    widths = [_column_width(table, place) + _GAP for place in range(len(table.columns))]
    places = list(range(len(widths)))
    blocks = [places] if wide else table.blocks(places, widths, COLUMN_WIDTH + _GAP)
    lines = [f"% {latex_text(comment)}" for comment in (table.title, *table.warnings, *table.notes)]
    lines.append(rf"{{\fontsize{{{_FONT_SIZE}}}{{9.5}}\selectfont\setlength{{\tabcolsep}}{{{_GAP / 2:g}pt}}%")
    width = max(sum(widths[place] for place in block) for block in blocks) - _GAP
    for block in blocks:
        sides = "".join(_side(table, place) for place in block)
        # Blocks are stretched to one width.
        kind = "tabular" if len(blocks) == 1 else "tabular*"
        stretch = "{@{}" if len(blocks) == 1 else rf"{{{width:.0f}pt}}{{@{{\extracolsep{{\fill}}}}"
        lines += [rf"\begin{{{kind}}}{stretch}{sides}@{{}}}}", *_body(table, block)]
        if block is blocks[-1]:
            # A little less than the estimate, or the remarks would widen the last column.
            lines += _remarks(table, len(block), 0.9 * width)
        lines.append(rf"\end{{{kind}}}" + ("}" if block is blocks[-1] else r"\par\medskip\noindent"))
    return "\n".join(lines) + "\n"


def _side(table: Table, place: int) -> str:
    return "l" if table.columns[place].words else "r"


def _width(text: str) -> float:
    """An upper estimate. A character that appears as its code point takes the room of eight."""
    return sum(
        _CHARACTER_WIDTHS.get(c, _OTHER_WIDTH * (8 if latex_text(c).startswith("(U+") else 1)) for c in text
    )


def _as_set(text: str, formulas: Sequence[str]) -> str:
    """For its width: a command in a formula takes about the room of one letter."""
    for formula in formulas:
        text = text.replace(formula, re.sub(r"[$^_{}]", "", re.sub(r"\\[a-zA-Z]+", "X", formula)))
    return text


def _title_lines(table: Table, place: int) -> list[str]:
    title = table.columns[place].title
    whole = any(formula in title for formula in table.formulas)
    return [title] if whole else re.split(r" (?=\S+$)|(?<=\w{3}-)", title, maxsplit=1)


def _cell_text(cell: Cell) -> str:
    return cell.text if cell.controller else re.sub(r"^-", "−", cell.text.removeprefix("✓ "))


def _column_width(table: Table, place: int) -> float:
    def fitted(text: str) -> float:
        return min(_width(_as_set(text, table.formulas)), _NAME_WIDTH)

    widths = [fitted(line) for line in _title_lines(table, place)]
    for cell in (row[place] for row in table.rows):
        bold = 1.15 if cell.tone == "best" else 1.0
        widths.append(bold * fitted(_cell_text(cell)) + _width(cell.flags))
        widths.append(0.95 * _width(cell.detail))
    return max(widths)


def _breakable(text: str) -> str:
    """LaTeX in which a long word, such as a path, can wrap: at its punctuation, or else anywhere."""

    def parts(word: str) -> list[str]:
        if _width(word) <= _NAME_WIDTH:
            return [word]
        return [
            part for piece in pieces(word) for part in ([piece] if _width(piece) <= _NAME_WIDTH else piece)
        ]

    return " ".join(r"\allowbreak{}".join(map(latex_text, parts(word))) for word in text.split(" "))


def _fitted(text: str, formulas: Sequence[str], after: str = "") -> str:
    if _width(_as_set(text, formulas)) <= _NAME_WIDTH:
        return around(text, formulas, latex_text) + after
    return (
        rf"\parbox[t]{{{_NAME_WIDTH:g}pt}}{{\raggedright {around(text, formulas, _breakable)}{after}\strut}}"
    )


def _line(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _body(table: Table, places: list[int]) -> list[str]:
    """These columns, from the top rule to the bottom one."""

    def cell(cell: Cell) -> str:
        text = _fitted(_cell_text(cell), table.formulas, cell.flags and rf"\textsuperscript{{{cell.flags}}}")
        return rf"\textbf{{{text}}}" if cell.tone == "best" else text

    def title(place: int) -> str:
        side = _side(table, place)
        parts = [_fitted(part, table.formulas) for part in _title_lines(table, place)]
        return (
            parts[0]
            if len(parts) == 1
            else rf"\shortstack[{side}]{{\strut {parts[0]}\\[-2pt]\strut {parts[1]}}}"
        )

    def detail(cell: Cell) -> str:
        return cell.detail and rf"{{\fontsize{{{_DETAIL_SIZE}}}{{8}}\selectfont {latex_text(cell.detail)}}}"

    lines = [r"\toprule", _line([title(place) for place in places]), r"\midrule"]
    for row in ([row[place] for place in places] for row in table.rows):
        lines.append(_line([cell(item) for item in row]))
        if any(item.detail for item in row):
            lines += [_line([detail(item) for item in row]), r"\addlinespace[2pt]"]
    return [*lines, r"\bottomrule"]


def _remarks(table: Table, columns: int, width: float) -> list[str]:
    def text(remark: str) -> str:
        return around(remark, table.formulas, _breakable)

    legend = [rf"\textsuperscript{{{letter}}}{text(meaning)}" for letter, meaning in table.legend.items()]
    look = rf"\fontsize{{{_DETAIL_SIZE}}}{{8}}\selectfont\raggedright"
    lines = []
    for remark in (*map(text, table.caveats), *legend):
        paragraph = rf"\parbox[t]{{{width:.0f}pt}}{{{look} {remark}\strut}}"
        lines += [r"\addlinespace[2pt]", _line([rf"\multicolumn{{{columns}}}{{@{{}}l@{{}}}}{{{paragraph}}}"])]
    return lines
