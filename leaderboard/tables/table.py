"""A table of plain text. Whatever a name or a message in it holds, each writer sets it as text."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence


@dataclasses.dataclass(frozen=True)
class Cell:
    text: str
    value: float = math.nan  # what it sorts by
    detail: str = ""
    tone: str = ""  # "good", "bad" or "warn", which the text always says too, or "best"
    controller: str | None = None
    flags: str = ""  # marks that the table's remarks explain
    brief: str = ""  # text and detail in one, for where room is short

    @property
    def in_one_line(self) -> str:
        return f"{self.text} ({self.detail})" if self.detail else self.text


@dataclasses.dataclass(frozen=True)
class Column:
    title: str
    about: str = ""
    more_is_better: bool = False
    minor: bool = False  # left out where the table must be narrow
    words: bool = False  # set flush left and may wrap, as a number never does
    key: str = ""  # by which a user chooses it; one without is always there


Row = Mapping[Column, Cell | None]


@dataclasses.dataclass(frozen=True)
class Table:
    name: str  # of its files
    title: str
    columns: list[Column]
    rows: list[list[Cell]]
    caveats: Sequence[str] = ()  # what a reader must know to compare the rows
    notes: Sequence[str] = ()  # about single rows
    legend: Mapping[str, str] = dataclasses.field(default_factory=dict)  # by flag
    warnings: Sequence[str] = ()  # about single rows, with what to try
    formulas: Sequence[str] = ()  # the only pieces of its text that are LaTeX, with their dollar signs

    @classmethod
    def of(cls, headings: Iterable[str], rows: Iterable[Iterable[Cell | str]], words: int = 1) -> Table:
        """A table with no title. Its first `words` columns hold words, and the others numbers."""
        columns = [Column(title, words=place < words) for place, title in enumerate(headings)]
        return cls("", "", columns, [[Cell(c) if isinstance(c, str) else c for c in row] for row in rows])

    @classmethod
    def of_rows(cls, rows: Sequence[Row]) -> Table:
        """A table with no title, of the columns in which some row has a cell."""
        columns = [column for column in rows[0] if any(row[column] for row in rows)]
        return cls("", "", columns, [[row[column] or Cell("") for column in columns] for row in rows])

    def narrow(self) -> Table:
        return self._with([place for place, column in enumerate(self.columns) if not column.minor])

    def chosen(self, titles: Mapping[str, str]) -> Table:
        """With those of these columns that it has, in this order, under a title if one is given."""
        places = {column.key: place for place, column in reversed(list(enumerate(self.columns)))}
        fixed = [place for place, column in enumerate(self.columns) if not column.key]
        table = self._with(fixed + [places[key] for key in titles if key in places])
        columns = [
            dataclasses.replace(c, title=titles.get(c.key) or c.title, minor=False) for c in table.columns
        ]
        return dataclasses.replace(table, columns=columns)

    def _with(self, places: Sequence[int]) -> Table:
        rows = [[row[place] for place in places] for row in self.rows]
        return dataclasses.replace(self, columns=[self.columns[place] for place in places], rows=rows)

    def blocks(self, places: Sequence[int], widths: Sequence[float], limit: float) -> list[list[int]]:
        """These columns in groups that each fit `limit`, and each repeat the rows' names."""
        first = next(place for place, column in enumerate(self.columns) if column.words) + 1
        blocks = [list(places[: first + 1])]
        for place in places[first + 1 :]:
            if sum(widths[other] for other in (*blocks[-1], place)) > limit:
                blocks.append(list(places[:first]))
            blocks[-1].append(place)
        return blocks
