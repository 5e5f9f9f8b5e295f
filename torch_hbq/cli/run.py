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
from torch_hbq.cli.questions import (
    AboveOption,
    Answers,
    BelowOption,
    QuantileOption,
    Questions,
    SensitivityOption,
)
from torch_hbq.cli.schema import RunConfig
from torch_hbq.evaluation.journal import JournalError
from torch_hbq.run.errors import IntegrandError

if TYPE_CHECKING:
    from torch_hbq.run.result import Result


def run(
    config: Annotated[Path, typer.Argument(help="A TOML file, such as configs/sir.toml.")],
    json: JsonOption = False,
    plot: PlotOption = None,
    sensitivity: SensitivityOption = False,
    quantile: QuantileOption = None,
    below: BelowOption = None,
    above: AboveOption = None,
) -> None:
    """Integrate the built-in problem, function, program or model that CONFIG names."""
    questions = Questions(sensitivity, quantile or (), below, above)
    # Whatever the integrand prints must not mix with the result.
    with reporting(config), redirect_stdout(sys.stderr):
        settings = load_config(config, RunConfig)
        result, reference = _integrate(settings, config, questions)
        answers = Answers(questions.event)
        if questions.about_output:
            answers = questions.answered(_for_mean(settings, result) if answers.event else result)
    typer.echo((report.as_json if json else report.as_text)(result, reference, answers))
    if plot is not None:
        save_picture(result, reference, plot, answers)


def _for_mean(config: RunConfig, probability: "Result") -> "Result":
    """The expectation from the evaluations of a run for a probability."""
    from torch_hbq.cli.existing_runs import Runs, starter
    from torch_hbq.cli.method_table import build_method

    return Runs(starter(config, build_method(config.method)), probability.X, probability.Y).result()


def _integrate(
    config: RunConfig, path: Path, questions: Questions
) -> tuple["Result", float | None]:
    from torch_hbq.cli.executors import open_executor
    from torch_hbq.cli.method_table import build_method
    from torch_hbq.cli.target import load_target, start_run
    from torch_hbq.evaluation.driver import drive

    method = build_method(config.method)
    questions.check(integrator := start_run(config, method))
    if questions.event:
        integrator = start_run(config, method, **questions.event)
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
