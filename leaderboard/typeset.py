"""Tables as Markdown and as LaTeX. Whatever a name or a message holds, it comes out as text."""

from __future__ import annotations

import re
import unicodedata

from leaderboard.tables import Cell, Table

_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
# Markup anywhere, an underscore at a word's edge, what starts a link, and what starts a list or a quote.
_MARKDOWN = re.compile(r"[\\`*\[\]|~$#@&<>]|(?<![^\W_])_|_(?![^\W_])|:(?=[/\w])|(?<=www)\.|^[-+=](?!\d)")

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
    "γ": r"$\gamma$",
}
_LATEX_ACCENTED = re.compile("[A-Za-z][\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327]")


def markdown_text(text: str) -> str:
    escaped = _MARKDOWN.sub(lambda found: _ENTITIES.get(found[0], "\\" + found[0]), text)
    return re.sub(r"^(\d+)([.)] )", r"\1\\\2", escaped)


def markdown(table: Table) -> str:
    def cell(cell: Cell) -> str:
        text = markdown_text(cell.text + (f" ({cell.detail})" if cell.detail else ""))
        return f"**{text}**" if cell.tone == "best" else text

    header = [
        column.title if column.title == "#" else markdown_text(column.title) for column in table.columns
    ]
    rule = [":--" if first.controller else "--:" for first in table.rows[0]]
    lines = ["| " + " | ".join(row) + " |" for row in (header, rule, *(map(cell, row) for row in table.rows))]
    return "\n\n".join(["\n".join(lines), *map(markdown_text, (*table.caveats, *table.notes))]) + "\n"


def latex_text(text: str) -> str:
    """Text that pdfLaTeX sets with no package. A character that it lacks appears as its code point."""

    def character(given: str) -> str:
        if given in _LATEX or given.isascii() or given in "ßæÆøØœŒłŁ":
            return _LATEX.get(given, given)
        if given < "\u0180" and _LATEX_ACCENTED.fullmatch(unicodedata.normalize("NFD", given)):
            return given
        return f"(U+{ord(given):04X})"

    pieces = ("".join(map(character, piece)) for piece in re.split(r"(?<=-)(?=-)", text))
    return re.sub(r"\bJ\\_e\b", "$J_e$", "{}".join(pieces))


def latex(table: Table) -> str:
    """A booktabs `tabular` to `\\input` inside a `table`. Intervals go on a line of their own."""

    def cell(cell: Cell) -> str:
        text = latex_text(cell.text if cell.controller else re.sub(r"^-", "−", cell.text.removeprefix("✓ ")))
        return rf"\textbf{{{text}}}" if cell.tone == "best" else text

    def title(text: str, alignment: str) -> str:
        parts = [latex_text(part) for part in re.split(r" (?=\S+$)|(?<=\w{6}-)", text, maxsplit=1)]
        return parts[0] if len(parts) == 1 else rf"\shortstack[{alignment}]{{{parts[0]}\\\strut {parts[1]}}}"

    def line(cells: list[str]) -> str:
        return " & ".join(cells) + r" \\"

    alignments = ["l" if first.controller else "r" for first in table.rows[0]]
    lines = [
        *(f"% {latex_text(comment)}" for comment in (table.title, *table.notes)),
        rf"\begin{{tabular}}{{{''.join(alignments)}}}",
        r"\toprule",
        line([title(column.title, side) for column, side in zip(table.columns, alignments, strict=True)]),
        r"\midrule",
    ]
    for row in table.rows:
        lines.append(line([cell(item) for item in row]))
        if any(item.detail for item in row):
            details = [item.detail and rf"{{\scriptsize {latex_text(item.detail)}}}" for item in row]
            lines += [line(details), r"\addlinespace[2pt]"]
    lines.append(r"\bottomrule")
    for note in table.caveats:
        lines.append(r"\addlinespace[2pt]")
        lines.append(line([rf"\multicolumn{{{len(alignments)}}}{{l}}{{\footnotesize {latex_text(note)}}}"]))
    return "\n".join([*lines, r"\end{tabular}"]) + "\n"
