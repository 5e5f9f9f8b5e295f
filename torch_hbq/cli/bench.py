"""``torch-hbq bench``: compare methods on problems with known integrals."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from torch_hbq.cli.bench_schema import BenchConfig
from torch_hbq.cli.config import load_config
from torch_hbq.cli.errors import ConfigError, ExitCode, fail


def bench(
    config: Annotated[Path, typer.Argument(help="A TOML file, such as configs/pde.toml.")],
    quick: Annotated[bool, typer.Option("--quick", help="Few trials, small budgets.")] = False,
    method: Annotated[
        list[str] | None, typer.Option(help="Run only this method. It can be repeated.")
    ] = None,
    trials: Annotated[int | None, typer.Option(min=1, help="Override their number.")] = None,
    max_budget: Annotated[int | None, typer.Option(min=1, help="Skip larger budgets.")] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Processes. By default one for each core.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option(help="The folder to write. By default results/NAME.")
    ] = None,
) -> None:
    """Run the experiment in CONFIG, and write its tables and figure. A rerun resumes."""
    folder = output or Path("results", config.stem + ("-quick" if quick else ""))
    try:
        # Whatever the user's code prints must not mix with the table.
        with redirect_stdout(sys.stderr):
            settings = _narrowed(load_config(config, BenchConfig), quick, trials, max_budget)
            table, failures = _run(settings, config.parent, method or [], folder, workers)
    except ConfigError as error:
        fail(f"{config}: {error}", ExitCode.BAD_INPUT)
    except OSError as error:
        fail(f"cannot write to {folder}: {error.strerror}", ExitCode.BAD_INPUT)
    typer.echo(table)
    typer.echo(f"The tables and the figure are in {folder}", err=True)
    if failures:
        message = f"{len(failures)} of the trials failed; trials.csv lists them. The first:"
        fail(f"{message} {failures[0]}", ExitCode.INTEGRAND_FAILED)


def _narrowed(
    config: BenchConfig, quick: bool, trials: int | None, max_budget: int | None
) -> BenchConfig:
    smallest = min(config.budgets)
    if max_budget is not None and max_budget < smallest:
        raise ConfigError(f"--max-budget {max_budget} is below the smallest budget, {smallest}")
    if quick:
        trials = trials or min(config.quick.trials, config.trials)
        max_budget = max_budget or max(config.quick.max_budget, smallest)
    budgets = [budget for budget in config.budgets if budget <= (max_budget or budget)]
    return config.model_copy(update={"trials": trials or config.trials, "budgets": budgets})


def _run(
    config: BenchConfig, home: Path, only: list[str], folder: Path, workers: int | None
) -> tuple[str, list[str]]:
    """The summary table, and a line about each failed trial."""
    from torch_hbq.cli.bench_experiment import build_experiment
    from torch_hbq.experiments import run, write_report
    from torch_hbq.experiments.summary import DEFAULT_STATISTICS

    experiment = build_experiment(config, home, only)
    records = run(experiment, folder, workers=workers, progress=sys.stderr.isatty())
    table = write_report(
        records,
        folder,
        statistics=config.statistics or DEFAULT_STATISTICS,
        baseline=config.baseline,
        x=config.figure.x,
        y=config.figure.y,
    )
    return table, [f"{record.label}: {record.message}" for record in records if record.failed]
