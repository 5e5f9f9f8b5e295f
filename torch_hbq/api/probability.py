"""The one-call function for the probability that a function passes a threshold."""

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

__all__ = ["probability"]


def probability(
    f: Callable[[Any], Any],
    distribution: Any,
    *,
    below: float | None = None,
    above: float | None = None,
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
) -> Result:
    """The probability that ``f`` is strictly ``below`` a threshold, or strictly ``above`` one.

    Give exactly one of the two. The run chooses its points along the threshold, so ``f`` should be
    a margin that varies on the way there, and not an indicator.

    The other arguments and the errors are those of `torch_hbq.expectation`. The tolerances are
    those of the probability. With ``noise``, the event is that of ``f`` without its noise.

    Returns:
        A result whose ``mean`` is the probability. Its ``Y`` and ``model`` are those of ``f``. The
        status is `Status.UNRESOLVED` unless values were seen on both sides of the threshold. It has
        no gradient and no ``integral_over``.
    """
    if below is None and above is None:
        raise ValueError("give a threshold, as below= or above=")
    run = DistributionIntegrator(
        distribution,
        below=below,
        above=above,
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
