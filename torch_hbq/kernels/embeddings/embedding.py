"""A kernel as a weighted sum of products of factors, each on axes of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box

__all__ = ["Axes", "Embedding", "Factor", "Linear", "Term"]

Axes = tuple[int, ...]


class Factor(Protocol):
    """A kernel on a few axes, with the two integrals of `Embedding`."""

    def mean_embedding(self, x: Tensor, box: Box) -> Tensor: ...

    def box_covariance(self, box_a: Box, box_b: Box) -> Tensor: ...


class Linear:
    """The factor ``x y`` on one axis."""

    def mean_embedding(self, x: Tensor, box: Box) -> Tensor:
        return x.squeeze(-1) * _first_moment(box)

    def box_covariance(self, box_a: Box, box_b: Box) -> Tensor:
        return (_first_moment(box_a) * _first_moment(box_b)).squeeze(-1)


class Term(NamedTuple):
    """A product of factors on disjoint axes. It is constant along all other axes.

    Attributes:
        weight: A number, or one for each member of the kernel's batch.
        factors: Each factor, under the axes that it acts on.
    """

    weight: Tensor
    factors: dict[Axes, Factor]


@dataclass(frozen=True, eq=False)
class Embedding:
    """The integrals of a sum of terms on ``dim`` axes.

    They are in float64 on the device of the inputs, and differentiable in points and corners. The
    batch shapes of the kernel, the points and the boxes broadcast.
    """

    terms: Sequence[Term]
    dim: int

    def mean_embedding(self, x: Tensor, box: Box) -> Tensor:
        """``... x n`` integrals of ``k(x, .)`` over a box, for ``... x n x d`` points anywhere."""
        self._check_axes(x, box.lower)
        x, total = x.double(), []
        for term in self.terms:
            value = term.weight.to(x) * self._constant_volume(term, box)
            value = value.unsqueeze(-1) * x.new_ones(x.shape[:-1])
            for axes, factor in term.factors.items():
                value = value * factor.mean_embedding(_columns(x, axes), _side(box, axes))
            total.append(value)
        return sum(total[1:], total[0])

    def box_covariance(self, box_a: Box, box_b: Box) -> Tensor:
        """``...`` integrals of ``k(x, y)`` over ``x`` in one box and ``y`` in any other."""
        self._check_axes(box_a.lower, box_b.lower)
        total = []
        for term in self.terms:
            value = self._constant_volume(term, box_a) * self._constant_volume(term, box_b)
            value = value * term.weight.to(value)
            for axes, factor in term.factors.items():
                value = value * factor.box_covariance(_side(box_a, axes), _side(box_b, axes))
            total.append(value)
        return sum(total[1:], total[0])

    def _constant_volume(self, term: Term, box: Box) -> Tensor:
        """``...`` volumes of a box on the axes along which a term is constant."""
        width = box.upper.double() - box.lower.double()
        volume = width.new_ones(width.shape[:-1])
        for axis in range(self.dim):
            if not any(axis in axes for axes in term.factors):
                volume = volume * width[..., axis]
        return volume

    def _check_axes(self, *inputs: Tensor) -> None:
        for each in inputs:
            if each.shape[-1] != self.dim:
                raise ValueError(
                    f"The embedding has {self.dim} axes, but its input has {each.shape[-1]}."
                )


def _columns(x: Tensor, axes: Axes) -> Tensor:
    return torch.stack([x[..., axis] for axis in axes], -1).double()


def _side(box: Box, axes: Axes) -> Box:
    return Box(_columns(box.lower, axes), _columns(box.upper, axes))


def _first_moment(box: Box) -> Tensor:
    return box.width * (box.lower + box.upper) / 2
