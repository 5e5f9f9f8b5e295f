"""L-BFGS-B for a batch of independent problems, on any version of SciPy."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from botorch.generation import gen
from scipy.optimize import minimize

from torch_hbq.models.priors import Array

__all__ = ["descend"]

# From ``k x p`` points and the ``k`` problems they belong to, ``k`` values and their gradients.
BatchLoss = Callable[[Array, list[int]], tuple[Array, Array]]


def descend(
    loss: BatchLoss,
    initial: Array,
    bounds: Sequence[tuple[float, float]],
    max_iterations: int,
    max_line_steps: int,
) -> None:
    """Run L-BFGS-B from each row of ``b x p`` starting points.

    ``loss`` keeps the results that it wants, and stops a row by returning a gradient of zero.
    """
    limits = {"maxiter": max_iterations, "maxls": max_line_steps, "ftol": 0.0}
    # BoTorch's batched optimiser calls private SciPy code, so BoTorch imports it into this module
    # only for the versions of SciPy that it has tested.
    batched = getattr(gen, "fmin_l_bfgs_b_batched", None)
    if batched is not None:
        batched(
            lambda points, batch_indices: loss(points, batch_indices),
            initial,
            bounds=bounds,
            factr=None,
            pgtol=0.0,
            pass_batch_indices=True,
            **limits,
        )
        return

    def loss_of_row(point: Array, row: int) -> tuple[float, Array]:
        values, gradients = loss(point[None], [row])
        return values[0], gradients[0]

    options = {**limits, "gtol": 0.0}
    for row, start in enumerate(initial):
        minimize(loss_of_row, start, (row,), "L-BFGS-B", jac=True, bounds=bounds, options=options)
