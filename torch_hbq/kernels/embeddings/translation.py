"""From a GPyTorch kernel, with its sums, products and scales, to an `Embedding`."""

from __future__ import annotations

from copy import deepcopy
from itertools import product

from gpytorch import kernels
from gpytorch.kernels import Kernel

from torch_hbq.kernels.embeddings.embedding import Axes, Embedding, Factor, Term
from torch_hbq.kernels.embeddings.stock import (
    MOST_WAVES,
    STOCK,
    NoClosedFormError,
    snapshot,
    unweighted,
)
from torch_hbq.kernels.embeddings.waves import Waves
from torch_hbq.kernels.product import ProductKernel
from torch_hbq.support.validation import check_count, check_instance

__all__ = ["closed_form"]


def closed_form(kernel: Kernel, dim: int) -> Embedding | None:
    """The integrals of a kernel over boxes, if they have a closed form.

    GPyTorch's kernels are recognised by their exact type, since a subclass may be another kernel.

    Args:
        kernel: Any GPyTorch kernel. The result keeps its present parameters, and carries no
            gradient to them.
        dim: The number of axes of its inputs.

    Raises:
        ValueError: If the kernel cannot take ``dim`` axes.
    """
    check_instance("kernel", kernel, Kernel)
    axes = tuple(range(check_count("dim", dim, least=1)))
    try:
        return Embedding(_call(kernel, axes), dim)
    except NoClosedFormError:
        return None


def _call(kernel: Kernel, axes: Axes) -> list[Term]:
    """The terms of ``kernel(x)``, where the columns of ``x`` are these axes."""
    if kernel.active_dims is not None:
        active = kernel.active_dims.flatten().tolist()
        if not all(0 <= column < len(axes) for column in active):
            raise ValueError(
                f"{type(kernel).__name__} has the active_dims {active}, but its input has "
                f"{len(axes)} axes."
            )
        axes = tuple(axes[column] for column in active)
        if len(set(axes)) < len(axes):
            raise NoClosedFormError
    return _forward(kernel, axes)


def _forward(kernel: Kernel, axes: Axes) -> list[Term]:
    """The terms of ``kernel.forward(x, x)``, which ignores the kernel's own ``active_dims``."""
    kind = type(kernel)
    if kernel.ard_num_dims not in (None, len(axes)):
        raise ValueError(
            f"{kind.__name__} has {kernel.ard_num_dims} axes, but its input has {len(axes)}."
        )
    if kind in STOCK:
        return STOCK[kind](kernel, axes)
    if kind is kernels.ScaleKernel:
        scale = snapshot(kernel.outputscale)
        return [Term(scale * weight, rest) for weight, rest in _forward(kernel.base_kernel, axes)]
    if kind is kernels.AdditiveKernel:
        return [term for part in kernel.kernels for term in _call(part, axes)]
    if kind is kernels.ProductKernel:
        terms = unweighted({})
        for part in kernel.kernels:
            terms = [_multiply(*pair) for pair in product(terms, _call(part, axes))]
        return terms
    if isinstance(kernel, ProductKernel) and kind.forward is ProductKernel.forward:
        return unweighted({axes: deepcopy(kernel).double().requires_grad_(False)})
    raise NoClosedFormError


def _multiply(first: Term, second: Term) -> Term:
    factors = dict(first.factors)
    for axes, factor in second.factors.items():
        for shared in [other for other in factors if set(other) & set(axes)]:
            axes, factor = _merge(axes, factor, shared, factors.pop(shared))
        factors[axes] = factor
    return Term(first.weight * second.weight, factors)


def _merge(axes_a: Axes, a: Factor, axes_b: Axes, b: Factor) -> tuple[Axes, Factor]:
    """The product of two factors that have an axis in common."""
    if not (isinstance(a, Waves) and isinstance(b, Waves) and len(a) * len(b) <= MOST_WAVES):
        raise NoClosedFormError
    axes = tuple(sorted({*axes_a, *axes_b}))
    return axes, a.extended(axes_a, axes) * b.extended(axes_b, axes)
