"""The posterior of the parameters, after `torch_hbq.log_evidence`."""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from torch_hbq.analysis import ParameterPosterior
from torch_hbq.plots.canvas import as_array, axes_or_new, axis_label, bins_of, places_of
from torch_hbq.run.result import Result
from torch_hbq.support.validation import check_count


def posterior_of(result: Result, plot: str) -> ParameterPosterior:
    """The posterior that the function called ``plot`` needs."""
    posterior: ParameterPosterior | None = getattr(result, "posterior", None)
    if posterior is None:
        raise TypeError(f"{plot} needs a result of log_evidence, which has a posterior")
    return posterior


def marginal(
    result: Result,
    dim: int | str = 0,
    *,
    samples: int = 8192,
    bins: int = 40,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The marginal posterior density of one parameter, with its mean and standard deviation.

    Args:
        result: A result of `torch_hbq.log_evidence`.
        dim: Which parameter, by name or by place.
        samples: How many draws from the surrogate's posterior make the histogram.
        bins: The number of its bins.
        seed: The seed of the draws.
        ax: Where to draw.
    """
    posterior = posterior_of(result, "marginal")
    dim = places_of(result, [dim], "dim")[0]
    check_count("bins", bins)
    draws = as_array(posterior.sample(check_count("samples", samples), seed=seed))[:, dim]
    mean, std = as_array(posterior.mean)[dim], as_array(posterior.covariance)[dim, dim] ** 0.5
    ax = axes_or_new(ax)
    edges = bins_of(result, dim, draws, bins)
    ax.hist(
        draws,
        bins if edges is None else edges.tolist(),
        density=True,
        histtype="stepfilled",
        fc=to_rgba("C0", 0.3),
        ec="C0",
    )
    ax.axvline(mean, color="C3", linewidth=1.2, label=f"mean {mean:.4g}")
    ax.axvspan(mean - std, mean + std, color="0.92", zorder=0, label=f"std {std:.2g}")
    ax.set(xlabel=axis_label(result, dim), ylabel="posterior density")
    ax.legend(frameon=False, fontsize="small")
    return ax
