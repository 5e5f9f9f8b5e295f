"""The kernel of a sum of features."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hbq.kernels.learnt import CHUNK_ENTRIES, LearntKernel
from torch_hbq.models.features.terms import Part, Term
from torch_hbq.models.priors import Array

__all__ = ["Feature", "FeatureKernel", "gaussian"]

# Correlations stay above exp of minus half of this, which keeps them off the slow denormal path.
FARTHEST = 100.0


class Feature(NamedTuple):
    """A term and the values of its parameters."""

    term: Term
    parameters: Array


def gaussian(first: Tensor, second: Tensor) -> Tensor:
    """``exp(-|z - z'|^2 / 2)`` for ``... x p x k`` and ``... x q x k`` coordinates."""
    squares = None
    # Expanding the square would be quicker, but would lose the distances of close points.
    for left, right in zip(first.unbind(-1), second.unbind(-1), strict=True):
        gap = left.unsqueeze(-1) - right.unsqueeze(-2).contiguous()
        squares = gap * gap if squares is None else squares.addcmul_(gap, gap)
    assert squares is not None
    return (squares.clamp_max(FARTHEST) * -0.5).exp_()


class FeatureKernel(LearntKernel):
    """The kernels of some features, the background first, and 1 for an unknown constant."""

    def __init__(self, features: Sequence[Feature], like: Tensor) -> None:
        super().__init__()
        self.features = tuple(features)
        self._parameters_of = [like.new_tensor(feature.parameters) for feature in features]
        self._widths = [1 + part.coordinates.shape[-1] for part in self._parts(like[:1])]

    @property
    def name(self) -> str:
        return " + ".join(type(term).__name__ for term, _ in self.features[1:]) or "Background"

    def _parts(self, X: Tensor) -> Iterator[Part]:
        for (term, _), parameters in zip(self.features, self._parameters_of, strict=True):
            yield from term.parts(X, parameters)

    def embed(self, X: Tensor) -> Tensor:
        return torch.cat([each for a, z in self._parts(X) for each in (a.unsqueeze(-1), z)], -1)

    def _pairs(self, first: Tensor, second: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each part, its shape at both sets of points, and its correlations."""
        for left, right in zip(*(x.split(self._widths, -1) for x in (first, second)), strict=True):
            yield left[..., :1], right[..., :1], gaussian(left[..., 1:], right[..., 1:])

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        total = first.new_ones(())
        for left, right, correlations in self._pairs(first, second):
            total = torch.addcmul(total, left * right.mT, correlations)
        return total

    def diagonal(self, points: Tensor) -> Tensor:
        shapes = [part[..., 0] for part in points.split(self._widths, -1)]
        return 1 + torch.stack(shapes).square().sum(0)

    def expand(self, nodes: Tensor, points: Tensor, coefficients: Tensor) -> Tensor:
        sums = []
        for chunk in nodes.split(CHUNK_ENTRIES // len(points) + 1):
            parts = [
                a * (r @ (b * coefficients[:, None])) for a, b, r in self._pairs(chunk, points)
            ]
            sums.append(torch.cat(parts, 1).sum(1))
        return coefficients.sum() + torch.cat(sums)
