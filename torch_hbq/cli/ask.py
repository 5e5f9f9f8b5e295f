"""``torch-hbq ask``: write the next points to evaluate."""

from pathlib import Path
from typing import Annotated

import typer

from torch_hbq.cli.config import load_config
from torch_hbq.cli.errors import ExitCode, fail, reporting
from torch_hbq.cli.options import ConfigArgument
from torch_hbq.cli.schema import RunConfig
from torch_hbq.cli.tables import format_points


def ask(
    config: ConfigArgument,
    count: Annotated[
        int | None,
        typer.Option("--count", "-n", min=1, help="How many. By default the method chooses."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A new file to write, instead of standard output."),
    ] = None,
    pending: Annotated[
        bool, typer.Option("--pending", help="Write the points that still lack a value again.")
    ] = False,
) -> None:
    """Write the next points to evaluate as CSV. Fill in their values, and pass it to tell."""
    if pending and count is not None:
        fail("--pending writes all pending points, so it takes no --count", ExitCode.BAD_INPUT)
    if output is not None and output.exists():
        fail(f"{output} exists and may hold results; choose another name", ExitCode.BAD_INPUT)
    if output is not None and not output.parent.is_dir():
        fail(f"there is no folder {output.parent}", ExitCode.BAD_INPUT)
    with reporting(config):
        settings = load_config(config, RunConfig)
        from torch_hbq.cli.campaign import open_campaign

        with open_campaign(settings, config) as campaign:
            points = campaign.pending if pending else campaign.ask(count or settings.batch_size)
    if points:
        _write(format_points(points, campaign.axes, campaign.value_columns), output)
        return
    if pending:
        reason = "every point that was asked for has its value"
    elif campaign.run.done:
        reason = campaign.run.result().advice
    else:
        reason = "the rest of the budget is pending; --pending lists it"
    typer.echo(f"no points: {reason}", err=True)
    raise typer.Exit(int(ExitCode.NO_POINTS))


def _write(text: str, output: Path | None) -> None:
    if output is None:
        typer.echo(text.encode(), nl=False)
        return
    try:
        # Excel takes a file for UTF-8 only if it has the mark, which trips simpler programs.
        with output.open("x", encoding="ascii" if text.isascii() else "utf-8-sig") as file:
            file.write(text)
    except OSError as error:
        message = f"cannot write {output}: {error.strerror}; --pending lists the points again"
        fail(message, ExitCode.BAD_INPUT)
