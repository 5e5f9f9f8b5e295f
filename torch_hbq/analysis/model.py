"""A whole tree as one BoTorch model."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Tensor

from torch_hbq.analysis.posterior import TreePosterior
from torch_hbq.analysis.process import TreeProcess
from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.domain import Domain
from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.botorch_support import Fantasies, check_values, noise_variances, transformed
from torch_hbq.models.families.radial import RadialLeaf
from torch_hbq.models.gp import LeafGP
from torch_hbq.models.leaf import Leaf
from torch_hbq.recombination import IndependentSum
from torch_hbq.support.autodiff import CopiedWithoutGraph
from torch_hbq.support.validation import check_instance
from torch_hbq.tree import Node, Tree

__all__ = ["TreeModel"]


class TreeModel(CopiedWithoutGraph, Model, Fantasies):
    """The posterior of the integrand, in the user's units.

    It is a Gaussian process: warped leaves are linearised around their means, and different leaves
    and outputs are independent. It has nothing to train, and conditioning keeps the tree, the
    hyperparameters and the linearisation. Points must lie within the limits.

    Posteriors are in float64 on the device of the run, until `to` chooses another dtype or device.
    The algebra stays in float64 on the run's device, as exact values need that precision.

    Attributes:
        train_X: The ``n x d`` points that the trees were fitted to.
        train_Y: Their ``n x m`` values.
    """

    train_X: Tensor
    train_Y: Tensor
    _like: Tensor

    def __init__(self, processes: Sequence[TreeProcess], train_X: Tensor, train_Y: Tensor) -> None:
        super().__init__()
        self._processes = tuple(processes)
        self._from_inference = torch.is_inference_mode_enabled() or train_X.is_inference()
        # `to` converts buffers. Loading them would not change the trees, so they are not saved.
        self.register_buffer("train_X", train_X, persistent=False)
        self.register_buffer("train_Y", train_Y, persistent=False)
        self.register_buffer("_like", train_X.new_empty(0, dtype=torch.float64), persistent=False)

    @classmethod
    def of_leaf(cls, leaf: Leaf) -> TreeModel:
        """One leaf alone, on its own unit cube, with its values divided by their magnitude."""
        X, Y = leaf.process.X, leaf.sign * leaf.warp.inverse(leaf.process.targets)
        cube = Box.unit(leaf.box.dim, X.device)
        moved = (RadialLeaf if isinstance(leaf, RadialLeaf) else Leaf)(
            leaf.fit, leaf.single, leaf.integral
        )
        moved.box, moved.data, moved.log_scale = cube, Observations(X, Y), 0.0
        tree = Tree(Node(cube, moved.data, moved), IndependentSum())
        return cls([TreeProcess(tree, Domain(cube.lower, cube.upper))], X, Y.unsqueeze(-1))

    @property
    def processes(self) -> tuple[TreeProcess, ...]:
        """One for each of the ``m`` outputs."""
        if self._from_inference and not torch.is_inference_mode_enabled():
            # Autograd may not keep tensors that were made in that mode, but it may keep copies.
            self._processes, self._from_inference = deepcopy(self._processes), False
        return self._processes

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
        return self._with([self.processes[k] for k in idcs], self.train_Y[:, idcs])

    def leaf_gps(self) -> list[LeafGP]:
        """Copies of the leaves' GPs, in the order of a result's ``leaves``.

        Each lives on its leaf's unit cube, and models scaled and warped values.
        """
        return [deepcopy(node.leaf.gp) for process in self.processes for node in process.nodes]

    def check_points(self, X: Tensor) -> None:
        """Raise unless ``X`` holds ``... x q x d`` points within the limits."""
        check_instance("X", X, Tensor)
        domain = self.processes[0].domain
        if X.dim() < 2 or X.shape[-1] != domain.num_columns:
            raise ValueError(
                f"X must have shape (..., q, {domain.num_columns}), got {tuple(X.shape)}"
            )
        points = X.detach().reshape(-1, domain.num_columns).to(domain.device)
        points = points if points.dtype == torch.float32 else points.to(domain.dtype)
        outside = points[~domain.contains(points)]
        if len(outside):
            raise ValueError(f"the point {outside[0].tolist()} lies outside the model's limits")

    def posterior(  # type: ignore[override]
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
            observation_noise: Whether to add each leaf's noise, or ``... x q x m`` variances,
                for all of the model's outputs or for those that are kept.
            posterior_transform: Applied to the result.

        Returns:
            A posterior over ``... x q x m`` values.
        """
        self.check_points(X)
        kept = range(self.num_outputs) if output_indices is None else output_indices
        noise = observation_noise
        if isinstance(noise, Tensor):
            if noise.shape[-1:] == (self.num_outputs,):
                noise = noise[..., list(kept)]
            noise = self._beside_trees(noise_variances(noise, X.shape[-2], len(kept)))
        processes = [self.processes[k] for k in kept]
        posterior = TreePosterior(processes, self._beside_trees(X), noise, self._like)
        return transformed(posterior, posterior_transform, X)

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
        check_values(Y, X.shape[-2], self.num_outputs)
        if noise is not None:
            noise = self._beside_trees(noise_variances(noise, X.shape[-2], self.num_outputs))
        X, Y = self._beside_trees(X), self._beside_trees(Y)
        processes = [
            process.conditioned(X, Y[..., k], None if noise is None else noise[..., k])
            for k, process in enumerate(self.processes)
        ]
        return self._with(processes, self.train_Y)

    def _with(self, processes: Sequence[TreeProcess], train_Y: Tensor) -> TreeModel:
        """A model of other processes that answers in the same dtype and on the same device."""
        model = TreeModel(processes, self.train_X, train_Y)
        model._like = self._like
        return model

    def _beside_trees(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.processes[0].domain.device, torch.float64)
