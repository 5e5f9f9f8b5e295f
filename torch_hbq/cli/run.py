"""``torch-hbq run``: integrate what a config describes."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torch_hbq.cli import report
from torch_hbq.cli.config import load_config
from torch_hbq.cli.errors import ConfigError, ExitCode, fail, reporting
from torch_hbq.cli.options import JsonOption
from torch_hbq.cli.picture import PlotOption, save_picture
from torch_hbq.cli.schema import RunConfig
from torch_hbq.evaluation.journal import JournalError
from torch_hbq.run.errors import IntegrandError

if TYPE_CHECKING:
    from torch_hbq.run.result import Result


def run(
    config: Annotated[Path, typer.Argument(help="A TOML file, such as configs/sir.toml.")],
    json: JsonOption = False,
    plot: PlotOption = None,
) -> None:
    """Integrate the built-in problem, function, program or model that CONFIG names."""
    # Whatever the integrand prints must not mix with the result.
    with reporting(config), redirect_stdout(sys.stderr):
        result, reference = _integrate(load_config(config, RunConfig), config)
    typer.echo(report.as_json(result, reference) if json else report.as_text(result, reference))
    if plot is not None:
        save_picture(result, reference, plot)


def _integrate(config: RunConfig, path: Path) -> tuple["Result", float | None]:
    from torch_hbq.cli.executors import open_executor
    from torch_hbq.cli.method_table import build_method
    from torch_hbq.cli.target import load_target, start_run
    from torch_hbq.evaluation.driver import drive

    integrator = start_run(config, build_method(config.method))
    target = load_target(config, path.parent)
    checkpoint = config.journal(path) if config.checkpoint else None
    try:
        with open_executor(config) as executor:
            result = drive(
                integrator,
                target.f,
                numpy=target.numpy,
                vectorized=target.vectorized,
                executor=executor,
                batch_size=config.batch_size,
                checkpoint=checkpoint,
                progress=sys.stderr.isatty(),
            )
    except IntegrandError as error:
        kept = f"finished evaluations are in {checkpoint}; run again to resume"
        advice = kept if checkpoint else "set checkpoint in the config to keep finished evaluations"
        fail(f"{error}\n{advice}", ExitCode.INTEGRAND_FAILED)
    except JournalError:  # A ValueError too, but not the config's fault.
        raise
    except (TypeError, ValueError) as error:
        raise ConfigError(str(error)) from error
    return result, target.reference
