"""BoTorch's transforms of inputs and outcomes, as affine maps."""

from __future__ import annotations

import torch
from botorch.models.transforms import Standardize
from botorch.models.transforms.input import AffineInputTransform
from gpytorch.models import ExactGP
from torch import Tensor

__all__ = ["input_map", "outcome_map"]


def input_map(model: ExactGP, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """``d`` offsets and stretches that take the kernel's inputs back to the user's."""
    offset, stretch = torch.zeros_like(inputs[0]), torch.ones_like(inputs[0])
    transform = getattr(model, "input_transform", None)
    if transform is None:
        return offset, stretch
    if not (
        isinstance(transform, AffineInputTransform)
        and transform.transform_on_train
        and transform.transform_on_eval
        and not transform.reverse
    ):
        raise TypeError(
            "the input transform must be Normalize or another AffineInputTransform, applied "
            f"forwards in training and prediction alike; got {type(transform).__name__}"
        )
    axes = getattr(transform, "indices", slice(None))
    offset[axes] = transform.offset.flatten().to(inputs)
    stretch[axes] = transform.coefficient.flatten().to(inputs)
    return offset, stretch


def outcome_map(model: ExactGP, outputs: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """``m x 1`` centres and spreads that take the GP's targets back to the user's values."""
    centres = like.new_zeros(outputs, 1)
    transform = getattr(model, "outcome_transform", None)
    if transform is None:
        return centres, centres + 1
    if type(transform) is not Standardize:
        raise TypeError(
            f"the outcome transform must be Standardize or None, got {type(transform).__name__}"
        )
    return transform.means.to(like).mT, transform.stdvs.to(like).mT
