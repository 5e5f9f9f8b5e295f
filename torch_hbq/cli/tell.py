"""``torch-hbq tell``: take results back."""

from typing import Annotated

import typer

from torch_hbq.cli import report
from torch_hbq.cli.config import load_config
from torch_hbq.cli.errors import reporting
from torch_hbq.cli.options import (
    ConfigArgument,
    DecimalOption,
    JsonOption,
    SkipEmptyOption,
    TableArgument,
)
from torch_hbq.cli.schema import RunConfig
from torch_hbq.cli.tables import read_table


def tell(
    config: ConfigArgument,
    results: TableArgument,
    skip_empty: SkipEmptyOption = False,
    as_written: Annotated[
        bool,
        typer.Option("--as-written", help="Do not match the rows to points that were asked for."),
    ] = False,
    decimal: DecimalOption = None,
    json: JsonOption = False,
) -> None:
    """Record the values in RESULTS, and print the estimate so far."""
    with reporting(config, results):
        settings = load_config(config, RunConfig)
        from torch_hbq.cli.campaign import open_campaign

        with open_campaign(settings, config) as campaign:
            table = read_table(
                results,
                campaign.axes,
                campaign.outputs,
                decimal=decimal,
                skip_empty=skip_empty,
                logarithmic=campaign.run.ledger.logarithmic,
            )
            new = campaign.tell(table, as_written)
    known, pending = len(table.rows) - new, len(campaign.pending)
    counts = f"{new} recorded, {known} known already, {pending} pending"
    typer.echo(f"{', '.join(table.values)}: {counts}", err=True)
    result = campaign.run.result()
    typer.echo(report.as_json(result) if json else report.as_text(result))
