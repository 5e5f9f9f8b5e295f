"""A whole tree as one BoTorch model."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import Posterior
from botorch.sampling import MCSampler
from torch import Tensor

from torch_hbq.box import Box
from torch_hbq.domain import Domain
from torch_hbq.models.gp import LeafGP
from torch_hbq.models.leaf import Leaf
from torch_hbq.observations import Observations
from torch_hbq.recombination import IndependentSum
from torch_hbq.surrogate.posterior import TreePosterior
from torch_hbq.surrogate.process import TreeProcess
from torch_hbq.tree import Node, Tree
from torch_hbq.validation import check_instance

__all__ = ["TreeModel"]


class TreeModel(Model):
    """The posterior of the integrand, in the user's units and in float64.

    It is a Gaussian process: warped leaves are linearised around their means, and different leaves
    and outputs are independent. It has nothing to train, and conditioning keeps the tree, the
    hyperparameters and the linearisation. Points must lie within the limits.

    Attributes:
        processes: One for each of the ``m`` outputs.
        train_X: The ``n x d`` points that the trees were fitted to.
        train_Y: Their ``n x m`` values.
    """

    def __init__(self, processes: Sequence[TreeProcess], train_X: Tensor, train_Y: Tensor) -> None:
        super().__init__()
        self.processes = tuple(processes)
        self.train_X, self.train_Y = train_X, train_Y

    @classmethod
    def of_leaf(cls, leaf: Leaf) -> TreeModel:
        """One leaf alone, on its own unit cube, with its values divided by their magnitude."""
        X, Y = leaf.process.X, leaf.sign * leaf.warp.inverse(leaf.process.targets)
        cube = Box.unit(leaf.box.dim, X.device)
        moved = Leaf(leaf.fit, leaf.single, leaf.integral)
        moved.box, moved.log_scale = cube, 0.0
        tree = Tree(Node(cube, Observations(X, Y), moved), IndependentSum())
        return cls([TreeProcess(tree, Domain(cube.lower, cube.upper))], X, Y.unsqueeze(-1))

    @property
    def num_outputs(self) -> int:
        """The number of integrands."""
        return len(self.processes)

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, unless the model was conditioned on a batch."""
        return self.processes[0].batch_shape

    def subset_output(self, idcs: list[int]) -> TreeModel:
        """The model of some of the outputs."""
        return TreeModel([self.processes[k] for k in idcs], self.train_X, self.train_Y[:, idcs])

    def leaf_gps(self) -> list[LeafGP]:
        """Copies of the leaves' GPs, in the order of a result's ``leaves``.

        Each lives on its leaf's unit cube, and models scaled and warped values.
        """
        return [deepcopy(node.leaf.gp) for process in self.processes for node in process.nodes]

    def check_points(self, X: Tensor) -> None:
        """Raise unless ``X`` holds ``... x q x d`` points within the limits."""
        check_instance("X", X, Tensor)
        domain = self.processes[0].domain
        if X.dim() < 2 or X.shape[-1] != domain.dim:
            raise ValueError(f"X must have shape (..., q, {domain.dim}), got {tuple(X.shape)}")
        points = X.detach().reshape(-1, domain.dim)
        points = points if points.dtype == torch.float32 else points.to(domain.dtype)
        outside = points[~domain.contains(points)]
        if len(outside):
            raise ValueError(f"the point {outside[0].tolist()} lies outside the model's limits")

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior, which is differentiable in the points.

        Args:
            X: ``... x q x d`` points.
            output_indices: The outputs to keep. By default all.
            observation_noise: Whether to add each leaf's noise, or ``... x q x m`` variances.
            posterior_transform: Applied to the result.

        Returns:
            A posterior over ``... x q x m`` values.
        """
        self.check_points(X)
        model = self if output_indices is None else self.subset_output(output_indices)
        if isinstance(observation_noise, Tensor):
            observation_noise = model._variances(observation_noise, X)
        posterior = TreePosterior(model.processes, X, observation_noise)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None
    ) -> TreeModel:
        """A model that has also seen new values. This one is unchanged.

        Args:
            X: ``... x q x d`` points.
            Y: ``... x q x m`` values. Further batch dimensions in front stand for fantasies.
            noise: ``... x q x m`` noise variances. By default each leaf's own.
        """
        self.check_points(X)
        check_instance("Y", Y, Tensor)
        count, outputs = X.shape[-2], self.num_outputs
        if Y.shape[-2:] != (count, outputs):
            raise ValueError(f"Y must have shape (..., {count}, {outputs}), got {tuple(Y.shape)}")
        if not Y.isfinite().all():
            raise ValueError("Y must be finite")
        noise = None if noise is None else self._variances(noise, X)
        processes = [
            process.conditioned(X.double(), Y[..., k], None if noise is None else noise[..., k])
            for k, process in enumerate(self.processes)
        ]
        return TreeModel(processes, self.train_X, self.train_Y)

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None
    ) -> TreeModel:
        """A batch of models, each conditioned on one draw of the values at new points.

        Args:
            X: ``... x q x d`` points.
            sampler: Draws the values. Its sample shape goes in front of the batch shape.
            observation_noise: ``... x q x m`` noise variances. By default each leaf's own.
        """
        noise = True if observation_noise is None else observation_noise
        posterior = self.posterior(X, observation_noise=noise)
        if X.shape[-2]:
            Y = sampler(posterior)
        else:
            batch = torch.broadcast_shapes(X.shape[:-2], self.batch_shape)
            Y = X.new_empty(*sampler.sample_shape, *batch, 0, self.num_outputs)
        return self.condition_on_observations(X, Y, observation_noise)

    def _variances(self, noise: Tensor, X: Tensor) -> Tensor:
        """Noise variances as ``... x q x m``."""
        count, outputs = X.shape[-2], self.num_outputs
        if noise.dim() < 2 or noise.shape[-2] not in (1, count) or noise.shape[-1] != outputs:
            raise ValueError(
                f"the noise must have shape (..., {count}, {outputs}), got {tuple(noise.shape)}"
            )
        if not (noise >= 0).all():
            raise ValueError("the noise must be a variance that is not negative")
        return noise.double().expand(*noise.shape[:-2], count, outputs)
