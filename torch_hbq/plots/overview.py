"""The main plots of a result, side by side."""

from __future__ import annotations

from matplotlib.figure import Figure

from torch_hbq.plots.corner import corner
from torch_hbq.plots.errors import convergence, variance_shares
from torch_hbq.plots.partition import partition
from torch_hbq.run.result import Result
from torch_hbq.support.validation import check_instance

GRID = {"width_ratios": (5, 4, 2.5), "wspace": 0.07}


def overview(
    result: Result, reference: float | None = None, *, figure: Figure | None = None
) -> Figure:
    """`partition`, `convergence` and `variance_shares` in one row; for an evidence, `corner`.

    Args:
        result: A result.
        reference: The true value, if it is known.
        figure: Where to draw. By default a new figure that pyplot does not know, for ``savefig``.
    """
    check_instance("result", result, Result)
    if result.logarithmic and not result.mean.dim():
        return corner(result, reference, figure=figure)
    figure = figure or Figure(figsize=(14, 4.2), layout="constrained")
    left, middle, right = figure.subplots(1, 3, gridspec_kw=GRID)
    partition(result, ax=left)
    convergence(result, reference, ax=middle)
    variance_shares(result, ax=right)
    return figure
