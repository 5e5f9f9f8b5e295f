"""The arguments and options that several subcommands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class DecimalMark(StrEnum):
    """What stands before a number's fraction."""

    POINT = "."
    COMMA = ","


class OnFailure(StrEnum):
    """What a failed evaluation means."""

    RAISE = "raise"
    MISSING = "missing"
    ZERO = "zero"


ConfigArgument = Annotated[Path, typer.Argument(help="A TOML file with the limits and the budget.")]
TableArgument = Annotated[
    Path, typer.Argument(help="A table of points and their values: text or .xlsx.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
DecimalOption = Annotated[
    DecimalMark | None, typer.Option(help="The decimal mark, if the table does not show it.")
]
SheetOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="The sheet, if a workbook has several tables.")
]
SkipEmptyOption = Annotated[
    bool, typer.Option("--skip-empty", help="Leave out the rows that have no value.")
]
