"""The one-call functions for integrals against a probability distribution."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import torch

from torch_hbq.evaluation.driver import drive
from torch_hbq.run.distribution_integrator import DistributionIntegrator
from torch_hbq.run.evaluation_log import Noise
from torch_hbq.run.failure_log import OnFailure
from torch_hbq.run.method import Method
from torch_hbq.run.result import Result

__all__ = ["expectation", "log_evidence"]


def expectation(
    f: Callable[[Any], Any],
    distribution: Any,
    *,
    budget: int = 256,
    rtol: float = 0.0,
    atol: float = 0.0,
    seed: int = 0,
    method: str | Method = "default",
    noise: Noise = None,
    dtype: torch.dtype | None = None,
    numpy: bool = False,
    vectorized: bool = True,
    executor: Executor | None = None,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    callback: Callable[[Result], object] | None = None,
    on_failure: OnFailure = "raise",
    asynchronous: bool = False,
    shared: bool | None = None,
) -> Result:
    """The expectation of ``f`` under a distribution.

    The keywords and errors are those of `torch_hbq.integrate`. The points are float64 unless
    ``dtype`` says otherwise, whatever the dtype of the distribution.

    ``f`` maps ``n x d`` points to ``n`` or ``n x 1`` values, or ``n x m`` for ``m`` integrands.

    ``distribution`` is a `torch.distributions` object, a frozen `scipy.stats` one, or a list of
    independent ones. Vectors of parameters stand for independent axes. If it is a dict of named
    ones, ``f`` gets a dict of ``n`` values for each name.

    Returns:
        A result that backpropagates to what ``f`` closes over, and to the distribution's
        parameters. If ``f`` times the density has not died away by eight normal scores, the error
        bar allows for the rest, and in a bad case the status is `Status.UNRESOLVED`.
    """
    run = DistributionIntegrator(
        distribution,
        budget=budget,
        rtol=rtol,
        atol=atol,
        seed=seed,
        method=method,
        noise=noise,
        dtype=dtype,
        on_failure=on_failure,
        shared=shared,
    )
    return drive(
        run,
        f,
        numpy=numpy,
        vectorized=vectorized,
        executor=executor,
        batch_size=batch_size,
        checkpoint=checkpoint,
        progress=progress,
        callback=callback,
        asynchronous=asynchronous,
    )


def log_evidence(
    log_likelihood: Callable[[Any], Any],
    prior: Any,
    *,
    budget: int = 256,
    rtol: float = 0.0,
    atol: float = 0.0,
    seed: int = 0,
    method: str | Method = "default",
    noise: Noise = None,
    dtype: torch.dtype | None = None,
    numpy: bool = False,
    vectorized: bool = True,
    executor: Executor | None = None,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    callback: Callable[[Result], object] | None = None,
    on_failure: OnFailure = "raise",
    asynchronous: bool = False,
    start: Any = None,
) -> Result:
    """The logarithm of the evidence Z, the expectation of the likelihood under the prior.

    ``log_likelihood`` maps ``n x d`` points to ``n`` or ``n x 1`` values. They may be ``-inf``, and
    need no shift. A huge negative constant, such as ``-1e10``, acts as ``-inf``. ``prior`` is a
    distribution, as `expectation` takes it.

    The run finds the posterior by itself. With ``d`` parameters it usually needs a budget of
    ``50 * (d + 2)``. ``start`` may give ``d`` coordinates near a mode, or ``k x d`` for several.

    The keywords and errors are those of `expectation`. ``noise`` is that of the log-likelihood. The
    run stops once the 95% half-width of log Z is below ``atol + rtol``, so ``rtol`` is the relative
    error of Z, however large log Z is.

    Returns:
        A result whose ``mean``, ``std`` and ``interval`` are those of log Z. Its ``posterior`` has
        the parameters' ``mean``, ``covariance``, ``sample``, ``log_prob`` and ``summary``.
    """
    run = DistributionIntegrator(
        prior,
        logarithmic=True,
        start=start,
        budget=budget,
        rtol=rtol,
        atol=atol,
        seed=seed,
        method=method,
        noise=noise,
        dtype=dtype,
        on_failure=on_failure,
    )
    return drive(
        run,
        log_likelihood,
        numpy=numpy,
        vectorized=vectorized,
        executor=executor,
        batch_size=batch_size,
        checkpoint=checkpoint,
        progress=progress,
        callback=callback,
        asynchronous=asynchronous,
    )
