"""``torch-hbq status``: look at a run's journal, even while the run goes on."""

import codecs
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torch_hbq.cli import report
from torch_hbq.cli.config import load_config
from torch_hbq.cli.errors import ConfigError, reporting
from torch_hbq.cli.export import evaluation_rows
from torch_hbq.cli.options import JsonOption
from torch_hbq.cli.picture import PlotOption, save_picture
from torch_hbq.cli.questions import Answers
from torch_hbq.cli.schema import RunConfig
from torch_hbq.cli.table_files import check_output, save_table
from torch_hbq.evaluation.journal import Contents, read_journal

if TYPE_CHECKING:
    from torch_hbq.run.result import Result


def status(
    source: Annotated[Path, typer.Argument(help="A run's config, or its journal.")],
    export: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the evaluations to a new .csv, .tsv or .xlsx."),
    ] = None,
    json: JsonOption = False,
    plot: PlotOption = None,
) -> None:
    """Show a run's progress, estimate and failures. The run may still be going on."""
    check_output(export)
    with reporting(source):
        config = None if _is_journal(source) else load_config(source, RunConfig)
        journal = read_journal(source if config is None else _journal_of(config, source))
        # The table needs no model, so it is written even if the journal cannot be fitted.
        if export is not None:
            save_table(export, evaluation_rows(journal, config.integrand if config else None))
        result, budget = _loaded(journal) if config is None else _as_configured(journal, config)
    noted = journal.settings
    answers = Answers({side: noted[side] for side in ("below", "above") if side in noted})
    failures = {r.x: r.failure for r in journal.outcomes if r.failure is not None}
    progress = report.Progress(len(journal.evaluations), failures, len(journal.pending), budget)
    typer.echo((report.as_json if json else report.as_text)(result, None, answers, progress))
    if plot is not None:
        save_picture(result, None, plot)


def _is_journal(path: Path) -> bool:
    """Whether a file starts as JSON does, which no TOML can, or is named as a journal."""
    try:
        with path.open("rb") as file:
            start = file.read(4).removeprefix(codecs.BOM_UTF8)
    except OSError as error:
        raise ConfigError(f"cannot read the file: {error.strerror}") from error
    return start.startswith(b"{") or path.suffix == ".journal"


def _journal_of(config: RunConfig, path: Path) -> Path:
    journal = config.journal(path)
    if not journal.exists():
        hint = "" if config.checkpoint else "; torch-hbq run keeps one only if checkpoint is set"
        raise ConfigError(f"there is no journal {journal} yet{hint}")
    return journal


def _loaded(journal: Contents) -> tuple["Result", int | None]:
    """The result and the budget, from the journal alone."""
    if journal.subject.distribution and not journal.settings.get("distribution"):
        raise journal.refusal("does not hold its distribution whole; give the run's config instead")
    from torch_hbq.api.loading import load

    return load(journal.path), journal.settings.get("budget")


def _as_configured(journal: Contents, config: RunConfig) -> tuple["Result", int | None]:
    """The result and the budget, as ``run`` or ``tell`` would report them."""
    from torch_hbq.api.loading import load
    from torch_hbq.cli.campaign import replayed
    from torch_hbq.cli.target import method_of, start_run
    from torch_hbq.evaluation.checkpoint import subject_of

    noted, method = journal.settings, method_of(config)
    run = start_run(config, method)
    journal.check_subject(subject_of(run))
    if not noted or any(record.asked for record in journal.records):
        return replayed(config, journal.records).result(), config.budget
    law = run.ledger.domain.law
    return load(journal.path, law and law.given, method=method), noted.get("budget")
