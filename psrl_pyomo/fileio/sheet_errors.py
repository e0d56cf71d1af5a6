"""What calamine gives as an empty cell, though it is none: an error, an idle formula, part of a merged range."""

import io
import re
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.chunks import UNCALCULATED
from psrl_pyomo.fileio.kinds import first_bytes
from psrl_pyomo.fileio.text import PathLike

ZIPPED, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
MAX_SHEET_BYTES = 2**30
Span = tuple[tuple[int, int], tuple[int, int]]  # Its first cell and its last, each as row and column from 0.

ERROR_CODES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
BINARY_ERRORS, BINARY_TEXT = (3, 11), 6  # The kinds of record in an .xlsb sheet.
_ERROR_TYPE = re.compile(rb"""(<(?:\w+:)?c\s[^>]*?\bt=)["']e["']""")
_FORMULA_CELL = re.compile(
    rb"<(?P<x>(?:\w+:)?)c\b(?P<keys>[^>]*)>\s*<(?P=x)f\b[^>]*(?:/>|>[^<]*</(?P=x)f>)\s*"
    rb"(?:<(?P=x)v\s*/>|<(?P=x)v>(?P<value>[^<]*)</(?P=x)v>)?\s*</(?P=x)c>"
)
_OPEN_ERROR = re.compile(rb'office:string-value=""(?=[^>]*value-type="error")|calcext:value-type="error"')
_OPEN_UNCALCULATED = re.compile(rb"<table:table-cell\b(?![^>]*value-type=)(?=[^>]*table:formula=)")
TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def unreadable_workbook(path: PathLike, error: Exception) -> InputError:
    return InputError(f"{path}: this workbook cannot be read ({error}). Save it again as .xlsx or CSV.")


def with_errors_as_text(path: PathLike) -> bytes:
    """A zipped workbook in which each such cell holds what a CSV of it would."""
    if not first_bytes(path).startswith(ZIPPED):
        return Path(path).read_bytes()
    content = io.BytesIO()
    with zipfile.ZipFile(path) as book, zipfile.ZipFile(content, "w") as copy:
        if sum(part.file_size for part in book.infolist()) > MAX_SHEET_BYTES:
            raise InputError(f"{path}: unpacked, it has over 1 GiB, the limit for a workbook. Save it as CSV.")
        never_opened = "xl/workbook.xml" in book.namelist() and b'fullCalcOnLoad="1"' in book.read("xl/workbook.xml")
        for name in book.namelist():
            part = book.read(name)
            if name == "content.xml":
                part = _open_document(part)
            elif re.fullmatch(r"(?i)xl/worksheets/[^/]*\.bin", name) and "binaryIndex" not in name:
                part = b"".join(_binary_records(part))
            elif name.endswith(".xml"):
                part = _excel(part, never_opened)
            copy.writestr(name, part)
    return content.getvalue()


def _excel(sheet: bytes, never_opened: bool) -> bytes:
    """Programs that write formulas cannot work them out. openpyxl stores no value, and XlsxWriter 0 for each."""
    sheet = _ERROR_TYPE.sub(rb'\1"str"', sheet)
    if not re.search(rb"<(\w+:)?f[ >/]", sheet):
        return sheet
    all_zero = never_opened and all(cell["value"] == b"0" for cell in _FORMULA_CELL.finditer(sheet))

    def marked(cell: re.Match[bytes]) -> bytes:
        if not all_zero and (cell["value"] or b't="str"' in cell["keys"]):
            return cell[0]
        prefix, keys = cell["x"], re.sub(rb'\bt="\w*"', b"", cell["keys"])
        value = b"<%bv>%b</%bv>" % (prefix, UNCALCULATED.encode(), prefix)
        return b'<%bc%b t="str">%b</%bc>' % (prefix, keys, value, prefix)

    return _FORMULA_CELL.sub(marked, sheet)


def _open_document(content: bytes) -> bytes:
    value = b' office:value-type="string" office:string-value="%b"' % UNCALCULATED.encode()
    return _OPEN_UNCALCULATED.sub(rb"\g<0>" + value, _OPEN_ERROR.sub(b"", content))


def _binary_records(sheet: bytes) -> Iterator[bytes]:
    """A record has its kind, its size and its content. A cell's has its place in 8 bytes, and then its value."""
    stream = io.BytesIO(sheet)
    while (begin := stream.tell()) < len(sheet):
        kind = _packed_number(stream)
        content = stream.read(_packed_number(stream))
        if kind in BINARY_ERRORS and len(content) > 8:
            text = ERROR_CODES.get(content[8], "#N/A")
            content = content[:8] + struct.pack("<I", len(text)) + text.encode("utf-16-le")
            yield bytes([BINARY_TEXT, len(content)]) + content
        else:
            yield sheet[begin : stream.tell()]


def _packed_number(stream: io.BytesIO) -> int:
    """Seven bits to a byte, lowest first. The eighth says that more follow."""
    number = 0
    for shift in range(0, 28, 7):
        byte = int.from_bytes(stream.read(1))
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            break
    return number


def old_excel_errors(path: PathLike) -> list[tuple[str, int, int, str]]:
    """The sheet, row, column and text of each error in an .xls file."""
    if not first_bytes(path).startswith(OLD_EXCEL):
        return []
    import xlrd

    try:
        book = xlrd.open_workbook(path, logfile=io.StringIO(), ragged_rows=True, ignore_workbook_corruption=True)
    except Exception as error:  # It has no error of its own for a damaged file.
        raise unreadable_workbook(path, error) from None
    return [
        (sheet.name, row, column, ERROR_CODES.get(cell.value, "#N/A"))
        for sheet in book.sheets()
        for row, cells in enumerate(sheet.get_rows())
        for column, cell in enumerate(cells)
        if cell.ctype == xlrd.XL_CELL_ERROR
    ]


def open_document_spans(path: PathLike) -> dict[str, list[Span]]:
    """The merged ranges of each sheet, if it is an OpenDocument file that has any."""
    if not first_bytes(path).startswith(ZIPPED):
        return {}
    with zipfile.ZipFile(path) as book:
        content = book.read("content.xml") if "content.xml" in book.namelist() else b""
    if b"number-rows-spanned" not in content:
        return {}
    sheets = ElementTree.fromstring(content).iter(f"{TABLE}table")
    return {sheet.get(f"{TABLE}name", ""): list(_spans(sheet)) for sheet in sheets}


def _spans(sheet: ElementTree.Element) -> Iterator[Span]:
    def number(element: ElementTree.Element, what: str) -> int:
        return int(element.get(f"{TABLE}number-{what}", 1))

    top = 0
    for row in sheet.iter(f"{TABLE}table-row"):
        left = 0
        for cell in row:
            if (height := number(cell, "rows-spanned")) > 1:
                yield (top, left), (top + height - 1, left + number(cell, "columns-spanned") - 1)
            left += number(cell, "columns-repeated")
        top += number(row, "rows-repeated")
