"""The ``--plot`` option."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torch_hbq.cli.errors import ExitCode, fail

if TYPE_CHECKING:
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


def save_picture(result: "Result", reference: float | None, path: Path) -> None:
    """Write the overview of ``result`` to ``path``, or end the command with the reason why not."""
    from torch_hbq.plots import overview

    try:
        overview(result, reference).savefig(path, dpi=150)
    except (OSError, ValueError) as error:
        fail(f"cannot save {path}: {error}", ExitCode.BAD_INPUT)
