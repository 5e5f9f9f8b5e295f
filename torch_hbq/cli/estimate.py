"""``torch-hbq estimate``: integrate a table that exists already."""

import math
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from torch_hbq.cli import report
from torch_hbq.cli.errors import ExitCode, fail, reporting
from torch_hbq.cli.options import DecimalOption, JsonOption, SkipEmptyOption, TableArgument
from torch_hbq.cli.tables import Row, Table, TableError, read_table
from torch_hbq.support.names import check_names
from torch_hbq.support.numbers import parse_number

if TYPE_CHECKING:
    from torch_hbq.run.result import Result

Ends = tuple[float, float]


def estimate(
    results: TableArgument,
    axis: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW:HIGH",
            help="A column of coordinates and its limits; one for each axis. "
            "Without limits, the range of the points.",
        ),
    ] = None,
    value: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="The column to integrate. It can be repeated."),
    ] = None,
    noise: Annotated[
        str | None, typer.Option(metavar="STD|fit", help="The values' standard deviation.")
    ] = None,
    method: Annotated[str, typer.Option(help="default, paper or bq.")] = "default",
    skip_empty: SkipEmptyOption = False,
    decimal: DecimalOption = None,
    json: JsonOption = False,
) -> None:
    """Integrate the values in RESULTS, with no further evaluation."""
    axes, values, deviation = [_axis(text) for text in axis or ()], value or [], _noise(noise)
    names = [name for name, _ in axes]
    try:
        check_names([*names, *values])
    except ValueError as error:
        fail(str(error), ExitCode.BAD_INPUT)
    with reporting(results):
        table = read_table(results, names, values, decimal=decimal, skip_empty=skip_empty)
        limits = _limits(table, [ends for _, ends in axes] or [None] * len(table.axes))
        result = _integrate(table.rows, limits, method, deviation)
    typer.echo(report.as_json(result) if json else report.as_text(result))


def _axis(text: str) -> tuple[str, Ends | None]:
    name, equals, ends = text.rpartition("=")
    if not equals:
        return text, None
    numbers = [parse_number(end.strip(), groups=False) for end in ends.split(":")]
    limits = [number.value for number in numbers if number and not math.isnan(number.value)]
    if not len(numbers) == len(limits) == 2:
        fail(f"--axis should look like length=0.5:2, not {text!r}", ExitCode.BAD_INPUT)
    return name, (limits[0], limits[1])


def _noise(text: str | None) -> float | Literal["fit"] | None:
    if text is None:
        return None
    if text == "fit":
        return "fit"
    number = parse_number(text, groups=False)
    if number is None or not 0 <= number.value < math.inf:
        fail(f"--noise should be a standard deviation or fit, not {text!r}", ExitCode.BAD_INPUT)
    return number.value


def _limits(table: Table, given: list[Ends | None]) -> list[Ends]:
    """The limits of each axis: those given, or else the range of the points, with a note."""
    if not table.rows:
        raise TableError("no row has a value")
    limits, columns = [], zip(*(row.x for row in table.rows), strict=True)
    for name, ends, column in zip(table.axes, given, columns, strict=True):
        if ends is None and min(column) == max(column):
            raise TableError(f"{name!r} is {column[0]} in every row; choose the axes with --axis")
        limits.append(ends or (min(column), max(column)))
    if None in given:
        box = " ".join(f"{n}={a}:{b}" for n, (a, b) in zip(table.axes, limits, strict=True))
        typer.echo(
            f"integrating {', '.join(table.values)} over {box}; where --axis gives no limits, "
            "they are the range of the points",
            err=True,
        )
    return limits


def _check_repeats(rows: list[Row]) -> None:
    """Raise if two exact rows give one point different values."""
    first: dict[tuple[float, ...], Row] = {}
    for row in rows:
        if not row.noise and (other := first.setdefault(row.x, row)).y != row.y:
            raise TableError(
                f"the point is that of row {other.number}, but the value is not; if the values "
                "are noisy or the coordinates rounded, pass --noise",
                row.number,
            )


def _integrate(
    rows: list[Row], limits: list[Ends], method: str, noise: float | Literal["fit"] | None
) -> "Result":
    from torch_hbq.cli.tables.rounding import into_limits

    lower, upper = zip(*limits, strict=True)
    rows = [into_limits(row, lower, upper) for row in rows]
    own_noise = [row.noise for row in rows if row.noise is not None]
    if own_noise and noise is not None:
        raise TableError("the table has a noise column, so --noise cannot be given too")
    if not noise:
        _check_repeats(rows)

    import torch

    from torch_hbq.api.boxes import from_data

    deviations = torch.tensor(own_noise, dtype=torch.float64) if own_noise else noise
    X, Y = [row.x for row in rows], [row.y for row in rows]
    try:
        return from_data(X, Y, lower, upper, method=method, noise=deviations)
    except ValueError as error:
        fail(str(error), ExitCode.BAD_INPUT)
