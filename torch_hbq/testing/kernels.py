"""Checks of a kernel's formulas against numerical integration and differentiation."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import torch
from gpytorch.kernels import Kernel
from scipy.integrate import cubature
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.kernels import IntegrableKernel, ProductKernel
from torch_hbq.support.sampling import Sampler
from torch_hbq.support.validation import check_count, check_instance, check_number
from torch_hbq.testing.errors import require
from torch_hbq.testing.gpytorch_kernels import check_gpytorch_kernel

__all__ = ["check_kernel"]

# In lengthscales. The smallest arises when a leaf's lengthscale is at its upper limit.
DISTANCES = (1e-4, 1e-2, 0.3, 0.9, 1.7, 6.0, 40.0)
# The farthest that two points of a leaf can be, at the lower limit of the lengthscale.
FARTHEST = 1e3
LENGTHSCALES = (0.05, 0.4, 3.0, 100.0)
# Of a kernel that is not stationary: coordinates, and pairs of limits, in the unit interval.
COORDINATES = (0.0, 0.13, 0.5, 0.82, 1.0)
INTERVALS = ((0.0, 1.0), (0.0, 0.3), (0.3, 0.9))
DIFFERENCE_STEP, DIFFERENCE_TOLERANCE = 1e-6, 1e-6
# An eigenvalue of a correlation matrix may be this far below zero by round-off.
EIGENVALUE_TOLERANCE = 1e-11
CPU = torch.device("cpu")


def check_kernel(kernel: Kernel, *, rtol: float = 1e-9, dim: int | None = None) -> None:
    """Check that a kernel is a covariance function, and that its formulas agree with each other.

    A `ProductKernel` is checked over a range of lengthscales, and on the unit interval if it is not
    stationary. Any other is checked at its present parameters on the unit cube, where a leaf uses
    it, after each `ProductKernel` in it.

    Args:
        kernel: Any GPyTorch kernel. It is left as it was.
        rtol: The relative error allowed in its closed-form integrals.
        dim: The number of axes. By default the fewest that the kernel takes, or 2 for a
            `ProductKernel` that takes any number.

    Raises:
        ConformanceError: At the first rule that it breaks.
    """
    check_instance("kernel", kernel, Kernel)
    check_number("rtol", rtol, above=0)
    if dim is not None:
        check_count("dim", dim, least=1)
    if isinstance(kernel, ProductKernel):
        if dim and kernel.ard_num_dims not in (None, dim):
            raise ValueError(f"dim is {dim}, but the kernel has {kernel.ard_num_dims} axes")
        _check_product(kernel, kernel.ard_num_dims or dim or 2, rtol)
        return
    for part in kernel.modules():
        if isinstance(part, ProductKernel):
            _check_product(part, part.ard_num_dims or 2, rtol)
    check_gpytorch_kernel(kernel, dim, rtol)


def _check_product(kernel: ProductKernel, dim: int, rtol: float) -> None:
    for factor in dict.fromkeys(kernel.along(axis) for axis in range(dim)):
        if isinstance(factor, IntegrableKernel):
            _check_elementwise(factor)
            _check_antiderivatives(factor, rtol)
            _check_derivatives(factor)
        else:
            _check_batches(factor)
            for lengthscale in LENGTHSCALES:
                _check_factor_integrals(factor, _tensor([[lengthscale]]), rtol)
                _check_factor_derivatives(factor, _tensor([[lengthscale]]))
        _check_positive_definite(factor)
    _check_boxes(kernel, dim)


def _tensor(values: object) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64, device=CPU)


def _formulas(kernel: IntegrableKernel) -> dict[str, Callable[[Tensor], Tensor]]:
    names = ("profile", "profile_integral", "profile_double_integral")
    return {f"{kernel.name}.{name}": getattr(kernel, name) for name in names}


def _check_elementwise(kernel: IntegrableKernel) -> None:
    for (name, formula), at_zero in zip(_formulas(kernel).items(), (1, 0, 0), strict=True):
        r = _tensor([0.0, *DISTANCES, FARTHEST]).expand(2, 3, -1).clone()
        before = r.clone()
        values = formula(r)
        require(torch.equal(r, before), f"{name} must not change its argument")
        require(
            (values.shape, values.dtype) == (r.shape, r.dtype),
            f"{name} must keep the shape and the dtype of its argument",
        )
        require(values.isfinite().all(), f"{name} must be finite from 0 to {FARTHEST:g}")
        first = values[0, 0, 0].item()
        require(abs(first - at_zero) < 1e-14, f"{name} must be {at_zero} at 0, but is {first}")


def _check_antiderivatives(kernel: IntegrableKernel, rtol: float) -> None:
    _, *antiderivatives = _formulas(kernel).items()
    for end in DISTANCES:

        @torch.no_grad()
        def integrands(x: object, end: float = end) -> object:
            # Integrating twice is integrating once against the distance to the end.
            r = _tensor(x)
            return (kernel.profile(r) * torch.cat([torch.ones_like(r), end - r], -1)).numpy()

        references = cubature(integrands, [0.0], [end], rtol=rtol / 100).estimate
        for (name, formula), reference in zip(antiderivatives, references, strict=True):
            value = formula(_tensor([end])).item()
            require(
                abs(value - reference) <= rtol * abs(reference),
                f"{name}({end:g}) is {value:.15g}, but integrating the profile gives "
                f"{reference:.15g}; if only late digits differ, look for cancellation",
            )


def _check_derivatives(kernel: IntegrableKernel) -> None:
    r = _tensor(DISTANCES)
    for name, formula in _formulas(kernel).items():
        with torch.enable_grad():
            probe = _tensor([0.0, *DISTANCES]).requires_grad_()
            values = formula(probe)
            require(values.requires_grad, f"{name} must be differentiable by autograd")
            (gradient,) = torch.autograd.grad(values.sum(), probe)
        require(
            gradient.isfinite().all() and _matches(gradient[1:], _differences(formula, r)),
            f"the gradient of {name} must be finite, also at 0, and match finite differences",
        )
    profile, slope = kernel.profile_with_slope(r.clone())
    require(
        _matches(profile, kernel.profile(r))
        and _matches(profile * slope, -r * _differences(kernel.profile, r)),
        f"{kernel.name}.profile_with_slope must give the profile k and -r k'(r) / k(r)",
    )


def _check_batches(kernel: ProductKernel) -> None:
    x = _tensor([COORDINATES, COORDINATES[::-1], COORDINATES]).unsqueeze(-1)
    faces, lengthscale = _tensor(INTERVALS).unsqueeze(1), _tensor(LENGTHSCALES[:3]).view(3, 1, 1)
    cases = {
        "factor": ((x, x[:, :2], lengthscale), (len(COORDINATES), 2)),
        "factor_integral": ((x, faces, lengthscale), (len(COORDINATES), 1)),
        "factor_double_integral": ((faces, faces.flip(0), lengthscale), (1, 1)),
    }
    for method, (arguments, shape) in cases.items():
        name, formula = f"{kernel.name}.{method}", getattr(kernel, method)
        copies = [argument.clone() for argument in arguments]
        values = formula(*copies)
        require(all(map(torch.equal, copies, arguments)), f"{name} must not change its arguments")
        require(
            (values.shape, values.dtype) == ((3, *shape), x.dtype) and values.isfinite().all(),
            f"{name} must give finite float64 values of shape {(3, *shape)} here, "
            f"got {values.dtype} and {tuple(values.shape)}",
        )
        singles = torch.stack([formula(*each) for each in zip(*arguments, strict=True)])
        require(_matches(values, singles), f"{name} must treat the members of a batch separately")


@torch.no_grad()
def _check_factor_integrals(kernel: ProductKernel, lengthscale: Tensor, rtol: float) -> None:
    x, others = _tensor(COORDINATES).unsqueeze(-1), _tensor(INTERVALS).unsqueeze(1)
    # The factor may change sign, so errors are measured against its size.
    allowed = rtol * float(kernel.factor(x, x, lengthscale).max())
    formulas: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]] = {
        "factor_integral": (
            lambda faces: kernel.factor_integral(x, faces, lengthscale),
            lambda y: kernel.factor(y, x, lengthscale),
        ),
        "factor_double_integral": (
            lambda faces: kernel.factor_double_integral(faces, others, lengthscale),
            lambda y: kernel.factor_integral(y, others, lengthscale).squeeze(-1).T,
        ),
    }
    for (method, (integral, integrand)), (start, end) in product(formulas.items(), INTERVALS):
        reference = cubature(
            lambda y, integrand=integrand: integrand(_tensor(y)).numpy(),
            [start],
            [end],
            rtol=0,
            atol=allowed / 100,
            points=[[c] for c in COORDINATES if start < c < end],  # where a rough kernel has kinks
        ).estimate
        error = (integral(_tensor([[start, end]])).flatten() - _tensor(reference)).abs()
        require(
            error.max() <= allowed,
            f"{kernel.name}.{method} from {start:g} to {end:g} differs from numerical integration "
            f"by {error.max():.2g} at the lengthscale {lengthscale.item():g}",
        )


def _check_factor_derivatives(kernel: ProductKernel, lengthscale: Tensor) -> None:
    x = _tensor(COORDINATES).unsqueeze(-1)
    between = (x[1:] + x[:-1]) / 2
    with torch.enable_grad():
        probe = x.clone().requires_grad_()
        values = kernel.factor(probe, between, lengthscale)
        require(values.requires_grad, f"{kernel.name}.factor must be differentiable by autograd")
        (gradient,) = torch.autograd.grad(values.sum(), probe)
    expected = _differences(lambda y: kernel.factor(y, between, lengthscale), x[1:-1])
    require(
        gradient.isfinite().all() and _matches(gradient[1:-1, 0], expected.sum(-1)),
        f"the gradient of {kernel.name}.factor must be finite, also at 0 and 1, and match finite "
        "differences",
    )
    factor, slope = kernel.factor_with_slope(x, lengthscale)
    change = _differences(lambda log: kernel.factor(x, x, log.exp()), lengthscale.log())
    require(
        _matches(factor, kernel.factor(x, x, lengthscale)) and _matches(factor * slope, change),
        f"{kernel.name}.factor_with_slope must give the factor k and d log k / d log lengthscale",
    )


def _differences(formula: Callable[[Tensor], Tensor], r: Tensor) -> Tensor:
    return (formula(r + DIFFERENCE_STEP) - formula(r - DIFFERENCE_STEP)) / (2 * DIFFERENCE_STEP)


def _matches(actual: Tensor, expected: Tensor) -> bool:
    return torch.allclose(actual, expected, rtol=DIFFERENCE_TOLERANCE, atol=DIFFERENCE_TOLERANCE)


def _check_positive_definite(kernel: ProductKernel) -> None:
    x = Sampler(1, 0, CPU).sobol(64)
    for lengthscale in LENGTHSCALES:
        matrix = kernel.factor(x, x, _tensor([[lengthscale]]))
        require(_matches(matrix, matrix.T), f"{kernel.name} must be symmetric")
        least = torch.linalg.eigvalsh(matrix)[0].item()
        require(
            least > -EIGENVALUE_TOLERANCE,
            f"{kernel.name} must be positive definite, but a matrix has the eigenvalue {least:.2g}",
        )


def _check_boxes(kernel: ProductKernel, dim: int) -> None:
    """Check what the base class builds, which a subclass may have overridden."""
    lengthscale = 0.6 + 0.1 * _tensor(range(dim))
    if kernel.constraint_for_parameter_name("raw_lengthscale") is not None:  # it may forbid those
        lengthscale = _tensor(kernel.lengthscale.detach().flatten(0, -2)[0]).expand(dim).clone()
    kernel = kernel.with_lengthscale(lengthscale)
    x, box = Sampler(dim, 0, CPU).sobol(4), Box.unit(dim, CPU)
    axes = enumerate(zip(x.split(1, -1), lengthscale.view(dim, 1, 1), strict=True))
    gram = torch.stack([kernel.along(j).factor(y, y, each) for j, (y, each) in axes]).prod(0)
    require(
        _matches(kernel.gram(x, x), gram) and _matches(kernel(x).to_dense(), gram),
        f"{kernel.name} must be the product of its factors at its own lengthscales",
    )
    require(
        _matches(kernel.variance(x), gram.diagonal()),
        f"{kernel.name}.variance must give the diagonal of its Gram matrix",
    )
    # The mixed derivative of an integral in its upper corner is the integrand there.
    with torch.enable_grad():
        corner = x[0].clone().requires_grad_()
        part = Box(box.lower, corner)
        integrals = kernel.mean_embedding(x[1:2], part)[0], kernel.box_covariance(part, box)
        integrands = gram[0, 1], kernel.mean_embedding(x[:1], box)[0]
        for name, integral, integrand in zip(
            ("mean_embedding", "box_covariance"), integrals, integrands, strict=True
        ):
            # For a product over the axes, that is the product of the logarithmic derivatives.
            (gradient,) = torch.autograd.grad(integral, corner, retain_graph=True)
            require(
                _matches(integral * (gradient / integral).prod(), integrand),
                f"{kernel.name}.{name} must be the kernel's integral over the box",
            )
