"""``torch-hbq ask``: write the next points to evaluate."""

from pathlib import Path
from typing import Annotated

import typer

from torch_hbq.cli.config import load_config
from torch_hbq.cli.errors import ExitCode, fail, reporting
from torch_hbq.cli.options import ConfigArgument
from torch_hbq.cli.schema import RunConfig
from torch_hbq.cli.table_files import check_output, save_table
from torch_hbq.cli.tables.writer import format_points, point_rows


def ask(
    config: ConfigArgument,
    count: Annotated[
        int | None,
        typer.Option("--count", "-n", min=1, help="How many. By default the method chooses."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="A new .csv, .tsv or .xlsx file, in place of standard output."
        ),
    ] = None,
    pending: Annotated[
        bool, typer.Option("--pending", help="Write the points that still lack a value again.")
    ] = False,
) -> None:
    """Write the next points to evaluate as a table. Fill in their values, and pass it to tell."""
    if pending and count is not None:
        fail("--pending writes all pending points, so it takes no --count", ExitCode.BAD_INPUT)
    check_output(output)
    with reporting(config):
        settings = load_config(config, RunConfig)
        from torch_hbq.cli.campaign import open_campaign

        with open_campaign(settings, config) as campaign:
            points = campaign.pending if pending else campaign.ask(count or settings.batch_size)
    if points:
        table = points, campaign.axes, campaign.value_columns
        if output is None:
            typer.echo(format_points(*table).encode(), nl=False)
        else:
            save_table(output, point_rows(*table), "--pending lists the points again")
        return
    if pending:
        reason = "no point is pending"
    elif campaign.run.done:
        reason = campaign.run.result().advice
    else:
        reason = "the rest of the budget is pending; --pending lists it"
    typer.echo(f"no points: {reason}", err=True)
    raise typer.Exit(int(ExitCode.NO_POINTS))
