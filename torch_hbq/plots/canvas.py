"""What all plots share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter
from torch import Tensor

from torch_hbq.run.result import LeafSummary, Result
from torch_hbq.run.shared.result import SharedResult
from torch_hbq.support.names import default_axes
from torch_hbq.support.validation import check_count, check_instance


def axes_or_new(ax: Axes | None) -> Axes:
    """``ax``, or the axes of a new pyplot figure."""
    check_instance("ax", ax, Axes, optional=True)
    if ax is not None:
        return ax
    # Importing pyplot picks a backend, which a caller with its own axes may not want.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def plain_log_ticks(ax: Axes) -> None:
    """Label a logarithmic x-axis 1, 2, 5, 10: powers of ten collide over a short range."""
    ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    ax.xaxis.set_major_formatter("{x:g}")


def as_array(values: Any) -> np.ndarray:
    """``values`` in float64 on the host."""
    return np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values, dtype=float)


def axis_label(result: Result, axis: int) -> str:
    """The name of an axis, which Matplotlib will not take for a formula."""
    return _names(result)[axis].replace("$", r"\$")


def _names(result: Result) -> Sequence[str]:
    domain = result._domain
    return domain.names or default_axes(domain.num_columns)


def places_of(
    result: Result, dims: Sequence[int | str], argument: str = "each of dims"
) -> list[int]:
    """The columns that ``dims`` gives by name or by place, none of which may be fixed."""
    names = _names(result)
    if unknown := [each for each in dims if isinstance(each, str) and each not in names]:
        raise ValueError(f"there is no parameter {unknown[0]!r}; the names are {', '.join(names)}")
    given = (names.index(each) if isinstance(each, str) else each for each in dims)
    places = [check_count(argument, each, least=0, most=len(names) - 1) for each in given]
    if fixed := [place for place in places if place not in free_places(result)]:
        raise ValueError(f"{names[fixed[0]]} is fixed, so there is nothing to plot along it")
    return places


def free_places(result: Result) -> list[int]:
    """The columns that are not fixed."""
    return result._domain.box.width.nonzero()[:, 0].tolist()


def bins_of(result: Result, place: int, draws: np.ndarray, count: int) -> np.ndarray | None:
    """For a discrete column with at most ``count`` drawn values, edges of bins around these."""
    values = np.unique(draws)
    if not result._domain.discrete[place] or len(values) > count:
        return None
    gap = np.diff(values).min() if len(values) > 1 else 1.0
    return np.add.outer(values, [-0.4 * gap, 0.4 * gap]).ravel()


def leaves_of(result: Result, output: int) -> list[LeafSummary]:
    """The leaves of one integrand, of which there must be some."""
    check_instance("result", result, Result)
    check_count("output", output, least=0, most=result._as_real().mean.numel() - 1)
    shared = isinstance(result, SharedResult)  # its outputs have the same leaves
    leaves = [leaf for leaf in result.leaves if shared or leaf.output == output]
    if not leaves:
        raise ValueError("the result has no evaluations to plot")
    return leaves
