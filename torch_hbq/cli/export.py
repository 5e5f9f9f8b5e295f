"""A journal's evaluations as a table, which ``estimate`` and ``tell`` can read again."""

from __future__ import annotations

from torch_hbq.cli.schema import IntegrandTable
from torch_hbq.cli.tables.writer import Cell
from torch_hbq.evaluation.journal import Contents
from torch_hbq.support.names import NOISE, VALUE, default_axes

FAILURE = "failure"


def evaluation_rows(journal: Contents, integrand: IntegrandTable | None) -> list[list[Cell]]:
    """A header, and a row for each evaluation. One that failed has its cause and no value."""
    first = next((record.y for record in journal.evaluations if record.y), (0.0,))
    axes, values = _names(journal, integrand, len(first))
    if is_complex := isinstance(first[0], complex):
        values = [f"{name}.{part}" for part in ("real", "imag") for name in values]
    outcomes, usual_noise = journal.outcomes, journal.settings.get("noise")
    noisy = any(record.noise is not None for record in outcomes)
    failing = any(record.failure is not None for record in outcomes)
    rows: list[list[Cell]] = [[*axes, *values, *[NOISE] * noisy, *[FAILURE] * failing]]
    for record in outcomes:
        y = record.y or ()
        y = (*(v.real for v in y), *(v.imag for v in y)) if is_complex else y
        noise = record.noise
        if noise is None and y and usual_noise != "fit":
            noise = usual_noise or 0.0
        cells = y or [None] * len(values)
        rows.append([*record.x, *cells, *[noise] * noisy, *[record.failure] * failing])
    return rows


def _names(
    journal: Contents, integrand: IntegrandTable | None, width: int
) -> tuple[list[str], list[str]]:
    """The names of the axes and of the ``width`` values: the config's, if they fit the journal."""
    dim = len(journal.subject.lower)
    axes = integrand.axes if integrand else journal.settings.get("names")
    values = integrand and integrand.outputs
    if not values or len(values) != width:
        values = [VALUE] if width == 1 else [f"{VALUE}{k}" for k in range(1, width + 1)]
    fits = isinstance(axes, list) and len(axes) == dim
    return list(map(str, axes or ())) if fits else default_axes(dim), values
