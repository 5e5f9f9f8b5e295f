"""The integral of a model that is fitted already."""

from __future__ import annotations

from gpytorch.models import ExactGP

from torch_hbq.analysis import TreeModel
from torch_hbq.api.fitted.exact_gp import integrate_exact_gp
from torch_hbq.api.fitted.tree_model import integrate_tree_model
from torch_hbq.coordinates.domain import Limits
from torch_hbq.run.result import Result

__all__ = ["integrate_model"]


def integrate_model(model: ExactGP | TreeModel, lower: Limits, upper: Limits) -> Result:
    """Integrate the posterior of a fitted model over a box.

    The integral is in closed form if the kernel and the mean have one. Otherwise it is numerical,
    and ``std`` includes the error of the rule.

    Args:
        model: A single-task `ExactGP` with any ``covar_module`` and ``mean_module``: a `LeafGP`,
            your own, or a `SingleTaskGP`, which may have several outputs and `Normalize` and
            `Standardize` transforms. Or a result's `TreeModel`, also after conditioning. It is left
            as it was.
        lower: The lower limits, in the model's original units: a number, or one per axis.
        upper: The upper limits. The training points need not lie between the two. A kernel of ours
            that is not stationary, such as `Chebyshev`, lives on ``[0, 1]``, so on its axes the
            limits must lie there after the input transform. A `TreeModel` needs limits within
            those of its run.

    Returns:
        The integral of the noise-free function, which is differentiable in the limits. For a
        `TreeModel` it is what `Result.integral_over` gives: weighted by the run's distribution if
        there is one, and a logarithm if the values are logarithms.

    Raises:
        TypeError: If the model, its likelihood or a transform is of another kind.
        ValueError: If the model is a batch, or the limits do not suit it.
    """
    if not isinstance(model, (ExactGP, TreeModel)):
        raise TypeError(
            "model must be a SingleTaskGP, another GPyTorch ExactGP or a TreeModel, got "
            f"{type(model).__name__}"
        )
    if shape := tuple(getattr(model, "batch_shape", ())):
        raise ValueError(f"model must not be a batch, got shape {shape}")
    if isinstance(model, TreeModel):
        return integrate_tree_model(model, lower, upper)
    training = model.training
    model.eval()  # only then are BoTorch's stored inputs the transformed ones
    try:
        return integrate_exact_gp(model, lower, upper)
    finally:
        model.train(training)
