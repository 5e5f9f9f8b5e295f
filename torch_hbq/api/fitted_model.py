"""The integral of a GP that the user fitted with BoTorch."""

from __future__ import annotations

import math
from copy import deepcopy

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from botorch.models.transforms.input import AffineInputTransform
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor

from torch_hbq.analysis import Estimate, TreeModel
from torch_hbq.api.tree_model import integrate_tree_model
from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.domain import Domain, Limits, as_real_tensor
from torch_hbq.coordinates.observations import Observations
from torch_hbq.kernels import RBF, IntegrableKernel, Matern, PerAxis, ProductKernel
from torch_hbq.models.fit_problem import Fit, FitProblem, ModelSpace
from torch_hbq.models.gp_batch import GPBatch, Process
from torch_hbq.models.leaf import Leaf
from torch_hbq.models.priors import PenalisedComplexity
from torch_hbq.models.sample import NUGGET, Hypothesis, Sample
from torch_hbq.models.warped import integrals
from torch_hbq.recombination import IndependentSum
from torch_hbq.run.result import Result
from torch_hbq.support.status import Status
from torch_hbq.support.validation import check_instance
from torch_hbq.tree import Node, Tree
from torch_hbq.warps import Identity

__all__ = ["integrate_model"]

# Limits that were normalised in float32 may miss the unit interval by this much.
UNIT_SLACK = 1e-6


def integrate_model(model: SingleTaskGP | TreeModel, lower: Limits, upper: Limits) -> Result:
    """Integrate the posterior of a fitted `SingleTaskGP` over a box, in closed form.

    Args:
        model: It may have several outputs, `Normalize` and `Standardize` transforms, and a constant
            or zero mean. Its kernel is GPyTorch's ``RBFKernel`` (BoTorch's default), one from
            `torch_hbq.kernels`, or in one dimension ``MaternKernel``; alone or in a
            ``ScaleKernel``. It is left as it was.
        lower: The lower limits, in the model's original units: a number, or one per axis.
        upper: The upper limits. The training points need not lie between the two. A kernel that is
            not stationary, such as `Chebyshev`, lives on ``[0, 1]``, so on its axes the limits must
            lie there after the input transform.

    Returns:
        The integral of the noise-free function, which is differentiable in the limits.

    Raises:
        TypeError: If the model, its kernel, its mean or a transform has no closed-form integral.
        ValueError: If the model is a batch, or the limits do not suit it.
    """
    if not isinstance(model, TreeModel):
        check_instance("model", model, SingleTaskGP)
    if model.batch_shape:
        raise ValueError(f"model must not be a batch, got shape {tuple(model.batch_shape)}")
    if isinstance(model, TreeModel):
        return integrate_tree_model(model, lower, upper)
    training = model.training
    model.eval()  # only then are the stored inputs the transformed ones
    try:
        return _integrate(model, _domain(model.train_inputs[0], lower, upper))
    finally:
        model.train(training)


def _domain(inputs: Tensor, lower: Limits, upper: Limits) -> Domain:
    dim = inputs.shape[-1]
    limits = []
    for name, value in (("lower", lower), ("upper", upper)):
        limit = as_real_tensor(name, value, inputs.device)
        if limit.shape not in ((), (dim,)) or not limit.isfinite().all():
            raise ValueError(
                f"{name} must be a finite number, or one for each of the model's {dim} inputs, "
                f"got {limit.tolist()}"
            )
        limits.append(limit.expand(dim))
    return Domain(limits[0], limits[1], torch.float64)


def _integrate(model: SingleTaskGP, domain: Domain) -> Result:
    with torch.no_grad():
        inputs = model.train_inputs[0].double()
        inputs = inputs if model.num_outputs == 1 else inputs[0]
        offset, stretch = _input_map(model, inputs)
        X = offset + stretch * inputs
        kernel, lengthscales, outputscales = _kernel(model.covar_module, domain.dim)
        corners = (torch.stack([domain.box.lower, domain.box.upper]) - offset) / stretch
        kernel, rescaling = _between(kernel, corners)
        centres, spreads = _outcome_map(model, inputs)

        def by_output(tensor: Tensor, width: int) -> Tensor:
            rows = tensor.detach().to(inputs).reshape(-1, (tensor.shape or (1,))[-1])
            return rows.expand(model.num_outputs, width)

        Y = centres + spreads * by_output(model.train_targets, len(X))
        columns = (
            Y,
            by_output(lengthscales, domain.dim) * rescaling,
            by_output(outputscales.unsqueeze(-1), 1).sqrt() * spreads,
            centres + spreads * by_output(_constant(model, inputs).unsqueeze(-1), 1),
            by_output(model.likelihood.noise, len(X)).sqrt() * spreads,
        )
        outputs = [] if domain.empty else zip(*columns, strict=True)
        trees = [_tree(domain.box, X, kernel, *output) for output in outputs]
    estimates = [Estimate(tree, domain, tree.data.Y) for tree in trees]
    return Result.of_estimates(estimates, domain, Status.BUDGET, X, Y.T.squeeze(-1))


def _tree(
    limits: Box,
    X: Tensor,
    kernel: ProductKernel,
    Y: Tensor,
    lengthscale: Tensor,
    prior_std: Tensor,
    prior_mean: Tensor,
    noise: Tensor,
) -> Tree:
    """A tree whose only leaf is this GP. Only the kernel and its lengthscale are in box widths."""
    cube, data = Box.unit(limits.dim, X.device), Observations(limits.to_unit(X), Y)
    unit = math.exp(data.values.log_scale)
    profiles = tuple(kernel.along(axis) for axis in range(cube.dim))
    hypothesis = Hypothesis(profiles, Identity(), np.log(lengthscale.tolist()))
    problem = FitProblem(
        Sample(cube, data, [Identity()], constant_mean=False),
        ModelSpace(profiles, lengthscale_per_axis=True, order_per_axis=True),
        PenalisedComplexity(),
        hypothesis.log_lengthscale,
    )
    process = Process(
        profiles,
        lengthscale.tolist(),
        data.X,
        data.values.linear,
        mean=data.values.sign * float(prior_mean / unit),
        offset=0.0,
        nugget=NUGGET,
        noise_ratio=(noise / prior_std).square(),
        outputscale=float(prior_std / unit) ** 2,
    )
    single = GPBatch.conditioned([process])
    given = Fit(problem, hypothesis, math.nan, math.nan)  # so it has no likelihood
    leaf = Leaf(given, single, *integrals(single, Identity(), cube))
    return Tree(Node(cube, data, leaf), IndependentSum())


class _Section(ProductKernel):
    """A kernel's factor between ``start`` and ``end``, in coordinates that run from 0 to 1."""

    def __init__(self, kernel: ProductKernel, start: float, end: float) -> None:
        super().__init__()
        self.kernel, self.start, self.width = kernel, start, end - start

    @property
    def name(self) -> str:
        return self.kernel.name

    def _outer(self, *coordinates: Tensor) -> list[Tensor]:
        return [self.start + self.width * x for x in coordinates]

    def factor(self, x1: Tensor, x2: Tensor, lengthscale: Tensor) -> Tensor:
        first, second = self._outer(x1, x2)
        return self.kernel.factor(first, second, lengthscale)

    def factor_integral(self, x: Tensor, faces: Tensor, lengthscale: Tensor) -> Tensor:
        x, faces = self._outer(x, faces)
        return self.kernel.factor_integral(x, faces, lengthscale) / self.width

    def factor_double_integral(self, faces1: Tensor, faces2: Tensor, lengthscale: Tensor) -> Tensor:
        faces1, faces2 = self._outer(faces1, faces2)
        return self.kernel.factor_double_integral(faces1, faces2, lengthscale) / self.width**2


def _between(kernel: ProductKernel, corners: Tensor) -> tuple[ProductKernel, Tensor]:
    """The kernel for the unit cube between ``2 x d`` corners, and ``d`` factors on lengthscales."""
    factors, rescaling = [], 1 / (corners[1] - corners[0]).abs()
    for axis, (start, end) in enumerate(corners.T.tolist()):
        factor = kernel.along(axis)
        # Only a stationary kernel can be moved and stretched by changing its lengthscale.
        if not isinstance(factor, IntegrableKernel):
            if min(start, end) < -UNIT_SLACK or max(start, end) > 1 + UNIT_SLACK:
                raise ValueError(
                    f"{factor.name} can be integrated only within [0, 1], but on axis {axis} it "
                    f"would see the limits {start:g} and {end:g}; narrow them, or give the model "
                    "a Normalize transform whose bounds hold them"
                )
            factor, rescaling[axis] = _Section(deepcopy(factor), start, end), 1.0
        factors.append(factor)
    uniform = all(factor is kernel for factor in factors)
    return kernel if uniform else PerAxis(factors), rescaling


def _kernel(kernel: Kernel, dim: int) -> tuple[ProductKernel, Tensor, Tensor]:
    """Our kernel of the same shape, the lengthscales and the output scales."""
    if kernel.active_dims is not None and kernel.active_dims.tolist() != list(range(dim)):
        raise TypeError("a kernel with active_dims cannot be integrated; it must use every input")
    if type(kernel) is ScaleKernel:
        base, lengthscale, outputscale = _kernel(kernel.base_kernel, dim)
        return base, lengthscale, outputscale * kernel.outputscale
    if isinstance(kernel, ProductKernel):
        ours = kernel
    elif type(kernel) is RBFKernel:
        ours = RBF()
    elif type(kernel) is MaternKernel and dim == 1:  # with more axes, it is not a product
        ours = Matern(kernel.nu)
    else:
        raise TypeError(
            f"{type(kernel).__name__} has no closed-form integral over a box in {dim}-D. These "
            "have one, alone or in a ScaleKernel: GPyTorch's RBFKernel, its MaternKernel in 1-D, "
            "and from torch_hbq.kernels Matern, RBF, Wendland, Chebyshev and any ProductKernel"
        )
    return ours, kernel.lengthscale, kernel.lengthscale.new_ones(())


def _constant(model: SingleTaskGP, like: Tensor) -> Tensor:
    mean = model.mean_module
    if type(mean) not in (ConstantMean, ZeroMean):
        raise TypeError(f"the mean must be ConstantMean or ZeroMean, got {type(mean).__name__}")
    return mean.constant if type(mean) is ConstantMean else like.new_zeros(())


def _input_map(model: SingleTaskGP, inputs: Tensor) -> tuple[Tensor, Tensor]:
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


def _outcome_map(model: SingleTaskGP, like: Tensor) -> tuple[Tensor, Tensor]:
    """``m x 1`` centres and spreads that take the GP's targets back to the user's values."""
    centres = like.new_zeros(model.num_outputs, 1)
    transform = getattr(model, "outcome_transform", None)
    if transform is None:
        return centres, centres + 1
    if type(transform) is not Standardize:
        raise TypeError(
            f"the outcome transform must be Standardize or None, got {type(transform).__name__}"
        )
    return transform.means.to(like).mT, transform.stdvs.to(like).mT
