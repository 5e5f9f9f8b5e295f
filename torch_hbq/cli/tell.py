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
    SheetOption,
    SkipEmptyOption,
    TableArgument,
)
from torch_hbq.cli.schema import RunConfig
from torch_hbq.cli.table_files import read_aloud


def tell(
    config: ConfigArgument,
    results: TableArgument,
    skip_empty: SkipEmptyOption = False,
    as_written: Annotated[
        bool,
        typer.Option("--as-written", help="Do not match the rows to points that were asked for."),
    ] = False,
    decimal: DecimalOption = None,
    sheet: SheetOption = None,
    json: JsonOption = False,
) -> None:
    """Record the values in RESULTS, and print the estimate so far."""
    with reporting(config, results):
        settings = load_config(config, RunConfig)
        from torch_hbq.cli.campaign import open_campaign

        with open_campaign(settings, config) as campaign:
            table = read_aloud(
                results,
                campaign.axes,
                campaign.outputs,
                decimal=decimal,
                sheet=sheet,
                skip_empty=skip_empty,
                failures=settings.on_failure != "raise",
                logarithmic=campaign.run.ledger.logarithmic,
            )
            new = campaign.tell(table, as_written)
    known, pending = len(table.rows) - len(new), len(campaign.pending)
    failed = sum(record.failure is not None for record in new)
    recorded = f"{len(new) - failed} recorded" + f", {failed} failed" * bool(failed)
    counts = f"{recorded}, {known} known already, {pending} pending"
    typer.echo(f"{', '.join(table.values)}: {counts}", err=True)
    result = campaign.run.result()
    typer.echo(report.as_json(result) if json else report.as_text(result))
