"""The quadrature rule by which backpropagation integrates a derivative of the integrand."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_hbq.models.polynomial.gp import PolynomialGP
from torch_hbq.models.polynomial.hyperparameters import Hyperparameters
from torch_hbq.models.polynomial.integral import PolynomialIntegral

__all__ = ["quadrature_weights"]

# A derivative may have terms that the integrand lacks, so a kernel that treats all axes alike is
# added with this share of the fitted one's variance.
GENERIC_SHARE = 1e-3


def quadrature_weights(
    gp: PolynomialGP, integral: PolynomialIntegral, values: Tensor, mean: Tensor
) -> Tensor:
    """The ``n`` derivatives of an integral in the values, of which they make ``mean``."""
    known = gp.targets.features
    generic = Hyperparameters.broad(len(known)).spectrum(known)
    share = GENERIC_SHARE * gp.spectrum.offset / generic.offset
    matrix = gp.factor @ gp.factor.T + share * generic.gram(known, known)
    matrix.diagonal().mul_(1 + len(gp) * torch.finfo(matrix.dtype).eps)
    cross = gp.spectrum.gram(known, integral.point) + share * generic.gram(known, integral.point)
    targets, slopes = gp.targets.values, gp.scaling.values(gp.targets.values)[1]
    # The weights must be exact for a constant target, and for the targets themselves.
    exact = torch.stack([torch.ones_like(targets), targets], 1)
    solved = torch.linalg.solve(matrix, torch.cat([cross, exact], 1))
    missing = (
        torch.cat([torch.ones_like(integral.latent.mean), integral.latent.mean])
        - solved[:, 0] @ exact
    )
    change = torch.linalg.pinv(exact.T @ solved[:, 1:], hermitian=True, rtol=1e-15) @ missing
    weights = integral.slope * (solved[:, 0] + solved[:, 1:] @ change) / slopes
    # Whatever else has moved the estimate scales with the values.
    sizes = weights.abs() * values
    return weights + sizes * ((mean - weights @ values) / (sizes @ values)).nan_to_num(
        0.0, 0.0, 0.0
    )
