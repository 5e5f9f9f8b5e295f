"""The ``torch-hbq`` command, with one module for each subcommand.

Subcommands import torch inside their bodies, so that ``--help`` and a mistyped key answer at once.
"""

from importlib.metadata import version
from typing import Annotated

import typer

from torch_hbq.cli import abandon, ask, bench, demo, estimate, run, status, tell

__all__ = ["app"]

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(run.run)
app.command()(ask.ask)
app.command()(tell.tell)
app.command()(abandon.abandon)
app.command()(status.status)
app.command()(estimate.estimate)
app.command()(bench.bench)
app.command()(demo.demo)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"torch-hbq {version('torch_hbq')}")
        raise typer.Exit


@app.callback()
def _describe(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Integrate expensive functions, with error bars, by Hierarchical Bayesian Quadrature."""
