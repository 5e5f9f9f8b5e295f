"""``torch-hbq run``: integrate what a config describes."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torch_hbq.cli import report
from torch_hbq.cli.config import load_config
from torch_hbq.cli.errors import ConfigError, ExitCode, fail
from torch_hbq.cli.picture import PlotOption, save_picture
from torch_hbq.cli.schema import RunConfig

if TYPE_CHECKING:
    from torch_hbq.result import Result


def run(
    config: Annotated[Path, typer.Argument(help="A TOML file, such as configs/sir.toml.")],
    json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    plot: PlotOption = None,
) -> None:
    """Integrate the built-in problem or the function that CONFIG names."""
    try:
        # Whatever the integrand prints must not mix with the result.
        with redirect_stdout(sys.stderr):
            result, reference = _integrate(load_config(config, RunConfig), config.parent)
    except ConfigError as error:
        fail(f"{config}: {error}", ExitCode.BAD_INPUT)
    typer.echo(report.as_json(result, reference) if json else report.as_text(result, reference))
    if plot is not None:
        save_picture(result, reference, plot)


def _integrate(config: RunConfig, folder: Path) -> tuple["Result", float | None]:
    from torch_hbq import IntegrandError, integrate
    from torch_hbq.cli.method_table import build_method
    from torch_hbq.cli.target import load_target

    method = build_method(config.method)
    target = load_target(config, folder)
    try:
        result = integrate(
            target.f,
            target.lower,
            target.upper,
            budget=config.budget,
            rtol=config.rtol,
            atol=config.atol,
            seed=config.seed,
            method=method,
            numpy=target.numpy,
            vectorized=target.vectorized,
            progress=sys.stderr.isatty(),
        )
    except IntegrandError as error:
        fail(str(error), ExitCode.INTEGRAND_FAILED)
    except (TypeError, ValueError) as error:
        raise ConfigError(str(error)) from error
    return result, target.reference
