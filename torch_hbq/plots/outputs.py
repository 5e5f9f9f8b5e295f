"""The means of many outputs along a time or a place, with their bands."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torch_hbq.plots.canvas import as_array, axes_or_new
from torch_hbq.run.batch_result import BatchResult
from torch_hbq.run.result import Result
from torch_hbq.run.shared.result import SharedResult


def outputs(
    result: Result | BatchResult, x: Any = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The estimates of many outputs or problems as a curve, with a band for their error.

    After ``expectation(..., shared=True)``, a second band shows where the outputs themselves lie.

    Args:
        result: A result with ``m`` real outputs, or a batch of ``m`` problems.
        x: The ``m`` times or places that they belong to. By default their numbers.
        level: The probability of the bands.
        ax: Where to draw.
    """
    if not isinstance(result, (Result, BatchResult)):
        raise TypeError(f"result must be a Result or a BatchResult, got {result!r:.80}")
    if result.mean.dim() != 1 or result.mean.is_complex():
        raise ValueError(
            "the result's mean must be a vector of real numbers, got "
            f"{result.mean.dtype} of shape {tuple(result.mean.shape)}"
        )
    mean, (low, high) = as_array(result.mean), map(as_array, result.interval(level))
    places = np.arange(len(mean)) if x is None else as_array(x)
    if places.shape != mean.shape:
        raise ValueError(f"x must have shape {mean.shape}, got {places.shape}")
    ax, share = axes_or_new(ax), f"{100 * level:g}%"
    if isinstance(result, SharedResult) and result._domain.law is not None and result.history:
        least, most = map(as_array, result.output_interval(level))
        ax.fill_between(places, least, most, fc=("C0", 0.2), label=f"central {share} of the output")
    ax.fill_between(places, low, high, fc=("C3", 0.4), label=f"{share} interval of the mean")
    ax.plot(places, mean, color="C0", linewidth=1.2, label="mean")
    ax.set(xlabel="output" if x is None else "")
    ax.legend(frameon=False, fontsize="small")
    return ax
