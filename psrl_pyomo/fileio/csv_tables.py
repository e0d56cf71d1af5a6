"""CSV tables as people save them: any common delimiter, a title above the header, empty rows."""

import csv
import io
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import chain, islice
from typing import Any, TextIO

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.fileio.chunks import Chunk, Layout
from psrl_pyomo.fileio.headers import HEADER_WITHIN, NoHeaderError, Wanted, find_header
from psrl_pyomo.fileio.text import PathLike, open_text
from psrl_pyomo.fileio.text_rows import chunk_of_rows, has_odd_cells, is_footnote
from psrl_pyomo.portable.readings import JOINED

DELIMITERS = ",;\t|"
MAX_HEADER_CHARACTERS = 2**20
BLOCK_CHARACTERS = 2**22
TELLING_LINES = 20
FEW_CHARACTERS = 2**16  # A shorter file takes no time either way.
CHUNK_ROWS = 2000  # Small enough to stay in the processor's cache, which doubles the speed.


def csv_chunks(path: PathLike, wanted: Wanted, streamed: bool) -> Iterator[Chunk]:
    try:
        yield from _delimited(path, wanted, streamed, DELIMITERS)
    except NoHeaderError as fault:
        try:
            yield from _delimited(path, wanted, streamed, " ")  # Last, as a title may name the columns too.
        except NoHeaderError:
            raise fault from None


def _delimited(path: PathLike, wanted: Wanted, streamed: bool, delimiters: str) -> Iterator[Chunk]:
    with open_text(path, streamed, lines=True) as stream:
        line, delimiter, headings = find_header(path, _first_lines(stream, delimiters), wanted)
        opening = list(islice(stream, TELLING_LINES))
        if _has_row_names([text for text in opening if text.strip()], delimiter, len(headings)):
            logger.warning(f"{path}: its rows have one cell more than its header. The first is taken for R's row name.")
            headings = ["", *headings]
        layout = Layout(path, "line", headings, wanted, delimiter)
        with closing(_blocks("".join(opening), stream, layout)) as blocks:
            for text, table in blocks:
                if table is not None and not _has_odd_rows(layout, table):
                    yield layout.chunk(range(line + 1, line + 1 + len(table)), table)
                    line += len(table)
                elif '"' in text:
                    # A quoted cell may run on into the next block, so Python's reader takes all the rest.
                    texts = chain([text], (later for later, _ in blocks))
                    yield from _parsed(layout, chain.from_iterable(map(io.StringIO, texts)), line)
                else:
                    yield from _parsed(layout, io.StringIO(text), line)
                    line += text.count("\n")


def _has_odd_rows(layout: Layout, table: Any) -> bool:
    names = table[layout.key].unique().to_pylist()
    last = [column[-1].as_py() for column in table.columns]
    return has_odd_cells(names, layout.header[layout.key_place]) or is_footnote(last)


def _blocks(opening: str, stream: TextIO, layout: Layout) -> Generator[tuple[str, Any], None, None]:
    """Whole lines, with their table if Arrow reads them as Python would. The next is read while this one is used."""

    def following(text: str) -> tuple[str, Any]:
        text += stream.read(BLOCK_CHARACTERS) + stream.readline()
        return text, _by_arrow(text, layout) if len(text) >= FEW_CHARACTERS else None

    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(following, opening)
        while (block := coming.result())[0]:
            coming = pool.submit(following, "")
            yield block


def _by_arrow(text: str, layout: Layout) -> Any:
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    quoted = '"' in text
    if layout.delimiter == " " or (quoted and (' "' in text or text.count('"') % 2)):
        return None
    names = [layout.column_at.get(place, f"#{place}") for place in range(len(layout.header))]
    coded = pa.dictionary(pa.int32(), pa.string())
    kinds = {name: coded if name.partition(" ")[0] in JOINED else pa.string() for name in layout.column_at.values()}
    data = text.encode()
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(data),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            arrow_csv.ParseOptions(delimiter=layout.delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(check_utf8=False, column_types=kinds, include_columns=list(kinds)),
        )
    except pa.ArrowInvalid:
        return None
    if not quoted:
        return table
    lines = text.count("\n") + (0 if text.endswith("\n") else 1)
    return table if len(table) == lines else None


def _parsed(layout: Layout, text: Iterable[str], line: int) -> Iterator[Chunk]:
    reader, path = csv.reader(text, delimiter=layout.delimiter, skipinitialspace=True), layout.label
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
            lines = _lines_of_tall_rows(path, rows, lines[0], layout.delimiter, min(len(layout.column_at), 3))
        yield from chunk_of_rows(layout, lines, rows)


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


def _first_lines(stream: TextIO, delimiters: str) -> Iterator[tuple[int, str, list[str]]]:
    """Each line that may be the header, as each delimiter would cut it."""
    for line in range(1, HEADER_WITHIN + 1):
        text = stream.readline(MAX_HEADER_CHARACTERS).lstrip("#")
        for delimiter in delimiters:
            with suppress(csv.Error):
                yield line, delimiter, _cells(text, delimiter)


def _cells(text: str, delimiter: str) -> list[str]:
    text = text.strip() if delimiter == " " else text
    return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])


def _has_row_names(lines: Sequence[str], delimiter: str, width: int) -> bool:
    """R's `write.table` begins each row with its number, which has no heading."""
    try:
        rows = [_cells(line, delimiter) for line in lines]
    except csv.Error:
        return False
    if not rows or any(len(row) != width + 1 for row in rows) or not any(row[-1].strip() for row in rows):
        return False
    if delimiter == "," and not all(line.startswith('"') for line in lines):
        return False  # The further cell may come from a decimal comma.
    return len({row[0] for row in rows if row[0].isdigit()}) == len(rows)
