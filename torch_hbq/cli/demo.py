"""``torch-hbq demo``: a first run that needs no checkout."""

from pathlib import Path
from typing import Annotated

import typer

from torch_hbq.cli.picture import PlotOption, save_picture

PICTURE = Path("onions.png")
INTRODUCTION = """\
Which curve describes the growth of onions? The data are 15 dry weights from
Ratkowsky (1983), which NIST publishes as Rat43. The priors are wide.
"""


def demo(
    plot: PlotOption = PICTURE,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the runs.")] = 0,
) -> None:
    """Compare three growth curves on real data by their evidence, and plot the best one."""
    import torch

    from torch_hbq.api.expectations import log_evidence
    from torch_hbq.coordinates.posterior.survey import usual_budget
    from torch_hbq.problems.onions import CURVES
    from torch_hbq.support.digits import aligned
    from torch_hbq.support.status import Status

    typer.echo(INTRODUCTION)
    results = {
        curve.name: log_evidence(
            curve.log_likelihood, curve.prior, budget=usual_budget(len(curve.prior)), seed=seed
        )
        for curve in CURVES
    }
    chances = torch.stack([result.mean for result in results.values()]).softmax(0).tolist()
    rows = [("curve", "evaluations", "log Z", "95% interval", "probability")]
    for (name, result), chance in zip(results.items(), chances, strict=True):
        interval = "[{:.3f}, {:.3f}]".format(*result.interval(0.95))
        rows.append(
            (name, f"{result.num_evaluations}", f"{result.mean:.3f}", interval, f"{chance:.1%}")
        )
    typer.echo(aligned(rows, "<>>>>"))
    for name, result in results.items():
        if result.status is Status.UNRESOLVED:
            typer.echo(f"{name} is unresolved: {result.advice}")

    name, best = max(results.items(), key=lambda item: float(item[1].mean))
    typer.echo(f"\nThe parameters of the {name} curve, the most probable of the three:\n")
    typer.echo(best.posterior.summary())
    save_picture(best, None, plot or PICTURE)
    typer.echo(f"\nTheir corner plot is in {plot}.")
