"""Checks of a kernel's formulas against numerical integration and differentiation."""

from __future__ import annotations

from collections.abc import Callable

import torch
from scipy.integrate import cubature
from torch import Tensor

from torch_hbq.box import Box
from torch_hbq.kernels import IntegrableKernel
from torch_hbq.sampling import Sampler
from torch_hbq.testing.errors import require
from torch_hbq.validation import check_instance, check_number

__all__ = ["check_kernel"]

# In lengthscales. The smallest arises when a leaf's lengthscale is at its upper limit.
DISTANCES = (1e-4, 1e-2, 0.3, 0.9, 1.7, 6.0, 40.0)
# The farthest that two points of a leaf can be, at the lower limit of the lengthscale.
FARTHEST = 1e3
LENGTHSCALES = (0.05, 0.4, 3.0, 100.0)
DIFFERENCE_STEP, DIFFERENCE_TOLERANCE = 1e-6, 1e-6
# An eigenvalue of a correlation matrix may be this far below zero by round-off.
EIGENVALUE_TOLERANCE = 1e-11
CPU = torch.device("cpu")


def check_kernel(kernel: IntegrableKernel, *, rtol: float = 1e-9) -> None:
    """Check that a kernel is a correlation function, and that its formulas agree with each other.

    Args:
        kernel: The kernel. It is left as it was.
        rtol: The relative error allowed in its antiderivatives.

    Raises:
        ConformanceError: At the first rule that it breaks.
    """
    check_instance("kernel", kernel, IntegrableKernel)
    check_number("rtol", rtol, above=0)
    dim = kernel.ard_num_dims or 2
    for profile in dict.fromkeys(kernel.along(axis) for axis in range(dim)):
        _check_elementwise(profile)
        _check_antiderivatives(profile, rtol)
        _check_derivatives(profile)
        _check_positive_definite(profile)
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


def _differences(formula: Callable[[Tensor], Tensor], r: Tensor) -> Tensor:
    return (formula(r + DIFFERENCE_STEP) - formula(r - DIFFERENCE_STEP)) / (2 * DIFFERENCE_STEP)


def _matches(actual: Tensor, expected: Tensor) -> bool:
    return torch.allclose(actual, expected, rtol=DIFFERENCE_TOLERANCE, atol=DIFFERENCE_TOLERANCE)


def _check_positive_definite(kernel: IntegrableKernel) -> None:
    x = Sampler(1, 0, CPU).sobol(64)
    for lengthscale in LENGTHSCALES:
        least = torch.linalg.eigvalsh(kernel.profile((x - x.T).abs() / lengthscale))[0].item()
        require(
            least > -EIGENVALUE_TOLERANCE,
            f"{kernel.name} must be positive definite, but a matrix has the eigenvalue {least:.2g}",
        )


def _check_boxes(kernel: IntegrableKernel, dim: int) -> None:
    """Check what the base class builds, which a subclass may have overridden."""
    lengthscale = 0.6 + 0.1 * _tensor(range(dim))
    kernel = kernel.with_lengthscale(lengthscale)
    x, box = Sampler(dim, 0, CPU).sobol(4), Box.unit(dim, CPU)
    distances = ((x.unsqueeze(1) - x) / lengthscale).abs()
    product = torch.stack([kernel.along(j).profile(distances[..., j]) for j in range(dim)]).prod(0)
    require(
        _matches(kernel.gram(x, x), product) and _matches(kernel(x).to_dense(), product),
        f"{kernel.name} must be the product of its profiles at its own lengthscales",
    )
    # The mixed derivative of an integral in its upper corner is the integrand there.
    with torch.enable_grad():
        corner = x[0].clone().requires_grad_()
        part = Box(box.lower, corner)
        integrals = kernel.mean_embedding(x[1:2], part)[0], kernel.box_covariance(part, box)
        integrands = product[0, 1], kernel.mean_embedding(x[:1], box)[0]
        for name, integral, integrand in zip(
            ("mean_embedding", "box_covariance"), integrals, integrands, strict=True
        ):
            # For a product over the axes, that is the product of the logarithmic derivatives.
            (gradient,) = torch.autograd.grad(integral, corner, retain_graph=True)
            require(
                _matches(integral * (gradient / integral).prod(), integrand),
                f"{kernel.name}.{name} must be the kernel's integral over the box",
            )
