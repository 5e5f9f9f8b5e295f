"""Tables with run numbers, run times and totals, as text and as workbooks."""

import random
from statistics import fmean, stdev

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.cli.test_tables import numbers, read, seeded
from tests.cli.test_workbooks import workbook
from torch_hbq.cli.tables import TableError

RUNS = [(0.512, 2.144, 2.452), (1.145, 0.81, 2.239), (0.786, 1.377, 1.918), (1.43, 0.295, 3.071)]
EXPECTED = [((length, angle), (value,)) for length, angle, value in RUNS]
SECONDS = [12.5, 9.25, 14.75, 11.0]


def as_csv(rows):
    return "\n".join(",".join("" if cell is None else str(cell) for cell in row) for row in rows)


def with_column(name, cells, place=0):
    rows = [["length", "angle", "value"], *map(list, RUNS)]
    for row, cell in zip(rows, [name, *cells], strict=True):
        row.insert(place, cell)
    return rows


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        *((name, [1, 2, 3, 4]) for name in ["run", "Run #", "No.", "case_id", "#", "Unnamed: 0"]),
        ("jobID", [88121, 70433, 90012, 88190]),
        *((name, SECONDS) for name in ["runtime", "Wall time (s)", "cpu_time_s", "elapsed"]),
    ],
)
@pytest.mark.parametrize("place", [0, 2, 3])
def test_a_run_number_or_a_run_time_is_named_and_is_no_axis(name, cells, place):
    table = read(as_csv(with_column(name, cells, place)))
    assert numbers(table) == EXPECTED
    assert table.notes[0].endswith("column 1" if (name, place) == ("#", 0) else repr(name))


@pytest.mark.parametrize(
    ("name", "cells", "place"),
    [
        ("k", [3, 1, 4, 2], 0),
        ("k", [1, 2, 5, 6], 1),
        ("slurm", [70433, 88121, 88190, 90012], 0),
        ("time (s)", SECONDS, 2),
        ("seconds", SECONDS, 3),
        ("residual", SECONDS, 3),
    ],
)
def test_a_column_that_may_be_no_axis_is_refused_unless_the_axes_are_named(name, cells, place):
    content = as_csv(with_column(name, cells, place))
    with pytest.raises(TableError, match="may be an axis or") as caught:
        read(content)
    assert str(caught.value).startswith(f"row 1: {name!r}")
    table = read(content, ["length", "angle"])
    assert numbers(table) == EXPECTED
    assert repr(name) in table.notes[0]
    assert len(read(content, ["length", name]).axes) == 2


def test_a_sum_beside_the_table_is_no_axis_and_marks_no_row():
    rows = [["length", "angle", "value"], *map(list, RUNS)]
    rows[2] += [None, "Total", 9.68]
    assert numbers(read(workbook(rows))) == EXPECTED


def test_a_run_number_without_a_header_is_refused():
    with pytest.raises(TableError, match="column 1 may be an axis or the runs' numbers"):
        read(as_csv(with_column("run", [1, 2, 3, 4])[1:]))


def test_time_or_whole_numbers_may_be_an_axis():
    assert read("time,value\n0,5\n1,6\n2,8\n3,9").axes == ["time"]
    assert read(as_csv(with_column("bolts", [2, 4, 2, 3]))).axes == ["bolts", "length", "angle"]
    assert read(as_csv(with_column("index", [1.33, 1.5, 1.41, 2]))).axes[0] == "index"


def test_the_values_are_not_the_run_number_or_the_run_time():
    table = read("run,length,stress,runtime\n1,0.5,7,12.5", ["length"])
    assert (table.values, numbers(table)) == (["stress"], [((0.5,), (7,))])


MEANS = [0.968, 1.157, 2.42]


@pytest.mark.parametrize(
    ("labels", "footer"),
    [
        ([1, 2, 3, 4], ["Average", *MEANS]),
        ([1, 2, 3, 4], ["TOTAL:", None, None, 9.68]),
        ([1, 2, 3, 4], [None, "Total", None, 123]),
        ([1, 2, 3, 4], ["Keskiarvo", *MEANS]),
        ([1, 2, 3, 4], [None, None, None, 9.68]),
        ([1, 2, 3, 4], [2.5, *MEANS]),
        ([1, 2, 3, 4], ["Max", 1.43, 2.144, 3.071]),
        (["a", "b", "c", "d"], [None, 3.873, 4.626, 9.68]),
        (["a", "b", "c", "d"], ["Mean of all runs", 0.97, 1.16, 2.42]),
    ],
)
def test_a_row_that_sums_up_the_others_is_named_and_left_out(labels, footer):
    rows = with_column("run", labels)
    table = read(as_csv([*rows, footer]))
    assert numbers(table) == EXPECTED
    assert "rows that sum up others are left out: 6" in table.notes


def test_subtotals_are_left_out():
    rows = with_column("case", "abcd")
    rows.insert(3, ["Subtotal", 1.657, 2.954, 4.691])
    assert numbers(read(as_csv(rows))) == EXPECTED


@pytest.mark.parametrize("labels", [[1, 2, 3, 4], "abcd"])
def test_an_average_that_is_none_is_refused(labels):
    with pytest.raises(TableError, match="row 6: the row is labelled 'Average', but does not"):
        read(as_csv([*with_column("run", labels), ["Average", 0.9, 1.0, 2.0]]))


def test_evaluations_that_only_resemble_a_summary_are_kept():
    grades = with_column("mesh", ["average", "fine", "coarse", "average"])
    assert numbers(read(as_csv(grades))) == EXPECTED
    noted = with_column("note", [None, "max steps reached", None, "Maximum load"], 3)
    assert numbers(read(as_csv(noted))) == EXPECTED
    assert len(read("x1,value\n0,0\n1,2\n0.2,0.4\n0.8,1.6\n0.5,1").rows) == 5
    assert len(read("x1,value\n0.00000,7\n1.00000,7\n0.26000,7\n0.42000,7").rows) == 4
    assert len(read("x1,value\n0.000,0.000\n0.000,0.000\n1.000,2.000\n1.000,2.000").rows) == 4
    centre = [*with_column("run", [1, 2, 3, 4]), [5, *MEANS]]
    assert len(read(as_csv(centre)).rows) == 5


@settings(seeded, max_examples=100)
@given(
    seed=st.integers(0, 2**20),
    counter=st.sampled_from([None, "Run", "no.", "trial"]),
    clock=st.sampled_from([None, "run time [s]", "CPU seconds"]),
    title=st.sampled_from([[], [["Beam study"], []], [["Author", "me"], ["Mesh", 4]]]),
    units=st.booleans(),
    footers=st.lists(st.sampled_from(["Total", "Average", "Std. dev."]), unique=True),
    save=st.sampled_from([as_csv, workbook]),
    named=st.booleans(),
)
def test_any_mixture_of_bookkeeping_leaves_the_evaluations(
    seed, counter, clock, title, units, footers, save, named
):
    draw = random.Random(seed)
    runs = [[round(draw.uniform(-9, 9), 5) for _ in range(3)] for _ in range(draw.randint(3, 9))]
    statistics = {"Total": sum, "Average": fmean, "Std. dev.": stdev}
    rows = [[counter or "case", "length", "angle", "value", clock or "note"]]
    rows += [[None, "m", "rad", "kN/m", "s"]] * units
    for k, run in enumerate(runs, start=1):
        rows.append([k if counter else f"case {k}", *run, draw.random() if clock else "ok"])
    for label in footers:
        rows.append([label, *(round(statistics[label](c), 3) for c in zip(*runs, strict=True))])
    table = read(save(title + rows), ["length", "angle"] if named else [])
    assert [[*row.x, *row.y] for row in table.rows] == runs
