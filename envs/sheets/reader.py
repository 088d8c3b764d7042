"""CSV files as spreadsheets save them: any encoding, separator and decimal mark."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

MAX_BYTES = 2**30
Record = tuple[int, tuple[str, ...]]  # the line on which a row starts, and its cells

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
SEPARATORS = ",;\t|"
HEADER_SEARCH_LINES = 200

# A spreadsheet that splits at semicolons or tabs starts a cell after each, so those places are guarded too.
_CELL_START, _FORMULA = r"(?:^|(?<=[;\t]))", r"(?=['\s]*[=+\-@])"
_NEEDS_GUARD = re.compile(_CELL_START + _FORMULA)
_GUARD = re.compile(_CELL_START + "'" + _FORMULA)


def text_cell(text: str) -> str:
    """`text` as a CSV field that no spreadsheet takes for a formula."""
    text = _NEEDS_GUARD.sub("'", text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]|^ ', text) else text


def unguard(cell: str) -> str:
    return _GUARD.sub("", cell) if "'" in cell else cell


@dataclass(frozen=True)
class Sheet:
    """The cells under a header, as text."""

    path: Path
    columns: dict[str, Sequence[str]]
    lines: list[int]  # where each row starts in the file
    separator: str
    legacy_encoding: bool  # so any letter outside ASCII is a guess
    units: dict[str, str] = field(default_factory=dict)  # from a line below the header

    def error(self, row: int, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.lines[row]}: {cause}")


def read_sheet(path: Path, known: Sequence[str], required: Iterable[str], last: Sequence[str] = ()) -> Sheet:
    """Find the header by the `known` column names, which keep their spelling whatever the file's.

    `last` are known too, and may be missing from a row's end: some programs drop empty cells there.
    """
    known = (*known, *last)
    text, legacy = decode(path)
    stream = io.StringIO(text, newline="")
    spellings = {plain(name): name for name in known}
    skipped, separator = _find_header(path, stream, spellings)
    (header_line, header), *records = split_records(path, stream, separator, skipped)
    names = [spellings.get(plain(cell), unguard(cell.strip())) for cell in header]
    if missing := [name for name in required if name not in names]:
        raise ValueError(f"{path}, line {header_line}: the header has no column {', '.join(missing)}")
    for name in known:
        if names.count(name) > 1:
            raise ValueError(f"{path}, line {header_line}: the header has the column {name} twice")
    needed = max(i for i, name in enumerate(names) if name in known and name not in last) + 1
    # Files that were joined end to end repeat the header.
    body = [(line, cells) for line, cells in records if cells != header]
    return tabulate(path, names, body, needed, separator, legacy)


def tabulate(
    path: Path, names: Sequence[str], body: list[Record], needed: int, separator: str, legacy: bool
) -> Sheet:
    """Rows as columns. Each row must have its first `needed` cells."""
    width = len(names)
    for index, (line, cells) in enumerate(body):
        if len(cells) != width:
            if len(cells) < needed or "".join(cells[width:]).strip():
                raise ValueError(
                    f"{path}, line {line}: {len(cells)} cells where the header has {width}. The row is cut "
                    f"short, does not belong to the table, or holds an unquoted {separator!r}"
                )
            body[index] = line, (cells + ("",) * width)[:width]
    by_column = list(zip(*(cells for _, cells in body), strict=True)) or [()] * width
    columns: dict[str, Sequence[str]] = {}
    for position, (name, values) in enumerate(zip(names, by_column, strict=True), start=1):
        if name and name not in columns:
            columns[name] = values
        elif any(map(str.strip, values)):
            columns[f"{name or 'column'} {position}"] = values
    return Sheet(path, columns, [line for line, _ in body], separator, legacy)


def plain(name: str) -> str:
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", name).lower()


def _content(path: Path) -> bytes:
    """Unpacked, if its name ends in .gz."""
    if path.stat().st_size <= MAX_BYTES:
        data = path.read_bytes()
        if path.suffix.lower() == ".gz":
            try:
                data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                raise ValueError(f"{path} cannot be unpacked: {error}") from None
        if len(data) <= MAX_BYTES:
            return data
    raise ValueError(f"{path} is over the limit of {MAX_BYTES // 2**20:,} MB")


def decode(path: Path) -> tuple[str, bool]:
    data = _content(path)
    if data.startswith(_WORKBOOKS):
        raise ValueError(f"{path} is a workbook or an archive, not text. Save it as CSV UTF-8")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:64]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8").lstrip("\ufeff"), False
    except UnicodeDecodeError as error:
        if encoding is None:
            return data.decode("cp1252", "replace"), True
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(f"{path}, line {line}: not valid {encoding.upper()} ({error.reason})") from None


def _find_header(path: Path, stream: io.StringIO, spellings: dict[str, str]) -> tuple[int, str]:
    """Leave `stream` at the line with most known names. Return the lines before it, and its separator."""
    candidates = []
    for skipped in range(HEADER_SEARCH_LINES):
        position, line = stream.tell(), stream.readline()
        for separator in SEPARATORS:
            cells = {plain(cell.replace('"', "")) for cell in line[:10_000].split(separator)}
            candidates.append((-len(cells & spellings.keys()), skipped, position, separator))
    found, skipped, position, separator = min(candidates)
    if -found < 3:
        first = ", ".join(list(spellings.values())[:3])
        raise ValueError(f"{path}, line 1: found no header with the columns {first} and so on")
    stream.seek(position)
    return skipped, separator


def split_records(path: Path, stream: io.StringIO, separator: str, skipped: int) -> list[Record]:
    """The rows that hold anything, each with the line on which it starts."""
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True, strict=True)
    records, line = [], skipped + 1
    try:
        for cells in reader:
            if cells and (cells[0].strip(" \t\xa0\x1a") or "".join(cells).strip(" \t\xa0\x1a")):
                # The garbage collector skips tuples of text, which a large file has many of.
                records.append((line, (cells[0].lstrip("\ufeff"), *cells[1:])))
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: a stray or unclosed quotation mark ({error})") from None
    return records
