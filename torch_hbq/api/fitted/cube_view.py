"""A GP's kernel and mean as a leaf sees them: for one output, on the unit cube."""

from __future__ import annotations

from typing import Any

from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from linear_operator import to_dense
from torch import Tensor, nn

from torch_hbq.coordinates.box import Box
from torch_hbq.kernels.embeddings.embedding import Factor
from torch_hbq.models.kernel_means import embedding_of, is_affine
from torch_hbq.models.modules import gram
from torch_hbq.models.template import kernel_name

__all__ = ["CubeView", "ViewedMean", "viewed_kernel"]


class CubeView(nn.Module):
    """The map from the unit cube to the box between ``2 x d`` corners, for one of ``m`` outputs.

    BoTorch keeps several outputs in a batch dimension, which the view adds and takes away.
    """

    corners: Tensor

    def __init__(self, corners: Tensor, output: int, outputs: int) -> None:
        super().__init__()
        self.register_buffer("corners", corners)
        self.output, self.outputs = output, outputs

    @property
    def volume(self) -> Tensor:
        """That of the box. It is negative if the map is a reflection."""
        return Box(*self.corners).volume

    def points(self, x: Tensor) -> Tensor:
        """``... x n x d`` points of the cube as the GP takes them, ``... x m x n x d``."""
        x = Box(*self.corners).from_unit(x)
        return x if self.outputs == 1 else x.unsqueeze(-3).repeat_interleave(self.outputs, -3)

    def box(self, box: Box) -> Box:
        """The same for a box in the cube."""
        return Box(*(self.points(x.unsqueeze(-2)).squeeze(-2) for x in (box.lower, box.upper)))

    def own(self, values: Tensor, dim: int) -> Tensor:
        """This output's share of values that have the outputs in dimension ``dim``."""
        return values if self.outputs == 1 else values.select(dim, self.output)


class ViewedMean(Mean):
    """``centre + spread * mean``, through a view."""

    def __init__(self, mean: Mean, view: CubeView, centre: float, spread: float) -> None:
        super().__init__()
        self.base_mean, self.view, self.centre, self.spread = mean, view, centre, spread
        self.affine = is_affine(mean)

    def forward(self, x: Tensor) -> Tensor:
        return self.centre + self.spread * self.view.own(self.base_mean(self.view.points(x)), -2)


def viewed_kernel(kernel: Kernel, view: CubeView) -> Kernel:
    """A kernel through a view, with integrals in closed form if the kernel has them."""
    integrable = embedding_of(kernel, view.corners.shape[-1]) is not None
    return (_IntegrableViewedKernel if integrable else _ViewedKernel)(kernel, view)


class _ViewedKernel(Kernel):
    def __init__(self, kernel: Kernel, view: CubeView) -> None:
        super().__init__()
        self.base_kernel, self.view, self.name = kernel, view, kernel_name(kernel)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._batch_shape  # GPyTorch would add that of the kernel within

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        x1, x2 = self.view.points(x1), self.view.points(x2)
        if diag:
            return self.view.own(to_dense(self.base_kernel(x1, x2, diag=True)), -2)
        return self.view.own(gram(self.base_kernel, x1, x2), -3)


class _IntegrableViewedKernel(_ViewedKernel):
    def mean_embedding(self, x: Tensor, box: Box) -> Tensor:
        integrals = self._embedding().mean_embedding(self.view.points(x), self.view.box(box))
        return self.view.own(integrals, -2) / self.view.volume

    def box_covariance(self, box_a: Box, box_b: Box) -> Tensor:
        integrals = self._embedding().box_covariance(self.view.box(box_a), self.view.box(box_b))
        return self.view.own(integrals, -1) / self.view.volume.square()

    def _embedding(self) -> Factor:
        embedding = embedding_of(self.base_kernel, self.view.corners.shape[-1])
        assert embedding is not None
        return embedding
