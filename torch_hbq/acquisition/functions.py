"""Scores for batches of points.

Each is a ratio or a logarithm, so its gradient does not shrink with the posterior variance.
BoTorch's optimiser would otherwise stop at once: its tolerance on the gradient is absolute.
"""

from __future__ import annotations

from abc import abstractmethod

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import concatenate_pending_points, t_batch_mode_transform
from torch import Tensor

from torch_hbq.analysis import TreeModel
from torch_hbq.analysis.process import Sites, TreeProcess

__all__ = ["IntegralVarianceReduction", "MutualInformation", "UncertaintySampling"]

# Of the integral's variance, a share this small always remains. The variance before a batch is
# known no better, and the logarithm of what is left must stay finite.
LEAST_REMAINDER = 1e-12


class _TreeAcquisition(AcquisitionFunction):
    """Scores ``q`` points together with the pending ones, and averages over the outputs."""

    model: TreeModel

    def __init__(self, model: TreeModel, X_pending: Tensor | None = None) -> None:
        if not isinstance(model, TreeModel):
            raise TypeError(
                f"{type(self).__name__} needs the model of a result, got {type(model).__name__}; "
                "for a GP of your own, pass integrate_model(gp, lower, upper).model"
            )
        super().__init__(model)
        self.set_X_pending(X_pending)

    @concatenate_pending_points
    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """``b`` scores of ``b x q x d`` points."""
        self.model.check_points(X)
        scores = [self._score(process, process.at(X)) for process in self.model.processes]
        shape = torch.broadcast_shapes(X.shape[:-2], self.model.batch_shape)
        return torch.stack(scores).mean(0).expand(shape)

    @abstractmethod
    def _score(self, process: TreeProcess, sites: Sites) -> Tensor:
        """``b`` scores of ``b x q`` sites, for one output."""


class IntegralVarianceReduction(_TreeAcquisition):
    """The share of the integral's variance, from 0 to 1, that evaluating the points would remove.

    Args:
        model: The ``model`` of a result, or one conditioned from it.
        X_pending: ``p x d`` points whose values are still to come. They count as part of the batch.
    """

    def _score(self, process: TreeProcess, sites: Sites) -> Tensor:
        return process.explained(sites)


class MutualInformation(_TreeAcquisition):
    """The information, in nats, that the points' values would give about the integral.

    For one integrand it has the maxima of `IntegralVarianceReduction`, but it tells apart batches
    that remove nearly all of the variance.

    Args:
        model: The ``model`` of a result, or one conditioned from it.
        X_pending: ``p x d`` points whose values are still to come. They count as part of the batch.
    """

    def _score(self, process: TreeProcess, sites: Sites) -> Tensor:
        return -(-process.explained(sites).clamp_max(1 - LEAST_REMAINDER)).log1p() / 2


class UncertaintySampling(_TreeAcquisition):
    """The joint entropy of the integrand at the points, up to a constant.

    That is half the log determinant of their covariance: for one point, the logarithm of its
    standard deviation. The unit is the largest value seen.

    Args:
        model: The ``model`` of a result, or one conditioned from it.
        X_pending: ``p x d`` points whose values are still to come. They count as part of the batch.
    """

    _log = True

    def _score(self, process: TreeProcess, sites: Sites) -> Tensor:
        return (process.factor(sites).diagonal(dim1=-2, dim2=-1).log() + sites.log_size).sum(-1)
