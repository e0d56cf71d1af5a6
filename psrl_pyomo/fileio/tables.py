"""CSV tables as people save them: any common delimiter, a title above the header, empty rows."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, islice
from typing import TextIO

import numpy as np

from psrl_pyomo.errors import InputError, listing, logger
from psrl_pyomo.fileio.names import as_name, unescape_formula
from psrl_pyomo.fileio.numbers import BLANK_CELLS, decimal_mark, parse_count, parse_number
from psrl_pyomo.fileio.text import PathLike, located, open_text
from psrl_pyomo.mdp.space import Floats

DELIMITERS = ",;\t|"
HEADER_WITHIN = 100
MAX_HEADER_CHARACTERS = 2**20
CHUNK_ROWS = 2000  # Small enough to stay in the processor's cache, which doubles the speed.


@lru_cache(maxsize=2**16)  # It is asked of every distinct name in every chunk.
def _heading(cell: str) -> str:
    return re.sub(r"[\s_\-\ufeff]+", "", cell.strip().strip('"')).casefold()


@dataclass
class Chunk:
    """Some rows of a table, by column."""

    path: PathLike
    delimiter: str
    lines: Sequence[int]
    columns: dict[str, Sequence[str]]
    marks: dict[str, str | None]  # The decimal mark that each column has shown so far.

    def where(self, row: int) -> str:
        return self.locator()(row)

    def locator(self) -> Callable[[int], str]:
        path, lines = self.path, self.lines
        return lambda row: f"{path}, line {lines[row]}"

    def name(self, column: str, row: int) -> str:
        with located(f"{self.where(row)}, `{column}`"):
            return as_name(unescape_formula(self.columns[column][row].strip()))

    def names(self, column: str) -> list[str]:
        cells, cleaned = self.columns[column], {}
        for row, cell in enumerate(cells):
            if cell not in cleaned:
                cleaned[cell] = self.name(column, row)
        return [cleaned[cell] for cell in cells]

    def numbers(self, column: str, *, whole: bool = False, blanks: bool = False) -> Floats:
        """The column as finite numbers. With `blanks`, an empty cell is NaN."""
        cells = self.columns[column]
        joined = "".join(cells)
        plain = joined.isdigit() if whole else "_" not in joined and self.marks.get(column) != ","
        try:
            if plain and np.isfinite(values := np.fromiter(map(float, cells), float, len(cells))).all():
                return values
        except ValueError:
            pass
        parsed = dict.fromkeys(cells, np.nan)
        mark = self.marks[column] = self.marks.get(column) or decimal_mark(parsed)
        if mark is None and whole and self.delimiter == ",":
            mark = "." if any("," in cell and not cell.endswith(",000") for cell in parsed) else None
        elif mark is None and not whole and self.delimiter == ";" and "." not in joined:
            mark = ","
        for cell in parsed:
            try:
                if not (blanks and cell.strip().casefold() in BLANK_CELLS):
                    parsed[cell] = parse_count(cell, mark) if whole else parse_number(cell, mark)
            except InputError as error:
                raise InputError(f"{self.where(cells.index(cell))}, `{column}`: {error}") from None
        return np.fromiter(map(parsed.__getitem__, cells), float, len(cells))


def read_chunks(
    path: PathLike,
    required: Sequence[str],
    optional: Sequence[str] = (),
    renamed: Mapping[str, str] | None = None,
    streamed: bool = False,
) -> Iterator[Chunk]:
    """The wanted columns, a chunk of rows at a time. `renamed` maps our names to the file's, or to "" for none."""
    optional = [name for name in optional if (renamed or {}).get(name) != ""]
    renamed = {name: heading for name, heading in (renamed or {}).items() if heading or name in required}
    headings = {name: _heading(renamed.get(name, name)) for name in (*required, *optional)}
    taken = {headings[name] for name in renamed}
    headings = {name: text for name, text in headings.items() if name in renamed or text not in taken}
    if len(set(headings.values())) < len(headings) or not set(required) <= set(headings):
        raise InputError(f"{path}: one column is mapped to two names. Give each its own --column.")
    with open_text(path, streamed, lines=True) as stream:
        needed = {name: headings[name] for name in (*required, *renamed)}
        line, delimiter, header = _find_header(path, stream, needed, renamed)
        places = {name: header.index(text) for name, text in headings.items() if text in header}
        if repeated := [name for name in places if header.count(headings[name]) > 1]:
            raise InputError(f"{path}, line {line}: two columns are headed {repeated[0]!r}. Rename one.")
        reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
        marks: dict[str, str | None] = {}
        while True:
            before = reader.line_num
            try:
                rows = list(islice(reader, CHUNK_ROWS))
            except csv.Error as error:
                raise InputError(f"{path}, line {line + reader.line_num}: {error}. Check its quotes.") from None
            if not rows:
                return
            lines: Sequence[int] = range(line + before + 1, line + before + 1 + len(rows))
            if reader.line_num - before > len(rows):
                lines = _lines_of_tall_rows(path, rows, lines[0], delimiter, len(required))
            columns = list(zip(*rows, strict=False))
            key = places[required[0]]
            if set(map(len, rows)) != {len(header)} or _has_odd_cells(columns[key], header[key]):
                lines, rows = _tidy(path, lines, rows, header)
                columns = list(zip(*rows, strict=True))
            if rows:
                yield Chunk(path, delimiter, lines, {n: columns[at] for n, at in places.items()}, marks)


def _has_odd_cells(cells: Sequence[str], heading: str) -> bool:
    return any(_heading(cell) in ("", heading) or cell.startswith("#") for cell in set(cells))


def _lines_of_tall_rows(path: PathLike, rows: list[list[str]], line: int, delimiter: str, width: int) -> list[int]:
    """Each row's line when cells hold line breaks. A quote left open would swallow whole rows unseen."""
    lines = []
    for row in rows:
        lines.append(line)
        inner = [text for cell in row for text in cell.split("\n")[1:]]
        if any(text.count(delimiter) >= width - 1 for text in inner):
            raise InputError(f"{path}, line {line}: a quote runs on over the next rows. Close or remove it.")
        line += 1 + len(inner)
    return lines


def _tidy(
    path: PathLike, lines: Sequence[int], rows: list[list[str]], header: list[str]
) -> tuple[list[int], list[list[str]]]:
    """Drop empty rows, comments and repeated headers, and give every row the header's width."""
    width = len(header)
    kept_lines, kept_rows = [], []
    for line, row in zip(lines, rows, strict=True):
        if not "".join(row).strip(" \t\x1a\u00a0") or (row[0].startswith("#") and not "".join(row[1:])):
            continue
        if row[0][-1:].casefold() == header[0][-1:] and [_heading(cell) for cell in row] == header:
            logger.warning(f"{path}, line {line}: the header is repeated. If logs were joined, they may overlap.")
            continue
        if len(row) > width and "".join(row[width:]).strip():
            raise InputError(
                f"{path}, line {line}: {len(row)} cells under {width} headings. "
                "Put quotes round a cell that holds the delimiter, such as a decimal comma."
            )
        kept_lines.append(line)
        kept_rows.append(row if len(row) == width else (row + [""] * width)[:width])
    return kept_lines, kept_rows


def _find_header(
    path: PathLike, stream: TextIO, needed: Mapping[str, str], renamed: Mapping[str, str]
) -> tuple[int, str, list[str]]:
    nearest: list[str] = []
    missing = list(needed)
    for line in range(1, HEADER_WITHIN + 1):
        text = stream.readline(MAX_HEADER_CHARACTERS).lstrip("#")
        for delimiter in DELIMITERS:
            try:
                cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            header = [_heading(cell) for cell in cells]
            absent = [name for name, heading in needed.items() if heading not in header]
            if not absent:
                return line, delimiter, header
            cells = [cell for cell in cells if cell.strip()]
            if (len(absent), -len(cells)) < (len(missing), -max(len(nearest), 1)):
                nearest, missing = cells, absent
    seen = f" The nearest row has {listing(nearest)}." if nearest else ""
    raise InputError(
        f"{path}: no header row with the column {listing(renamed.get(name, name) for name in missing)}.{seen} "
        f"Add a header, or for a log map your own with --column {missing[0]}=NAME."
    )


def read_rows(
    path: PathLike, names: Sequence[str], number: str | None, optional: Sequence[str] = ()
) -> tuple[dict[str, list[str]], Floats, list[int]]:
    """A whole table: its columns of names, its one column of numbers, and each row's line."""
    chunks = list(read_chunks(path, [*names, *([number] if number else [])], optional))
    present = [*names, *(name for name in optional if chunks and name in chunks[0].columns)]
    columns = {name: list(chain.from_iterable(chunk.names(name) for chunk in chunks)) for name in present}
    numbers = np.concatenate([np.zeros(0), *(chunk.numbers(number) for chunk in chunks if number)])
    return columns, numbers, [line for chunk in chunks for line in chunk.lines]
