import contextlib
import csv
import io
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_hbq.cli.tables import Row, TableError, format_points, grid, read_table, text
from torch_hbq.cli.tables.rounding import into_limits, restore_points
from torch_hbq.support.numbers import parse_number

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
CLEAN = "x1,x2,value\n0.5,-2.25,0.001\n1.125,1500.5,3\n"
EXPECTED = [((0.5, -2.25), (0.001,)), ((1.125, 1500.5), (3.0,))]


def read(content, *names, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, *names, **options)


def numbers(table):
    return [(row.x, row.y) for row in table.rows]


@pytest.mark.parametrize("axes", [(), ("x1", "x2")])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN + "\x1a",
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Sweep 3, 12 May 2026\nseed,4\n\n" + CLEAN,
        "# made by solver 2.1\n# x1 x2 value\n0.5 -2.25 1e-3\n# 9 9 9\n1.125 1500.5 3\n",
        'X1 (m),x_2 [s], Value \n0.5,\u22122.25,1.0D-3\n+1.125,"1,500.5",3.\n',
        "x1;x2;value\n[m];[s];[J]\n,5;-2,25;1,0E-03\n1,125;1.500,5;3\n;;\n",
        "x1;x2;value\n0.5;-2,25;0,001\n1.125;1\u00a0500,5;3\n",
        'x1,x2,value\n"0,5","-2,25","0,001"\n"1,125","1500,5",3\n',
        "x1\t\tx2 value\n0.5\t\t-2.25 0.001\n1.125\t1500.5\t3\n",
        ',x1,x2,value,note,seconds\n0,0.5,-2.25,0.001,"a;\nb",7\n1,1.125,1500.5,3,5" pipe"\n',
        "x1,x2,y\n0.5,-2.25,0.001\n\ufeffx1,x2,y\n1.125,1500.5,3",
        "0.5, -2.25, 0.001\n1.125, 1500.5, 3\n",
        "Results\n0,5 -2,25 0,001\n1,125 1500,5 3\n",
        "x1,x2,value\nm,degrees,kg/m^3\n0.5,-2.25,0.001\n1.125,1500.5,3",
        "x1,x2,value\nspan,tilt,sag\n1/s,1,F\n0.5,-2.25,0.001\n1.125,1500.5,3",
        "x1 x2 value\nm s\n0.5 -2.25 0.001\n1.125 1500.5 3\nTotal 3.001",
        "Inputs,,Output\nx1,x2,value\n0.5,(2.25),0.1%\n1.125,1500.5,300 %\nExported by me, today",
        "x1,x2,Results,\n,,seconds,value\n0.5,2.25-,7,0.001\nLater\n1.125,1500.5,8,3\n,,9,#N/A",
        'x1,x2,value\n0.5 m,-2.25°,$0.001\n1.125m,"1,500.5°",$3',
        "#,x1,x2,value\n1,0.5,-2.25,0.001\n2,1.125,1500.5,3",
        "x1,x2,value,,Mean,1.5\n0.5,-2.25,0.001,,Total,3.001\n1.125,1500.5,3",
        "Date,2026-01-01\nRuns,12,Seed,4\n\n" + CLEAN + "(2 rows)",
        "modulus,ratio\n210,0.3\n\n" + CLEAN,
        'x1 x2 value\n0.5 -2.25 0.001 # first try\n1.125 \'1500.5 ="3"',
        "x1,0.5,1.125\nx2,-2.25,1500.5\nvalue,0.001,3",
        "| x1 | x2 | value |\n|---|---|---|\n| 0.5 | -2.25 | 0.001 |\n| 1.125 | 1500.5 | 3 |",
    ],
)
def test_a_table_as_people_save_it_reads_as_the_clean_one(content, axes):
    assert numbers(read(content, axes)) == EXPECTED


@pytest.mark.parametrize(
    ("name", "page"),
    [("Länge", "cp1252"), ("Länge", "cp850"), ("Länge", "mac_roman"), ("длина", "cp1251")],
)
def test_the_code_page_is_the_one_that_spells_the_names(name, page):
    assert numbers(read(f"value;{name.upper()}\n2;0,5".encode(page), [name])) == [((0.5,), (2,))]


@seeded
@given(
    rows=st.lists(
        st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 3), min_size=1, max_size=5
    ),
    order=st.permutations(range(3)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    spell=st.sampled_from(["{:.16e}".format, lambda v: f"{v:.17E}".replace("E", "D")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Résultats", "Run 7 of 9; final, checked"]),
    case=st.sampled_from([str.upper, str.title]),
    named=st.booleans(),
)
def test_any_mixture_of_habits_reads_back_exactly(
    rows, order, marks, spell, encoding, newline, title, case, named
):
    separator, decimal = marks
    cells = [list(map(case, ["x1", "x2", "value"]))]
    cells += [[spell(value).replace(".", decimal) for value in row] for row in rows]
    content = newline.join([title, *(separator.join(row[i] for i in order) for row in cells)])
    table = read(content.encode(encoding), ["x1", "x2"] if named else [])
    assert [(*row.x, *row.y) for row in table.rows] == rows


@seeded
@given(st.binary(max_size=40) | st.text('x12value,;.\t "#e-\n\r', max_size=60), st.booleans())
def test_any_content_gives_a_table_or_a_message(content, named):
    with contextlib.suppress(TableError):
        assert read(content, ["x1"] if named else []).rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\nx1,value\n0.5,1\n0.7,\n", "row 5: the cell for 'value' is empty"),
        ("x1\tvalue\tseconds\n0.5\t\t7\n", "row 2: the cell for 'value' is empty"),
        ("x1 value seconds\n0.5 7\n", "row 2: 2 cells, where the header has 3; a value is empty"),
        ("0.5,\n0.7,2\n", "row 1: the cell for 'value' is empty"),
        ("x1,value\n0.5,#DIV/0!\n", "row 2: '#DIV/0!' under 'value' is not a number"),
        ("x1,value\n0.5,1\n#N/A,2\n", "row 3: '#N/A' under 'x1'"),
        ("x1,value\nfailed,failed\n0.5,1\n", "row 2: 'failed' under 'x1'"),
        ("x1,value\n0.5,NaN\n", "row 2: 'NaN' under 'value' is not a finite number"),
        ("x1,value\n0.5,1e999\n", "row 2: '1e999' under 'value' is not a finite"),
        ("x1,value\n0,5,1,5\n", "row 2: 4 cells, where the header has 2; if the numbers have"),
        ("x1;value\n1;1,234\n", "row 2: '1,234' under 'value' could be 1234 or 1.234"),
        ("x1;value\n1;1.234\n", "row 2: '1.234' under 'value' could be 1.234 or 1234"),
        ('x1,value,note\n0.5,1,"open\n0.7,2,ok\n', "row 2: a quotation mark is never closed"),
        ("x1,value,Value\n0.5,1,2\n", "row 1: 2 columns are named 'value'"),
        ("x1,stress,strain\n0.5,1,2\n", "row 1: cannot tell which column holds the values"),
        ("length,value\n0.5,1\n", "row 1: no column is named 'x1'"),
        ("x1,value,noise\n0.5,1,-1\n", "row 2: the noise, -1.0, is negative"),
        ("1,0.5,2\n", "row 1: 3 cells and no header"),
        ("x1,value\n5 mm,1\n1 cm,2\n", "row 2: '5 mm' under 'x1' is not a number, and not all"),
        ("x1,value\n1,oops\n2,2\n", "row 2: 'oops' under 'value' is not a number"),
        ("x1,value\n0.5,01-May\n", "may have turned it into a date"),
        ("x1,stress,run time\n0.5,,7\n", "row 2: the cell for 'stress' is empty"),
        ("x1,stress,time\n0.5,,7\n", "row 1: cannot tell which column holds the values"),
        ("run,x1\n1,0.5\n2,0.7\n", "row 1: cannot tell which column holds the values"),
        (b"\xd0\xcf\x11\xe0...", "this is an .xls workbook"),
        ("x1,value\n", "a header but no rows"),
        ("", "no rows"),
        (b"PK\x03\x04...", "save the sheet as CSV"),
        ("x1,value\n0.5,1".encode("utf-16")[:-1], "damaged at byte"),
    ],
)
def test_a_wrong_or_ambiguous_table_is_refused_with_its_row_and_cause(content, message):
    with pytest.raises(TableError) as caught:
        read(content, ["x1"])
    assert message in str(caught.value)


def test_options_settle_what_a_table_leaves_open():
    assert numbers(read("x;y\n1;1,234", decimal=",")) == [((1,), (1.234,))]
    assert numbers(read("x;y\n1;1,234", decimal=".")) == [((1,), (1234,))]
    assert numbers(read("x,y\n1,\n2,3", skip_empty=True)) == [((2,), (3,))]
    with pytest.raises(TableError, match="cannot tell which column"):
        read("x,y,z\n1,2,3")
    assert numbers(read("x,y,z\n1,2,3", [], ["y"])) == [((1, 3), (2,))]


@pytest.mark.parametrize(
    "cells", [("1.5 degrees", "2 degrees", "3 degrees"), ("1-May", "2-May", "13.5")]
)
def test_a_column_of_spoilt_numbers_is_refused_and_not_dropped(cells):
    with pytest.raises(TableError, match=r"row 2: .* under 'angle' is not a number"):
        read("length,angle,value\n0.5,{},1\n0.7,{},2\n0.9,{},3".format(*cells))


def test_a_repeated_header_does_not_hide_the_rows_above_it():
    table = read("name,x1,value\na,0.5,\nname,x1,value\nb,0.7,2", failures=True)
    assert [row.x for row in table.rows] == [(0.5,), (0.7,)]


FAILURES = ["", "NaN", "-nan", "#N/A", "#DIV/0!", "#ZAHL!", "Err:502", "NA", "failed", "inf", "-"]


@pytest.mark.parametrize("cell", FAILURES)
def test_the_mark_of_a_failure_is_read_only_where_failures_are_allowed(cell):
    content = f"x1,a,b,noise\n0.5,1,{cell},\n0.7,2,3,0.1"
    failed, sound = read(content, ["x1"], ["a", "b"], failures=True).rows
    assert (failed.x, failed.failure) == ((0.5,), f"the table has {cell or 'no value'}")
    assert (sound.y, sound.failure) == ((2, 3), None)
    with pytest.raises(TableError, match=r'row 2: .*"missing" or "zero"'):
        read(content, ["x1"], ["a", "b"])


@pytest.mark.parametrize("row", ["0.5,1.2.3", "0.5,####", "#N/A,1", "NaN,NaN", "1,1 or 2"])
def test_a_mistake_is_no_failure(row):
    with pytest.raises(TableError, match="row 2: "):
        read(f"x1,value\n{row}\n0.7,2", failures=True)


def test_a_value_that_is_one_tab_off_is_no_failure():
    table = read("x1\t\tvalue\n0.5\t\t1\n0.712345\t2", failures=True)
    assert numbers(table) == [((0.5,), (1,)), ((0.712345,), (2,))]


def test_the_limits_on_size_and_rows_hold(tmp_path, monkeypatch):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(text.MAX_BYTES + 1)
    with pytest.raises(TableError, match="larger than the limit of 256 MiB"):
        read_table(tmp_path / "huge.csv")
    monkeypatch.setattr(grid, "MAX_ROWS", 2)
    assert numbers(read(CLEAN)) == EXPECTED
    with pytest.raises(TableError, match="limit of 2 rows"):
        read(CLEAN + "1,2,3")


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("0.1234-100", (0.1234e-100, 1e-104)),
        ("1'234.50", (1234.5, 0.01)),
        ("2E3", (2000, 1000)),
        *((cell, None) for cell in ["1_0", "10\u00b2", "2024-001", "1,23", "1.2.3", ".", "e5"]),
    ],
)
def test_a_number_has_its_value_and_the_worth_of_its_last_digit(cell, expected):
    assert parse_number(cell) == expected


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@SUM(A1)", " =a", "a;=b", '"=a"'])
def test_a_name_never_becomes_a_formula_and_still_reads_back(name):
    written = format_points({1: [-0.5]}, [name], ["value"])
    for separator in ",;":
        header = next(csv.reader(io.StringIO(written), delimiter=separator))
        assert not any(cell.strip(' "').startswith(tuple("=+-@")) for cell in header)
    assert numbers(read(written.rstrip() + "2", [name])) == [((-0.5,), (2,))]


ASKED = [(0.123456789, 0.87654321), (0.52345678, 0.31234567), (0.54999999, 0.33333333)]


def restored(content, told=None):
    return [row.x for row in restore_points(read(content).rows, ASKED, told or {})]


def test_rounded_coordinates_are_restored_and_own_points_are_left_alone():
    assert restored("x1,x2,value\n0.5235,0.3123,1\n0.9,0.1,2") == [ASKED[1], (0.9, 0.1)]
    assert restored("id,x1,x2,value\n3,0.5,0.3,1\n,0.1,0.9,2") == [ASKED[2], (0.1, 0.9)]
    assert restored("x1,x2,value\n0.12,0.88,1\n0.52,0.31,2\n0.55,0.33,3") == ASKED
    assert restored("x1,x2,value\n0.1235,0.8765,7", {ASKED[0]: [(7.0,)]}) == [ASKED[0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x1,x2,value\n0.5,0.3,1", "row 2: .* fits 2 of the points"),
        ("x1,x2,value\n0.1,0.9,1", "row 2: .* rounded, or another one"),
        ("id,x1,x2,value\n1,0.5235,0.3123,1", "row 2: the point with the id 1 is"),
        ("id,x1,x2,value\n4,0.5235,0.3123,1", "row 2: no point with the id '4'"),
    ],
)
def test_a_point_that_cannot_be_restored_is_not_guessed(content, message):
    with pytest.raises(TableError, match=message):
        restored(content)


def test_only_rounding_may_carry_a_point_over_a_limit():
    assert into_limits(Row(2, (3.1416,), (1e-4,), (0.0,)), [0], [3.14159]).x == (3.14159,)
    for x, unit in [(3.1417, 1e-4), (3.5, 1.0)]:
        with pytest.raises(TableError, match=r"row 2: .* outside the limits"):
            into_limits(Row(2, (x,), (unit,), (0.0,)), [0], [3.14159])
