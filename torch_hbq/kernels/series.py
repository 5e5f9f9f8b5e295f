"""Kernels that are random series in fixed functions."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable

from torch import Tensor

from torch_hbq.kernels.product import ProductKernel

__all__ = ["SeriesKernel"]


class SeriesKernel(ProductKernel):
    """On each axis, the kernel ``k(x, y) = sum_m w_m f_m(x) f_m(y)``.

    Only the weights ``w`` depend on the lengthscale, so a fit evaluates the features ``f`` once.

    Attributes:
        terms: Where the series ends at the latest.
    """

    terms: int

    @property
    def basis(self) -> Hashable:
        """Kernels for which this is equal have the same features."""
        return self

    @abstractmethod
    def features(self, x: Tensor, terms: int) -> Tensor:
        """``... x n x m`` values of the first ``m`` features at ``... x n x 1`` coordinates."""

    @abstractmethod
    def feature_integrals(self, faces: Tensor, terms: int) -> Tensor:
        """``... x 1 x m`` integrals of the features between ``... x 1 x 2`` limits."""

    @abstractmethod
    def weights(self, lengthscale: Tensor, terms: int) -> Tensor:
        """``... x 1 x m`` weights that sum to 1, for ``... x 1 x 1`` lengthscales."""

    @abstractmethod
    def weight_slopes(self, lengthscale: Tensor, terms: int) -> Tensor:
        """``d log weights / d log lengthscale``, up to a term that all weights share."""

    def terms_needed(self, lengthscale: float) -> int:
        """How many terms matter at this lengthscale, and so at any longer one."""
        return self.terms

    def factor_from(self, features: Tensor, lengthscale: Tensor) -> Tensor:
        """``... x n x n`` values of `factor` among points with ``... x n x m`` features."""
        return (features * self.weights(lengthscale, features.shape[-1])) @ features.mT

    def factor_with_slope_from(
        self, features: Tensor, lengthscale: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The same for `factor_with_slope`."""
        terms = features.shape[-1]
        weights, slopes = self.weights(lengthscale, terms), self.weight_slopes(lengthscale, terms)
        slopes = slopes - (weights * slopes).sum(-1, keepdim=True)
        weighted, transposed = features * weights, features.mT
        factor = weighted @ transposed
        return factor, ((weighted * slopes) @ transposed).div_(factor).nan_to_num_(0.0, 0.0, 0.0)

    def factor(self, x1: Tensor, x2: Tensor, lengthscale: Tensor) -> Tensor:
        terms = self._terms_for(lengthscale)
        first = self.features(x1, terms)
        if x2 is x1:
            return self.factor_from(first, lengthscale)
        return (first * self.weights(lengthscale, terms)) @ self.features(x2, terms).mT

    def factor_with_slope(self, x: Tensor, lengthscale: Tensor) -> tuple[Tensor, Tensor]:
        features = self.features(x, self._terms_for(lengthscale))
        return self.factor_with_slope_from(features, lengthscale)

    def factor_variance(self, x: Tensor, lengthscale: Tensor) -> Tensor:
        terms = self._terms_for(lengthscale)
        return self.features(x, terms).square() @ self.weights(lengthscale, terms).mT

    def factor_integral(self, x: Tensor, faces: Tensor, lengthscale: Tensor) -> Tensor:
        terms = self._terms_for(lengthscale)
        integrals = self.weights(lengthscale, terms) * self.feature_integrals(faces, terms)
        return self.features(x, terms) @ integrals.mT

    def factor_double_integral(self, faces1: Tensor, faces2: Tensor, lengthscale: Tensor) -> Tensor:
        terms = self._terms_for(lengthscale)
        products = self.feature_integrals(faces1, terms) * self.feature_integrals(faces2, terms)
        return (self.weights(lengthscale, terms) * products).sum(-1, keepdim=True)

    def _terms_for(self, lengthscale: Tensor) -> int:
        if not lengthscale.is_cpu:  # an accelerator sums all terms sooner than it reports back
            return self.terms
        return self.terms_needed(float(lengthscale.detach().min()))
