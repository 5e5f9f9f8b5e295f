"""A kernel for analytic functions on the unit interval."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from torch_hbq.kernels.series import SeriesKernel
from torch_hbq.support.validation import check_count, check_number

__all__ = ["Chebyshev"]

# Terms with a smaller share of the variance are lost in round-off, and are left out.
NEGLIGIBLE = 1e-18
# Outside the interval the polynomials grow exponentially. They stop at exp of this, so that a
# product over 20 axes of their squares is finite.
LARGEST_GROWTH = 15.0


class Chebyshev(SeriesKernel):
    """A random Chebyshev series on ``[0, 1]``: ``k(x, y) = sum_m w_m T_m(2x - 1) T_m(2y - 1)``.

    The weights sum to 1, and ``w_m`` is proportional to ``(1 + (sqrt(2) l)^p)^(-m^p)`` for the
    lengthscale ``l`` and ``p = decay``. Unlike a stationary kernel it resolves finer detail near
    the ends, as Gauss rules do, and on their nodes it reproduces them. It also models a polynomial
    without the huge output scale that costs a stationary kernel its last digits.

    Args:
        decay: 1 suits functions with a pole nearby. 2 suits entire ones, and resembles `RBF` in
            the middle of the interval. Higher values approach a polynomial of fixed degree.
        terms: Where the series ends at the latest.
        ard_num_dims: The number of axes, to give each its own lengthscale.
        batch_shape: The shape of a batch of independent lengthscales.
        lengthscale_prior: A GPyTorch prior on the lengthscales.
        lengthscale_constraint: A GPyTorch constraint on them.
    """

    analytic = True

    def __init__(
        self,
        decay: float = 2.0,
        terms: int = 256,
        *,
        ard_num_dims: int | None = None,
        batch_shape: Sequence[int] | None = None,
        lengthscale_prior: Prior | None = None,
        lengthscale_constraint: Interval | None = None,
    ) -> None:
        super().__init__(
            ard_num_dims=ard_num_dims,
            batch_shape=batch_shape,
            lengthscale_prior=lengthscale_prior,
            lengthscale_constraint=lengthscale_constraint,
        )
        self.terms = check_count("terms", terms, least=2)
        self.decay = check_number("decay", decay, least=1, below=16)
        self.entire = self.decay >= 2
        self.polynomial = self.decay > 2

    @property
    def name(self) -> str:
        """A short label, such as ``Chebyshev(2)``."""
        return f"Chebyshev({self.decay:g})"

    @property
    def basis(self) -> Hashable:
        return type(self)

    def terms_needed(self, lengthscale: float) -> int:
        rate = math.log1p(min(math.sqrt(2) * lengthscale, 1 / NEGLIGIBLE) ** self.decay)
        reach = -math.log(NEGLIGIBLE) / max(rate, 1e-300)
        return min(int(reach ** (1 / self.decay)) + 2, self.terms)

    def weights(self, lengthscale: Tensor, terms: int) -> Tensor:
        rate = self._base(lengthscale).log1p()
        exponents = rate * self._powers(terms, rate.device).neg_()
        return exponents.clamp_min(2 * math.log(NEGLIGIBLE)).softmax(-1)

    def weight_slopes(self, lengthscale: Tensor, terms: int) -> Tensor:
        base = self._base(lengthscale)
        return (-self.decay * base / (1 + base)) * self._powers(terms, base.device)

    def _base(self, lengthscale: Tensor) -> Tensor:
        return (lengthscale * math.sqrt(2)).pow(self.decay)

    def _powers(self, terms: int, device: torch.device) -> Tensor:
        return _degrees(terms, device).pow_(self.decay)

    def features(self, x: Tensor, terms: int) -> Tensor:
        return _Polynomials.apply(x, terms) if x.requires_grad else _values(x, terms)

    def feature_integrals(self, faces: Tensor, terms: int) -> Tensor:
        degrees = _degrees(terms + 1, faces.device)
        # An antiderivative of T_m is (T_(m+1) / (m+1) - T_(m-1) / (m-1)) / 2, and dt = 2 dx.
        changes = self.features(faces.mT, terms + 1).diff(dim=-2) / degrees.clamp_min(1)
        below = torch.cat([-changes.narrow(-1, 1, 1), changes.narrow(-1, 0, terms - 1)], -1)
        return (changes.narrow(-1, 1, terms) - below) / 4


def _degrees(terms: int, device: torch.device) -> Tensor:
    return torch.arange(terms, dtype=torch.float64, device=device)


def _values(x: Tensor, terms: int) -> Tensor:
    t, degrees = 2 * x - 1, _degrees(terms, x.device)
    clamped = t.clamp(-1, 1)
    inside = (clamped.acos() * degrees).cos_()
    if x.is_cpu and torch.equal(clamped, t):
        return inside
    return inside * (t.abs().clamp_min(1).acosh() * degrees).clamp_max_(LARGEST_GROWTH).cosh_()


class _Polynomials(torch.autograd.Function):
    """The values with a gradient that is finite at the ends, where that of acos is not."""

    @staticmethod
    def forward(x: Tensor, terms: int) -> Tensor:
        return _values(x, terms)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Tensor) -> None:
        context.save_for_backward(output)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (values,) = context.saved_tensors
        degrees = _degrees(values.shape[-1], values.device)
        # The derivative of T_m is 2m times the sum of T_(m-1), T_(m-3), ..., with half of T_0.
        lower = degrees.unsqueeze(-1)
        derivative = degrees * (2 + 2 * (lower > 0)) * ((degrees - lower).clamp_min(0) % 2)
        return (gradient * (values @ derivative)).sum(-1, keepdim=True), None
