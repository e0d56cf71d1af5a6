"""Workbooks, Parquet and Arrow: what their libraries would hide, and what they would choke on."""

import datetime
import decimal
import shutil
import struct
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from helpers import DATA, STEP_HEADER, TASK, write
from pyarrow import parquet

import psrl_pyomo as psrl
from psrl_pyomo.logs.counting import read_log

CASES = DATA / "cases"
STEPS = pd.DataFrame({"episode": [0, 0, 1], "step": [0, 1, 0], "state": list("sts"), "action": "go"})
STEPS = STEPS.assign(next_state=list("tgu"), cost=[1, 2, 3])
MOVES = [("s", "go", "t", 1), ("s", "go", "u", 1), ("t", "go", "g", 1)]


def moves(log):
    return sorted(read_log(psrl.load_problem(TASK), log).counts.rows())


def archive(name, parts):
    with zipfile.ZipFile(name, "w") as file:
        for part, content in parts.items():
            file.writestr(part, content)
    return name


def open_document(last_cost):
    """As LibreOffice writes it."""

    def cells(*texts):
        return "".join(
            f'<table:table-cell office:value-type="string"><text:p>{one}</text:p></table:table-cell>' for one in texts
        )

    rows = [
        cells(*STEPS),
        cells(0, 0, "s", "go", "t", 1),
        cells(0, 1, "t", "go", "g", 2),
        cells(1, 0, "s", "go", "u") + (last_cost or cells(3)),
    ]
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text", "calcext")
    )
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    sheet = f'<table:table table:name="Log">{table}</table:table>'
    content = f"<office:document-content {spaces}>{sheet}</office:document-content>"
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return archive("log.ods", {"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


def binary_workbook(error):
    """The fewest records that make an .xlsb file."""

    def record(kind, content=b""):
        return bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7]) + bytes([len(content)]) + content

    def text(value):
        return struct.pack("<I", len(str(value))) + str(value).encode("utf-16-le")

    sheet = record(148, struct.pack("<4I", 0, 3, 0, 5)) + record(145)
    for number, row in enumerate([list(STEPS), *STEPS.to_numpy()]):
        sheet += record(0, struct.pack("<I", number) + bytes(21))
        for column, value in enumerate(row):
            place = struct.pack("<2I", column, 0)
            sheet += (
                record(3, place + b"\7") if error and (number, column) == (3, 5) else record(6, place + text(value))
            )
    book = record(156, bytes(8) + text("r1") + text("Log")) + record(144) + record(132)
    link = '<Relationships><Relationship Id="r1" Type="worksheet" Target="worksheets/sheet1.bin"/></Relationships>'
    root = '<Relationships><Relationship Id="r" Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/officeDocument" Target="xl/workbook.bin"/></Relationships>'  # noqa: E501
    parts = {"_rels/.rels": root, "xl/workbook.bin": book, "xl/_rels/workbook.bin.rels": link}
    return archive("log.xlsb", parts | {"xl/worksheets/sheet1.bin": sheet + record(146)})


def edited_workbook(edit):
    STEPS.to_excel("log.xlsx", index=False)
    edit((book := openpyxl.load_workbook("log.xlsx")).active)
    book.save("log.xlsx")
    return "log.xlsx"


def with_formula(stored):
    with zipfile.ZipFile(edited_workbook(lambda sheet: sheet.cell(4, 6, "=1+2"))) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    value = b"<v>%d</v>" % stored
    return archive(
        "log.xlsx",
        parts | {sheet: parts[sheet].replace(b"<v />", value).replace(b"<v></v>", value).replace(b"<v/>", value)},
    )


def test_merged_names_and_worked_formulas_are_read_in_each_kind_of_workbook():
    assert moves(open_document("")) == moves(binary_workbook(error=False)) == moves(with_formula(3)) == MOVES
    log = read_log(psrl.load_problem(TASK), CASES / "excel-merged/old.xls")
    assert log.n_episodes == 1 and not log.findings


OPEN_ERROR = 'office:value-type="string" office:string-value="" calcext:value-type="error"><text:p>#DIV/0!</text:p>'


@pytest.mark.safety
@pytest.mark.parametrize(
    ("log", "cause"),
    [
        (lambda: CASES / "excel-errors/flag.xlsx", "row 53, `terminated`.*#VALUE!"),
        (lambda: CASES / "excel-errors/flag.csv", "line 53, `terminated`.*#VALUE!"),
        (lambda: CASES / "excel-errors/model.xlsx", "row 3, `cost`.*#DIV/0!"),
        (lambda: CASES / "excel-errors/model.csv", "line 3, `cost`.*#DIV/0!"),
        (lambda: CASES / "excel-errors/old.xls", "row 4, `cost`.*holds an error"),
        (lambda: open_document(f"<table:table-cell {OPEN_ERROR}</table:table-cell>"), "row 4, `cost`.*holds an error"),
        (lambda: binary_workbook(error=True), "row 4, `cost`.*holds an error"),
        (lambda: edited_workbook(lambda sheet: sheet.append(["#N/A"] * 6)), "row 5.*#N/A"),
        (lambda: write("log.csv", STEP_HEADER + "1,0,s,go,g\n#N/A,,,,\n"), "line 3"),
        (lambda: CASES / "excel-totals/formula-uncached.xlsx", "row 2, `cost`.*no stored value"),
        (lambda: with_formula(0), "row 4, `cost`.*no stored value"),
        (lambda: open_document('<table:table-cell table:formula="of:=1+2"/>'), "row 4, `cost`.*holds an error"),
        (lambda: edited_workbook(lambda sheet: sheet.merge_cells("F2:F3")), "row 2, `cost`.*merged"),
        (lambda: write("log.csv", STEP_HEADER + "the logger died here\n1,0,s,go,g\n"), "line 2: 1 cells under 5"),
    ],
)
def test_a_cell_with_no_sound_value_is_refused_where_it_stands(log, cause):
    with pytest.raises(psrl.InputError, match=cause):
        psrl.import_problem(log(), goal="home", unsafe="crash", start="a")


def test_a_state_may_be_called_total():
    text = "state,action,next_state,cost\ntotal,go,g,1\ntotal,go,u,1\nTotal,,,1\n"
    assert psrl.import_problem(write("log.csv", text), goal="g", unsafe="u").task.space.pairs == [("total", "go")]


def test_a_further_cell_from_a_decimal_comma_is_no_row_name():
    with pytest.raises(psrl.InputError, match="7 cells under 6 headings"):
        moves(write("log.csv", STEP_HEADER.strip() + ",cost\n1,0,s,go,g,1,5\n2,0,s,go,u,2,5\n"))


@pytest.mark.safety
def test_the_parts_of_a_folder_have_no_order_unless_a_clock_gives_one():
    problem = psrl.load_problem(CASES / "parquet-folder/p.json")
    whole = pd.read_csv(CASES / "excel-merged/log.csv")
    for name, frame in (("plain", whole), ("timed", whole.assign(step=1e9 + whole.index))):
        Path(name).mkdir()
        frame[frame.episode < 200].to_parquet(f"{name}/a.parquet"), frame[frame.episode >= 200].to_parquet(f"{name}/b")
    assert len(read_log(problem, "timed").history(())) == len(whole)
    with pytest.raises(psrl.InputError, match="order of time"):
        read_log(problem, "plain").history(())
    for change, cause in (
        (lambda: shutil.copy("plain/b", "plain/c.parquet"), "repeated from"),
        (lambda: write("plain/more.csv", STEP_HEADER), "more.csv: it cannot be read as Parquet"),
        (lambda: Path("plain/_delta_log").mkdir(), "Delta Lake"),
    ):
        change()
        with pytest.raises(psrl.InputError, match=cause):
            read_log(problem, "plain")


@pytest.mark.safety
def test_events_that_are_spread_over_parts_need_a_step():
    events = pd.DataFrame({"episode": 0, "state": ["s", "u"], "action": "go"})
    parquet.write_to_dataset(pa.table(events), "parts", partition_cols=["state"])
    with pytest.raises(psrl.InputError, match="rows in several, with no `step`"):
        psrl.plan(TASK, "parts")


def test_a_huge_cell_is_refused_before_it_is_copied_into_each_row():
    pool = pa.default_memory_pool()
    used = getattr(pool, "total_bytes_allocated", pool.max_memory)  # Older versions of Arrow keep only the peak.
    before = used()
    with pytest.raises(psrl.InputError, match="row 1, `state`.*1,000 characters"):
        moves(CASES / "parquet-long-name/cell.parquet")
    assert used() - before < 10**8


@pytest.mark.parametrize(
    "episodes",
    [
        pa.array([b"\xff" * 16, b"\xff" * 16, b"\xfe" * 16], pa.uuid()),
        pa.array([b"\xff", b"\xff", b"\xfe"], pa.binary_view()),
        pa.array([b"\xff", b"\xff", b"\xfe"], pa.binary(1)),
        pa.array(map(decimal.Decimal, "778")),
        pa.array([1, 1, 2], pa.timestamp("ns", "UTC")),
        pa.array([1, 1, 2], pa.duration("ns")),
        pa.array([datetime.date(2024, 1, day) for day in (1, 1, 2)]),
        pa.array([{"run": 1, "seed": seed} for seed in (1, 1, 2)]),
        pc.run_end_encode(pa.array(["a", "a", "b"])),
        pa.array(pd.Series(pd.period_range("2024-01", periods=2, freq="M").repeat([2, 1]))),
    ],
    ids=lambda column: str(column.type),
)
def test_a_name_may_have_any_of_arrows_types(episodes):
    table = pa.table(STEPS).set_column(0, "episode", episodes)
    log = read_log(psrl.load_problem(TASK), table)
    assert sorted(log.counts.rows()) == MOVES and log.n_episodes == 2 and not log.findings


def test_uuids_intervals_and_unused_objects():
    assert (
        psrl.import_problem(
            CASES / "uuid-episodes/uuid.parquet", goal="done", unsafe="trip", assume="unseen"
        ).task.start_episodes
        == 143
    )
    cut = pd.DataFrame({"state": pd.cut([1, 1], [0, 5, 9]), "action": "go", "next_state": ["g", "u"]})
    assert psrl.import_problem(cut, goal="g", unsafe="u").task.space.pairs == [("(0, 5]", "go")]
    assert moves(pl.from_pandas(STEPS).with_columns(pl.Series("other", [object()] * 3, dtype=pl.Object))) == MOVES
