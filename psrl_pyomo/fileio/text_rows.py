"""Rows of text as people keep them: with comments, repeated headers, totals and footnotes among the data."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.fileio.chunks import SHEET_ERROR, Chunk, Layout
from psrl_pyomo.portable.readings import JOINED, column_key

TOTAL = re.compile(r"(?i)(.{1,40} )?((grand |sub-?)?totals?|totale|totaal|summe|gesamt(ergebnis)?)|sum|mean|average")
# A label with its colon, three words, or the count under an SQL query's result.
FOOTNOTE = re.compile(r"(?s).*([^\W\d]{2}:|\w\W*\s\W*\w+\W*\s\W*\w).*|\(\d+ rows?\)")


@lru_cache(maxsize=2**16)  # It is asked of every distinct name in every chunk.
def _heading(cell: str) -> str:
    return column_key(cell)


def _is_total(cell: str) -> bool:
    text = cell.strip(" :")
    return text[-1:].isalpha() and TOTAL.fullmatch(text) is not None


def has_odd_cells(cells: Iterable[str], heading: str) -> bool:
    """Whether the first wanted column shows a row that may be no data."""
    return any(_heading(cell) in ("", heading) or cell.startswith("#") or _is_total(cell) for cell in set(cells))


def chunk_of_rows(layout: Layout, lines: Sequence[int], rows: list[list[str]]) -> Iterator[Chunk]:
    """Rows of text as a chunk, unless none is left once they are tidied."""
    import pyarrow as pa

    columns, key, footnote = list(zip(*rows, strict=False)), layout.key_place, None
    ragged = set(map(len, rows)) != {len(layout.header)}
    if ragged or has_odd_cells(columns[key], layout.header[key]) or is_footnote(rows[-1]):
        lines, rows = _tidy(layout, lines, rows)
        while rows and is_footnote(rows[-1]):
            line, row = lines.pop(), rows.pop()
            footnote, words = f"{layout.row_prefix} {line}", "".join(row).strip()
            logger.warning(f"{footnote}: {words!r:.60} is taken for a footnote, and is skipped.")
        columns = list(zip(*rows, strict=True))
    if rows:
        yield layout.chunk(lines, {name: pa.array(columns[at], pa.string()) for at, name in layout.column_at.items()})
    layout.footnote = layout.footnote or footnote


def _tidy(layout: Layout, lines: Sequence[int], rows: list[list[str]]) -> tuple[list[int], list[list[str]]]:
    """Drop empty rows, comments, repeated headers and totals, and give every row the header's width."""
    header, width, place = layout.header, len(layout.header), layout.row_prefix
    kept_lines, kept_rows = [], []
    for line, row in zip(lines, rows, strict=True):
        if not "".join(row).strip(" \t\x1a\u00a0") or _is_comment(row):
            continue
        if row[0][-1:].casefold() == header[0][-1:] and [_heading(cell) for cell in row] == header:
            logger.warning(f"{place} {line}: the header is repeated. If logs were joined, they may overlap.")
            continue
        if len(row) > width and "".join(row[width:]).strip():
            raise InputError(
                f"{place} {line}: {len(row)} cells under {width} headings. "
                "Put quotes round a cell that holds the delimiter, such as a decimal comma."
            )
        if len(row) < width and layout.delimiter == " ":
            raise InputError(f"{place} {line}: {len(row)} cells under {width} headings. Write NA in an empty one.")
        row = row if len(row) == width else (row + [""] * width)[:width]
        if _holds_totals(layout, row):
            logger.warning(f"{place} {line}: it is taken for a row of totals, and is skipped.")
            continue
        kept_lines.append(line)
        kept_rows.append(row)
    return kept_lines, kept_rows


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith("#") and not "".join(row[1:]) and not SHEET_ERROR.fullmatch(row[0])


def _holds_totals(layout: Layout, row: list[str]) -> bool:
    """A state may be called `total`, but then its row has further names."""
    first = next((at for at, cell in enumerate(row) if cell.strip()), 0)
    if not _is_total(row[first]):
        return False
    states = layout.places.get("state", [])
    if first not in states:
        return not any(row[at].strip() for at in states)
    names = (at for name in (*JOINED, "episode") for at in layout.places.get(name, ()) if at != first)
    return not any(row[at].strip() for at in names)


def is_footnote(row: Sequence[str]) -> bool:
    filled = [cell.strip() for cell in row if cell.strip()]
    return len(filled) == 1 and len(row) > 1 and FOOTNOTE.fullmatch(filled[0][:200]) is not None
