"""``torch-hbq abandon``: stop waiting for points that were asked for."""

from typing import Annotated

import typer

from torch_hbq.cli.config import load_config
from torch_hbq.cli.errors import ExitCode, fail, reporting
from torch_hbq.cli.options import ConfigArgument
from torch_hbq.cli.schema import RunConfig
from torch_hbq.cli.tables.errors import listing


def abandon(
    config: ConfigArgument,
    ids: Annotated[
        list[int] | None, typer.Argument(help="The points' ids, as ask --pending lists them.")
    ] = None,
    everything: Annotated[bool, typer.Option("--all", help="Abandon all pending points.")] = False,
) -> None:
    """Stop waiting for pending points, which returns their share of the budget."""
    if bool(ids) == everything:
        fail("give either the ids of the points, or --all", ExitCode.BAD_INPUT)
    with reporting(config):
        settings = load_config(config, RunConfig)
        from torch_hbq.cli.campaign import open_campaign

        with open_campaign(settings, config) as campaign:
            pending = campaign.pending
            chosen = set(ids or pending)
            if others := sorted(chosen - set(pending)):
                known = f"the pending ids are {listing(list(pending))}" if pending else "none is"
                fail(f"no point with the id {others[0]} is pending; {known}", ExitCode.BAD_INPUT)
            campaign.abandon([pending[key] for key in sorted(chosen)])
    typer.echo(f"{len(chosen)} abandoned, {len(campaign.pending)} pending", err=True)
