"""The one-call function that reads a run from its journal."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import torch

from torch_hbq.coordinates.region import VariableLimits
from torch_hbq.evaluation.calls import tell_pieces
from torch_hbq.evaluation.checkpoint import Checkpoint, subject_of
from torch_hbq.evaluation.journal import Contents, JournalError, read_journal
from torch_hbq.evaluation.schedules import ask_batch
from torch_hbq.evaluation.stored_inputs import restored
from torch_hbq.run.distribution_integrator import DistributionIntegrator
from torch_hbq.run.evaluation_log import Noise
from torch_hbq.run.failure_log import OnFailure
from torch_hbq.run.integrator import Integrator
from torch_hbq.run.method import Method, as_method
from torch_hbq.run.result import Result
from torch_hbq.support.validation import check_count

__all__ = ["load"]

KEYWORDS = ("budget", "rtol", "atol", "seed", "noise", "on_failure", "method", "shared")
LAW_KEYWORDS = ("start", "below", "above")


def load(
    path: str | os.PathLike[str],
    distribution: Any = None,
    *,
    lower: VariableLimits | None = None,
    upper: VariableLimits | None = None,
    method: str | Method | None = None,
    noise: Noise = None,
    on_failure: OnFailure | None = None,
) -> Result:
    """The `Result` of the evaluations in a journal, whose run may still be going on.

    The file is only read. The fits are repeated with the settings of the latest run, so a run
    that went in batches with a preset method gives the result that it gave itself.

    Args:
        path: The journal.
        distribution: The run's distribution or prior, if the journal does not hold it whole.
        lower: The run's lower limits, if any of them is a function.
        upper: The same for the upper limits.
        method: In place of the run's, or of the default if the run's was not a preset.
        noise: In place of the run's.
        on_failure: In place of the run's. ``"raise"`` leaves the failures out.

    Raises:
        JournalError: If the file cannot be read, is damaged, or needs another distribution or
            other limits than it got.
    """
    journal = read_journal(path)
    noted = journal.settings
    given = {"method": method, "noise": noise, "on_failure": on_failure}
    given = {key: value for key, value in given.items() if value is not None}
    keywords: dict[str, Any] = {"budget": max(len(journal.outcomes), 1), "on_failure": "missing"}
    keywords |= {key: noted[key] for key in KEYWORDS if noted.get(key) is not None} | given
    retrace = "workers" in noted and "method" in keywords
    if not retrace:  # without rounds that select leaves, all are tried for a split
        keywords["method"] = replace(
            as_method(keywords.get("method", "default")), eager_splits=True
        )
    try:
        run = _start(journal, distribution, lower, upper, keywords)
        saved = Checkpoint(journal, run)
        while retrace and saved.remaining:
            workers = check_count("workers", noted["workers"])
            X = ask_batch(run, noted.get("batch_size"), workers)
            tell_pieces(run, X, saved.recall(X) or [])
        saved.tell_all()
    except (TypeError, ValueError) as error:
        if isinstance(error, JournalError):
            raise
        raise journal.refusal(f"cannot be loaded: {error}") from error
    run.abandon(run.pending)
    return run.result()


def _start(
    journal: Contents, distribution: Any, lower: Any, upper: Any, keywords: dict[str, Any]
) -> Integrator:
    """A run about the journal's subject."""
    subject, noted = journal.subject, journal.settings
    dtype = torch.float32 if noted.get("dtype") == "float32" else None
    run: Integrator
    if distribution is None and subject.distribution is not None:
        if noted.get("distribution") is None:
            raise journal.refusal(
                f"holds only a description of its distribution, {subject.distribution}; "
                "pass the distribution itself, as in load(path, distribution)"
            )
        distribution = restored(noted["distribution"])
    if distribution is not None:
        keywords |= {key: noted[key] for key in LAW_KEYWORDS if key in noted}
        logarithmic = subject.logarithmic
        run = DistributionIntegrator(distribution, logarithmic=logarithmic, dtype=dtype, **keywords)
    elif subject.region is not None and lower is None and upper is None:
        raise journal.refusal(
            "cannot hold limits that are functions; pass them as lower= and upper="
        )
    else:
        lower = subject.lower if lower is None else lower
        run = Integrator(lower, subject.upper if upper is None else upper, dtype=dtype, **keywords)
    journal.check_subject(subject_of(run))
    domain, names = run.ledger.domain, noted.get("names")
    if isinstance(names, list) and len(names) == domain.num_columns:
        domain.names = domain.names or tuple(map(str, names))
    return run
