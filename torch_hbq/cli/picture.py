"""The ``--plot`` option."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torch_hbq.cli.errors import ExitCode, fail

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torch_hbq.cli.questions import Answers
    from torch_hbq.run.result import Result

SUFFIXES = (".png", ".pdf", ".svg")


def _checked(path: Path | None) -> Path | None:
    """Refuse a bad path before any evaluation is spent."""
    if path is not None and path.suffix.lower() not in SUFFIXES:
        raise typer.BadParameter(f"the name must end in one of {', '.join(SUFFIXES)}")
    if path is not None and not path.parent.is_dir():
        raise typer.BadParameter(f"there is no folder {path.parent}")
    return path


PlotOption = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", dir_okay=False, callback=_checked, help="Save a picture: PNG, PDF or SVG."
    ),
]


def save_picture(
    result: "Result", reference: float | None, path: Path, answers: "Answers | None" = None
) -> None:
    """Write the overview or the study to ``path``, or end the command with the reason why not."""
    from torch_hbq.plots import overview

    try:
        if answers is None or answers.output is None:
            overview(result, reference).savefig(path, dpi=150)
        else:
            _study(answers.output, answers).savefig(path, dpi=150)
    except (OSError, ValueError) as error:
        fail(f"cannot save {path}: {error}", ExitCode.BAD_INPUT)


def _study(output: "Result", answers: "Answers") -> "Figure":
    """For each output: its distribution with the quantiles and the threshold, and its indices."""
    from matplotlib.figure import Figure

    from torch_hbq import plots

    rows, columns = output.mean.numel(), 2 if answers.studies else 1
    figure = Figure(figsize=(6 * columns, 4.2 * rows), layout="constrained")
    for k, axes in enumerate(figure.subplots(rows, columns, squeeze=False)):
        ax = plots.distribution(output, output=k, ax=axes[0])
        for level, quantile in answers.quantiles:
            value = float(quantile.mean.flatten()[k])
            label = f"{100 * level:.12g}% quantile {value:.4g}"
            ax.axvline(value, color="C1", linestyle="--", linewidth=1.2, label=label)
        for threshold in answers.event.values():
            ax.axvline(threshold, color="black", linewidth=1.2, label=f"threshold {threshold:g}")
        ax.legend(edgecolor="none", framealpha=0.9, fontsize="small")
        if answers.studies:
            plots.sensitivity(answers.studies[k], ax=axes[1])
    return figure
