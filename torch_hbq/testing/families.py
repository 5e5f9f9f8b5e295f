"""The check of a model family: it competes in short runs, and each of its models is inspected."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real

import torch
from torch import Tensor

from torch_hbq.api.boxes import integrate
from torch_hbq.api.expectations import log_evidence
from torch_hbq.models.families import ModelFamily, TreeFamily
from torch_hbq.models.leaf import Leaf
from torch_hbq.models.leaf_model import Setting
from torch_hbq.run.method import Method
from torch_hbq.run.result import Result
from torch_hbq.support.sampling import Sampler
from torch_hbq.support.validation import check_count, check_instance
from torch_hbq.testing.errors import require
from torch_hbq.testing.repeats import repeatable

__all__ = ["check_family"]

# A model's predictions are averaged over this many Sobol points. That is right to about this share
# of their spread, even across an edge.
NODES, NODE_ERROR = 2**13, 0.01
# The estimate may miss the average of the integrand by this many of its standard deviations.
SANE_DEVIATIONS = 10.0

Integrand = Callable[[Tensor], Tensor]


def check_family(
    family: ModelFamily, f: Integrand | None = None, *, dim: int = 2, budget: int = 48
) -> None:
    """Check that a family's models are sound, and that runs with it are repeatable.

    Args:
        family: The family.
        f: A cheap integrand on the unit cube for which it offers models. By default an oblique
            kink. For `torch_hbq.models.LogDensity`, a log-likelihood under a uniform prior.
        dim: The number of axes.
        budget: The evaluations in a run.

    Raises:
        ConformanceError: At the first rule that it breaks, or if it never offers a model.
    """
    check_instance("family", family, ModelFamily)
    name, f = type(family).__name__, f or _kink
    values = f(Sampler(check_count("dim", dim), 1, torch.device("cpu")).sobol(NODES))
    if isinstance(family, TreeFamily):
        prior = torch.distributions.Uniform(torch.zeros(dim), torch.ones(dim))
        method = replace(Method.default(), families=[family])
        result = repeatable(name, lambda: log_evidence(f, prior, budget=budget, method=method))
        _check_estimate(name, result, values.exp().mean().log(), values.std())
        return
    watched = _Watched(family)
    method = replace(Method.default(), families=[watched])
    result = repeatable(name, lambda: integrate(f, [0.0] * dim, 1, budget=budget, method=method))
    require(watched.offers, f"{name} offered no model; pass an integrand f that it can model")
    _check_estimate(name, result, values.mean(), values.std())


def _kink(X: Tensor) -> Tensor:
    return (X.mean(-1) - 0.4).abs() - 0.1


def _check_estimate(name: str, result: Result, average: Tensor, spread: Tensor) -> None:
    require(
        abs(result.mean - average) <= SANE_DEVIATIONS * result.std + NODE_ERROR * spread,
        f"with {name}, the error bar must hold an integral of {float(average):.4g}, got {result}",
    )


class _Watched(ModelFamily):
    """Passes a family's answers on, once they are checked."""

    def __init__(self, family: ModelFamily) -> None:
        self.family, self.name, self.offers = family, type(family).__name__, 0

    def applies(self, setting: Setting) -> bool:
        return self.family.applies(setting)

    def fit(self, leaves: Sequence[Leaf]) -> list[Leaf | None]:
        before = [leaf.data.Y.clone() for leaf in leaves]
        models, name = self.family.fit(leaves), f"{self.name}.fit"
        require(
            isinstance(models, list) and len(models) == len(leaves),
            f"{name} must give a list with one entry for each leaf",
        )
        for leaf, values, model in zip(leaves, before, models, strict=True):
            require(torch.equal(leaf.data.Y, values), f"{name} must not change a leaf's data")
            if model is not None:
                self.offers += 1
                _check_model(name, model, leaf)
        return models

    def margin(self, model: Leaf, leaf: Leaf) -> float:
        margin = self.family.margin(model, leaf)
        require(
            isinstance(margin, Real) and not isinstance(margin, bool) and not math.isnan(margin),
            f"{self.name}.margin must give a float, positive to win, got {margin!r}",
        )
        return margin


def _check_model(name: str, model: object, leaf: Leaf) -> None:
    require(
        isinstance(model, Leaf) and model.box is leaf.box and len(model) == len(leaf),
        f"{name} must give None, or a model of the box and data of the leaf in the same place",
    )
    assert isinstance(model, Leaf)
    mean, variance, _ = model.figures
    require(
        math.isfinite(mean) and 0 < variance < math.inf,
        f"{name} must give a finite integral with a positive variance, got {mean} and {variance}",
    )
    nodes = leaf.box.from_unit(Sampler(leaf.box.dim, 0, leaf.data.X.device).sobol(NODES))
    predictions = model.predict(nodes)[0]
    average, spread = leaf.volume * predictions.mean(), leaf.volume * predictions.std()
    require(
        abs(mean - average) <= NODE_ERROR * spread + 3 * math.sqrt(variance),
        f"{name} must give a model whose integral is that of its predictions",
    )
