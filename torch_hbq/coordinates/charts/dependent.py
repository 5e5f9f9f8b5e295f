"""Charts for inputs that depend on each other: a Dirichlet's shares, and a Gaussian copula."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from scipy import stats
from torch import Tensor
from torch.nn.functional import pad

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.charts.base import Chart, Product
from torch_hbq.coordinates.charts.derived import in_scores
from torch_hbq.coordinates.charts.scores import (
    REACH,
    Gaussian,
    ScipyMarginals,
    ScoreChart,
    log_bell,
)
from torch_hbq.support.devices import cumsum

__all__ = ["Copula", "Simplex"]


class Simplex(ScoreChart):
    """A Dirichlet distribution of ``k`` shares, from ``k - 1`` axes.

    Each axis gives the fraction that its share takes of what the earlier ones left. Those fractions
    are independent, and have beta distributions.
    """

    separable = False

    def __init__(self, concentration: Tensor) -> None:
        if len(concentration) < 2 or not ((concentration > 0) & concentration.isfinite()).all():
            raise ValueError(
                "a Dirichlet distribution needs two or more positive concentrations, got "
                f"{concentration.tolist()}"
            )
        self._concentration, device = concentration, concentration.device
        self.box = Box.unit(len(concentration), device)
        own, later = concentration[:-1].cpu().numpy(), _later(concentration).cpu().numpy()
        # One minus a fraction has a chart of its own, which keeps its digits when it is small.
        self._taken = ScipyMarginals(stats.beta(own, later), device)
        self._left = ScipyMarginals(stats.beta(later, own), device)

    @property
    def axes(self) -> list[int | None]:
        return [*range(self.num_columns - 1), None]

    def variables(self, unit: Tensor) -> Tensor:
        return self._taken.from_unit(unit)

    def point(self, z: Tensor) -> Tensor:
        return _shares(self._taken.point(z), self._left.point(-z))

    def score(self, X: Tensor) -> Tensor:
        own, later = X[..., :-1], _later(X)
        total = (own + later).clamp_min(torch.finfo(X.dtype).tiny)
        return self._taken.score(own / total).where(own < later, -self._left.score(later / total))

    def nearest(self, X: Tensor) -> Tensor:
        return X / X.sum(-1, keepdim=True)

    def log_density(self, X: Tensor) -> Tensor:
        dirichlet = torch.distributions.Dirichlet(self._concentration, validate_args=False)
        log_density: Tensor = dirichlet.log_prob(self.nearest(X))
        return log_density

    def image(self, corners: Tensor) -> Tensor:
        return _shares(self._taken.image(corners), self._left.image(1 - corners.flip(0)))

    def describe(self) -> str:
        return "of " + " ".join(f"{each:.10g}" for each in self._concentration.tolist())


def _later(shares: Tensor) -> Tensor:
    """For all but the last of ``... x k`` shares, the sum of those after it."""
    return cumsum(shares[..., 1:].flip(-1), -1).flip(-1)


def _shares(taken: Tensor, left: Tensor) -> Tensor:
    """``n x k`` shares, from the ``n x (k - 1)`` fractions that each one takes and leaves."""
    return pad(taken, (0, 1), value=1.0) * pad(left.cumprod(-1), (1, 0), value=1.0)


class Copula(ScoreChart):
    """Continuous marginals whose normal scores have a ``k x k`` correlation matrix."""

    def __init__(self, marginals: Sequence[Chart], correlation: Tensor) -> None:
        charts = [in_scores(chart, "each marginal of a copula") for chart in marginals]
        self._marginals, self._correlation = Product(charts), correlation
        self.box = self._marginals.box
        self._normal = Gaussian(correlation.new_zeros(self.dim), torch.linalg.cholesky(correlation))
        self.separable = self._normal.separable

    def _own_scores(self, X: Tensor) -> Tensor:
        """The score of each of ``n x k`` coordinates under its marginal."""
        return REACH * (2 * self._marginals.to_unit(X) - 1)

    def point(self, z: Tensor) -> Tensor:
        # In the cube's corners the correlated scores exceed the reach, where quantiles may fail.
        return self._marginals.from_unit(((self._normal.point(z) / REACH + 1) / 2).clamp(0, 1))

    def score(self, X: Tensor) -> Tensor:
        return self._normal.score(self._own_scores(X).clamp(-REACH, REACH))

    def log_density(self, X: Tensor) -> Tensor:
        z = self._own_scores(X)
        return self._marginals.log_density(X) + self._normal.log_density(z) - log_bell(z).sum(-1)

    def image(self, corners: Tensor) -> Tensor:
        return self._marginals.image(((self._normal.image(corners) / REACH + 1) / 2).clamp(0, 1))

    def preimage(self, limits: Tensor) -> Tensor:
        return self._marginals.preimage(limits)

    def describe(self) -> str:
        below = self._correlation[torch.ones_like(self._correlation).tril(-1) > 0]
        correlations = " ".join(f"{each:.10g}" for each in below.tolist())
        return f"with the correlations {correlations} of marginals {self._marginals.describe()}"
