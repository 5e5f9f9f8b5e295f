"""``torch-hbq run``: integrate what a config describes."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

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
from torch_hbq.support.status import Status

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
        if questions.about_output and result.status is not Status.FAILED:
            answers = questions.answered(_for_mean(settings, result) if answers.event else result)
    typer.echo((report.as_json if json else report.as_text)(result, reference, answers))
    report.exit_if_failed(result)
    if plot is not None:
        save_picture(result, reference, plot, answers)


def _for_mean(config: RunConfig, probability: "Result") -> "Result":
    """The expectation from the evaluations of a run for a probability."""
    from torch_hbq.cli.existing_runs import Runs, starter
    from torch_hbq.cli.method_table import build_method

    start, failed = starter(config, build_method(config.method)), probability.failed.tolist()
    failures = list(zip(failed, probability.failure_causes, strict=True))
    return Runs(start, probability.X, probability.Y, failures=failures).result()


def _integrate(
    config: RunConfig, path: Path, questions: Questions
) -> tuple["Result", float | None]:
    from torch_hbq.cli.executors import open_executor
    from torch_hbq.cli.target import load_target, method_of, start_run
    from torch_hbq.evaluation.driver import drive

    method = method_of(config)
    questions.check(integrator := start_run(config, method))
    if questions.event:
        integrator = start_run(config, method, **questions.event)
    target = load_target(config, path.parent)
    checkpoint = config.journal(path) if config.checkpoint else None
    with open_executor(config) as executor, _ending(checkpoint):
        result = drive(
            integrator,
            target.f,
            numpy=target.numpy,
            vectorized=target.vectorized,
            executor=executor,
            batch_size=config.batch_size,
            checkpoint=checkpoint,
            progress=sys.stderr.isatty(),
            asynchronous=config.asynchronous,
        )
    return result, target.reference


@contextmanager
def _ending(checkpoint: Path | None) -> Iterator[None]:
    """End the command with one message if the run is cut short."""
    from torch_hbq.evaluation.interrupts import Terminated

    kept = f"finished evaluations are in {checkpoint}; run again to resume"
    advice = kept if checkpoint else "set checkpoint in the config to keep finished evaluations"
    try:
        yield
    except IntegrandError as error:
        fail(f"{error}\n{advice}", ExitCode.INTEGRAND_FAILED)
    except KeyboardInterrupt:
        fail(f"interrupted; {advice}", ExitCode.INTERRUPTED)
    except Terminated as signal:
        fail(f"terminated; {advice}", cast(int, signal.code))
    except JournalError:  # A ValueError too, but not the config's fault.
        raise
    except (TypeError, ValueError) as error:
        raise ConfigError(str(error)) from error
