"""Reading and writing ``.xlsx`` files."""

import contextlib
import datetime
import io
import math
import re
import zipfile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.cli.test_tables import numbers, read, seeded
from torch_hbq.cli.tables import TableError, read_table, text
from torch_hbq.cli.tables.writer import format_rows, write_rows

ROWS = [["x1", "value"], [0.5, 1.234], [2, -3]]
EXPECTED = [((0.5,), (1.234,)), ((2,), (-3,))]
NOTES = [["About this study"], ["seed", 4], ["budget", 100]]
SHEET = "xl/worksheets/sheet1.xml"


def workbook(*sheets, edit=lambda book: None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in zip("ABC", sheets, strict=False):
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    edit(book)
    book.save(data := io.BytesIO())
    return data.getvalue()


def rewritten(data, part, change):
    """A workbook with the text of one part changed, as another program would have written it."""
    source, result = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    with zipfile.ZipFile(result, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            content = source.read(name).decode()
            target.writestr(name, change(content) if name == part else content)
    return result.getvalue()


def with_results(*results):
    """A workbook with two formulas for values, which have these cached results."""
    data, remaining = workbook([ROWS[0], [0.5, "=A2+0.734"], [2, "=A3-5"]]), iter(results)
    return rewritten(
        data, SHEET, lambda xml: re.sub(r"<v ?/>|<v></v>", lambda _: next(remaining), xml)
    )


def test_a_stored_number_does_not_depend_on_the_decimal_mark():
    assert numbers(read(workbook(ROWS), decimal=",")) == EXPECTED
    assert numbers(read(workbook([ROWS[0], ["0,5", 1.234], ["2", "-3"]]))) == EXPECTED


def test_a_formula_reads_as_its_result():
    assert numbers(read(with_results("<v>1.234</v>", "<v>-3</v>"))) == EXPECTED
    assert numbers(read(with_results("<v>0</v>", "<v>-3</v>")))[0] == ((0.5,), (0,))


@pytest.mark.parametrize("result", ["<v/>", "", "<v>0</v>"])
@pytest.mark.parametrize("option", ["failures", "skip_empty"])
def test_a_formula_that_was_never_computed_is_neither_zero_nor_a_failure(result, option):
    with pytest.raises(TableError, match="row 2: the formula under 'value' has not been computed"):
        read(with_results(result, result), **{option: True})


def test_an_error_cell_is_a_failure():
    data = workbook([*ROWS, [3, "#DIV/0!"]])
    assert read(data, failures=True).rows[2].failure == "the table has #DIV/0!"
    with pytest.raises(TableError, match="sheet 'A': row 4: '#DIV/0!' under 'value'"):
        read(data)


@pytest.mark.parametrize("cell", [datetime.date(2026, 5, 1), datetime.time(1, 5), True])
def test_a_date_or_a_truth_value_is_no_number(cell):
    assert numbers(read(workbook([["when", "t", "value"], *([cell, *r] for r in ROWS[1:])]))) == (
        EXPECTED
    )
    with pytest.raises(TableError, match=r"row 4: .* under 'x1' is not a number"):
        read(workbook([*ROWS, [cell, 1]]))


@pytest.mark.parametrize("axes", [(), ["x1"]])
def test_the_sheet_is_the_one_with_the_table(axes):
    table = read(workbook(NOTES, ROWS, []), axes)
    assert (numbers(table), table.notes) == (EXPECTED, ["reading the sheet 'B'"])
    other = [ROWS[0], [7, 8]]
    with pytest.raises(TableError, match="the sheets 'A', 'C' each hold a table"):
        read(workbook([*other, [1, "oops"]], NOTES, ROWS), axes)
    assert numbers(read(workbook(other, ROWS), axes, sheet="b")) == EXPECTED
    with pytest.raises(TableError, match="no sheet is named 'Z'; the workbook has 'A', 'B'"):
        read(workbook(other, ROWS), axes, sheet="Z")

    def hide(book):
        book["B"].sheet_state = "hidden"

    assert numbers(read(workbook(ROWS, other, edit=hide), axes)) == EXPECTED


def test_merged_and_hidden_cells_are_read_as_they_are_meant():
    def edit(book):
        for cells in ["B1:E1", "B3:B4", "C3:C4", "D3:E3", "B5:B6"]:
            book["A"].merge_cells(cells)
        book["A"].row_dimensions[6].hidden = True
        book["A"].column_dimensions["C"].hidden = True

    rows = [["Title"], [], ["a", "b", "Results"], [None, None, "note", "value"]]
    rows += [[1.5, 2, "ok", 3], [None, 4, "ok", 5]]
    table = read(workbook([[None, *row] for row in rows], edit=edit))
    assert numbers(table) == [((1.5, 2), (3,)), ((1.5, 4), (5,))]
    assert table.notes == ["hidden rows are read too: 6"]


def test_a_sheet_is_read_beyond_the_size_that_it_declares():
    data = rewritten(workbook(ROWS), SHEET, lambda xml: xml.replace('"A1:B3"', '"A1:B2"'))
    assert numbers(read(data)) == EXPECTED


def test_a_table_without_a_header_may_start_anywhere():
    assert numbers(read(workbook([[], *([None, None, *row] for row in ROWS[1:])]))) == EXPECTED


def test_a_workbook_that_unpacks_beyond_the_limit_is_refused_unread(monkeypatch):
    data = rewritten(workbook(ROWS), SHEET, lambda xml: xml + " " * 2**20)
    monkeypatch.setattr(text, "MAX_BYTES", 2**20)
    monkeypatch.setattr(openpyxl, "load_workbook", pytest.fail)
    assert len(data) < 2**14
    with pytest.raises(TableError, match="unpacks to more than the limit of 1 MiB"):
        read(data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda xml: xml[:-40], "damaged"),
        (lambda xml: '<!DOCTYPE a [<!ENTITY b "c">]>' + xml, "damaged"),
        (lambda xml: xml.replace('"B3"', '"XFD3"'), "limit of 1,000 columns"),
        (lambda xml: xml.replace('row r="3"', 'row r="9999999999"'), "spans more than"),
    ],
)
def test_a_damaged_or_vast_sheet_is_refused(change, message):
    with pytest.raises(TableError, match=message):
        read(rewritten(workbook(ROWS), SHEET, change))


@pytest.mark.parametrize(("part", "message"), [("content.xml", r"\.ods"), ("a.csv", "an archive")])
def test_another_kind_of_archive_is_refused_with_a_remedy(part, message):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr(part, "x1,value")
    with pytest.raises(TableError, match=message + r".*save it as \.xlsx or CSV"):
        read(data.getvalue())


CELLS = st.sampled_from([None, "x1", "value", "Total", "m", "#N/A", "=A1", "1,5", 1, 0.5, True])


@settings(seeded, max_examples=60)
@given(st.lists(st.lists(CELLS, max_size=4), max_size=6), st.booleans(), st.booleans())
def test_any_sheet_gives_a_table_or_a_message(rows, named, failures):
    with contextlib.suppress(TableError):
        assert read(workbook(rows), ["x1"] if named else [], failures=failures).rows


@settings(seeded, max_examples=40)
@given(
    st.lists(
        st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1, max_size=3
    ),
    st.sampled_from([".xlsx", ".XLSX", ".csv", ".tsv"]),
)
def test_what_is_written_reads_back_bit_for_bit(tmp_path_factory, rows, suffix):
    path = tmp_path_factory.mktemp("written") / f"table{suffix}"
    write_rows(path, [["-Länge", "value"], *rows])
    assert zipfile.is_zipfile(path) == (suffix.lower() == ".xlsx")
    assert [(*row.x, *row.y) for row in read_table(path, ["-Länge"]).rows] == rows


def test_text_stays_text_in_a_workbook_and_in_csv(tmp_path):
    texts = ["=1+1", "+a", "@SUM(A1)", "#N/A", "007", "a\n=b"]
    write_rows(tmp_path / "a.xlsx", [texts, ["\x1b[31mred", -math.inf, -0.5]])
    first, second = openpyxl.load_workbook(tmp_path / "a.xlsx").active.rows
    assert [(cell.value, cell.data_type) for cell in first] == [(each, "s") for each in texts]
    assert [cell.value for cell in second[:3]] == [" [31mred", "-inf", -0.5]
    assert format_rows([["=1+1", "a\n=b", -0.5]]) == "'=1+1,\"a\n'=b\",-0.5\n"
