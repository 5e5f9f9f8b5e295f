"""The polynomial GP of an expectation, as a surrogate for an event."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from torch_hbq.models.polynomial.basis import Basis
from torch_hbq.models.polynomial.gpytorch_kernel import PolynomialKernel
from torch_hbq.models.polynomial.kernel import Spectrum
from torch_hbq.models.polynomial.leaf import PolynomialLeaf
from torch_hbq.models.threshold.surrogate import Surrogate
from torch_hbq.models.threshold.values import EventValues

__all__ = ["polynomial_surrogate"]


class _Series(NamedTuple):
    """The polynomial kernel, on inputs in place of their features."""

    basis: Basis
    spectrum: Spectrum

    def gram(self, first: Tensor, second: Tensor) -> Tensor:
        return self.spectrum.gram(self.basis(first), self.basis(second))

    def variances(self, variables: Tensor) -> Tensor:
        return self.spectrum.variances(self.basis(variables))

    def module(self) -> PolynomialKernel:
        return PolynomialKernel(self.basis, self.spectrum)


def polynomial_surrogate(leaf: PolynomialLeaf, known: EventValues) -> Surrogate:
    """The GP of a leaf that was fitted to ``known``, in the function's units."""
    gp, noise = leaf.process, leaf.process.targets.noise
    return Surrogate(
        leaf.names,
        known,
        _Series(gp.basis, gp.spectrum),
        gp.scaling._replace(unit=gp.scaling.unit * leaf.sign * math.exp(leaf.log_scale)),
        gp.outputscale,
        gp.nugget,
        0 * known.values if noise is None else noise / gp.outputscale,
        gp.factor,
    )
