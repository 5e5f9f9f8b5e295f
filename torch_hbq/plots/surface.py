"""What a picture of the integrand shows: the function whose mass the run was after."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_hbq.coordinates.region import Region
from torch_hbq.models.edges.leaf import EdgeLeaf
from torch_hbq.plots.canvas import as_array
from torch_hbq.run.result import Result

CHUNK = 512  # Points per prediction, which bounds the memory.


class Surface:
    """One integrand of a result, times the density of its distribution if it has one.

    Without that factor, the tails, where the model may be as wrong as it likes, fill the picture.

    Attributes:
        label: What an axis calls it.
        X: ``n x d`` evaluated points.
        Y: The surface's ``n`` values there.
    """

    def __init__(self, result: Result, output: int) -> None:
        result = result._as_real()
        self._model, self._output = result.model, output
        self._domain = result.model.processes[output].domain
        self._logarithmic = result.logarithmic
        self._log_evidence = float(as_array(result.mean).flat[output]) if result.logarithmic else 0
        if not math.isfinite(self._log_evidence):
            raise ValueError("the run found no evidence, so there is no posterior to plot")
        plain = "integrand" if self._domain.law is None else "integrand times density"
        self.label = "posterior density" if result.logarithmic else plain
        X, Y = result.X.detach().double(), result.Y.detach().reshape(len(result.X), -1)[:, output]
        self.X, self.Y = as_array(X), self._weighted(X, Y, torch.zeros_like(Y))[0]

    @torch.no_grad()
    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The surrogate's ``n`` means and standard deviations at ``n x d`` points.

        They are NaN beyond limits that are functions.
        """
        X = torch.as_tensor(points, device=self._domain.device)
        inside = self._domain.contains(X) | (not isinstance(self._domain, Region))
        moments = np.full((2, len(X)), np.nan)
        if inside.any():
            moments[:, inside.cpu().numpy()] = self._predict(X[inside])
        return moments[0], moments[1]

    def edges(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """For each learnt edge, ``n`` values whose zeros it is. They are NaN where it is not."""
        X = torch.as_tensor(points, device=self._domain.device)
        unit, inside = self._domain.to_unit(X), self._domain.contains(X)
        for node in self._model.processes[self._output].nodes:
            if isinstance(leaf := node.leaf, EdgeLeaf):
                held = as_array(inside & leaf.box.contains(unit)) > 0
                outlines = leaf.boundary.outlines(as_array(leaf.box.to_unit(unit.nan_to_num())))
                yield from np.where(held, outlines, np.nan)

    def _predict(self, X: Tensor) -> tuple[np.ndarray, np.ndarray]:
        parts = [self._model.posterior(chunk, [self._output]) for chunk in X.split(CHUNK)]
        mean, variance = (
            torch.cat([getattr(part, name) for part in parts]).squeeze(-1)
            for name in ("mean", "variance")
        )
        return self._weighted(X, mean, variance.sqrt())

    def _weighted(self, X: Tensor, mean: Tensor, std: Tensor) -> tuple[np.ndarray, np.ndarray]:
        log_density = self._domain.log_density(X)
        if self._logarithmic:
            height = (mean + log_density - self._log_evidence).exp()
            return as_array(height), as_array(height * std)
        return as_array(mean * log_density.exp()), as_array(std * log_density.exp())
