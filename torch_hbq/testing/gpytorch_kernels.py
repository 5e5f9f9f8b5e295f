"""Checks of any GPyTorch kernel, from the values that it returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import deepcopy

import torch
from gpytorch.kernels import Kernel
from scipy.integrate import cubature
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.kernels.axes import fewest_axes
from torch_hbq.kernels.embeddings import Embedding, closed_form
from torch_hbq.support.sampling import Sampler
from torch_hbq.testing.errors import ConformanceError, require

__all__ = ["check_gpytorch_kernel"]

# As a share of the largest variance. GPyTorch's distances keep only half their digits near zero.
TOLERANCE = 1e-6
EIGENVALUE_TOLERANCE = 1e-9
DIFFERENCE_STEP, DIFFERENCE_TOLERANCE = 1e-6, 1e-4
# A box this thin needs only a cubic rule across it, and its integrals still keep twelve digits.
THICKNESS = 1e-4
CPU = torch.device("cpu")


def check_gpytorch_kernel(kernel: Kernel, dim: int | None, rtol: float) -> None:
    """The part of `check_kernel` that needs nothing but GPyTorch's interface."""
    kernel = deepcopy(kernel).to(CPU, torch.float64).eval()
    name, dim = type(kernel).__name__, dim or fewest_axes(kernel) or kernel.ard_num_dims or 1
    x = Sampler(dim, 0, CPU).sobol(64)
    try:
        gram = kernel(x).to_dense().detach()
    except (IndexError, RuntimeError) as error:
        raise ConformanceError(f"{name} must take n x {dim} float64 points: {error}") from error
    require(gram.isfinite().all(), f"{name} must be finite")
    _check_covariance(name, kernel, x, gram)
    _check_gradients(name, kernel, x[:8])
    if (embedding := closed_form(kernel, dim)) is not None:
        for axis in range(dim):
            _check_embedding(name, kernel, embedding, x[:5], axis, rtol * float(gram.max()))


@torch.no_grad()
def _check_covariance(name: str, kernel: Kernel, x: Tensor, gram: Tensor) -> None:
    size = float(gram.abs().max())

    def agree(actual: Tensor, expected: Tensor) -> bool:
        same_shape = actual.shape == expected.shape
        return same_shape and torch.allclose(actual, expected, rtol=0, atol=TOLERANCE * size)

    require(agree(gram.mT, gram), f"{name} must be symmetric")
    least = float(torch.linalg.eigvalsh(gram).min())
    require(
        least >= -EIGENVALUE_TOLERANCE * size,
        f"{name} must be positive definite, but a matrix in {x.shape[-1]}-D has the eigenvalue "
        f"{least:.2g}",
    )
    require(
        agree(kernel(x[:5], x[5:12]).to_dense(), gram[..., :5, 5:12]),
        f"{name} must give a pair of points the same covariance among any other points",
    )
    require(
        agree(kernel(x, diag=True), gram.diagonal(dim1=-2, dim2=-1)),
        f"{name} must give the diagonal of its Gram matrix when called with diag=True",
    )


@torch.enable_grad()
def _check_gradients(name: str, kernel: Kernel, x: Tensor) -> None:
    x = x.clone().requires_grad_()
    learnt = {key: each for key, each in kernel.named_parameters() if each.requires_grad}

    def gradient(value: Tensor, tensor: Tensor) -> Tensor:
        if not value.requires_grad:
            return torch.zeros_like(tensor)
        return torch.autograd.grad(value, tensor, materialize_grads=True)[0]

    def apart() -> Tensor:
        return kernel(x[:3], x[3:]).to_dense().sum()

    for key, tensor in {"the points": x, **learnt}.items():
        require(
            gradient(kernel(x).to_dense().sum(), tensor).isfinite().all(),
            f"the gradient of {name} in {key} must be finite, also where points coincide",
        )
        # Moving all points alike would leave a stationary kernel as it is.
        direction = torch.linspace(1, 2, tensor.numel(), device=CPU).to(x).view(tensor.shape)
        slope, start = float((gradient(apart(), tensor) * direction).sum()), tensor.data
        ends = []
        for step in (DIFFERENCE_STEP, -DIFFERENCE_STEP):
            tensor.data = start + step * direction
            ends.append(apart().item())
        tensor.data = start
        difference = (ends[0] - ends[1]) / (2 * DIFFERENCE_STEP)
        require(
            abs(slope - difference) <= DIFFERENCE_TOLERANCE * (abs(difference) + abs(ends[0])),
            f"the gradient of {name} in {key} must match finite differences; is it detached?",
        )


@torch.no_grad()
def _check_embedding(
    name: str, kernel: Kernel, embedding: Embedding, x: Tensor, axis: int, allowed: float
) -> None:
    """Integrate over a box that is long on one axis only, which is cheap in any dimension."""
    dim, centre, x = x.shape[-1], x[0].clone(), x[1:]
    half = torch.full_like(centre, THICKNESS / 2)
    centre[axis] = half[axis] = 0.5
    box, cube = Box(centre - half, centre + half), Box.unit(dim, CPU)
    # With equal weights, these 2d points integrate cubics across the box.
    across = math.sqrt(dim / 3) * torch.cat([half.diag(), -half.diag()])

    def average(integrand: Callable[[Tensor], Tensor]) -> Tensor:
        def along(t: object) -> object:
            positions = torch.as_tensor(t, device=CPU)
            y = (centre + across).repeat(len(positions), 1, 1)
            y[..., axis] = positions
            values = integrand(y.flatten(0, 1)).unflatten(-1, y.shape[:2])
            return values.mean(-1).movedim(-1, 0).numpy()

        kinks = x[:, axis : axis + 1].tolist()
        found = cubature(along, [0.0], [1.0], rtol=0, atol=allowed / 100, points=kinks)
        return torch.as_tensor(found.estimate, device=CPU)

    pairs = {
        "single": (embedding.mean_embedding(x, box), lambda y: kernel(x, y).to_dense()),
        "double": (
            embedding.box_covariance(box, cube),
            lambda y: embedding.mean_embedding(y, cube),
        ),
    }
    for which, (integral, integrand) in pairs.items():
        error = float((integral / box.volume - average(integrand)).abs().max())
        require(
            error <= allowed,
            f"the closed form of {name}'s {which} integral differs "
            f"from numerical integration along axis {axis} by {error:.2g}",
        )
