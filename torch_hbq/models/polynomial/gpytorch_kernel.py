"""The polynomial kernel as a GPyTorch module, for the `ExactGP` that a leaf hands out."""

from __future__ import annotations

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.marginals import AxisLaws
from torch_hbq.models.polynomial.basis import Basis
from torch_hbq.models.polynomial.kernel import Spectrum

__all__ = ["PolynomialKernel"]


class PolynomialKernel(Kernel):
    """A fitted `Spectrum` that has no parameter left to fit.

    Args:
        basis: Its polynomials.
        spectrum: Their variances.
        place: The laws and the box whose unit cube it takes. By default it takes the variables.
    """

    name = "Polynomials"

    def __init__(
        self, basis: Basis, spectrum: Spectrum, place: tuple[AxisLaws, Box] | None = None
    ) -> None:
        super().__init__()
        self.basis, self.spectrum, self.place = basis, spectrum, place

    def _features(self, x: Tensor) -> Tensor:
        if self.place is None:
            return self.basis(x)
        laws, box = self.place
        return self.basis(laws.variables(box.from_unit(x.reshape(-1, box.dim))).view(x.shape))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if diag:
            return self.forward(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0]
        return self.spectrum.gram(self._features(x1), self._features(x2))
