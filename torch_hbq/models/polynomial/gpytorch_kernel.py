"""The polynomial kernel as a GPyTorch module, for the `ExactGP` that a leaf hands out."""

from __future__ import annotations

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from torch_hbq.models.polynomial.basis import Basis
from torch_hbq.models.polynomial.kernel import Spectrum

__all__ = ["PolynomialKernel"]


class PolynomialKernel(Kernel):
    """A fitted `Spectrum` on standardised inputs. It has no parameter left to fit."""

    name = "Polynomials"

    def __init__(self, basis: Basis, spectrum: Spectrum) -> None:
        super().__init__()
        self.basis, self.spectrum = basis, spectrum

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if diag:
            return self.forward(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0]
        return self.spectrum.gram(self.basis(x1), self.basis(x2))
