"""The surrogate behind a result's sensitivities and quantiles, whatever method made the result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import torch

from torch_hbq.analysis import Estimate
from torch_hbq.analysis.probability import ProbabilityEstimate
from torch_hbq.analysis.study import Surrogate
from torch_hbq.coordinates.region import Region
from torch_hbq.models.leaf_model import Setting
from torch_hbq.models.polynomial import Polynomials
from torch_hbq.models.polynomial.leaf import PolynomialLeaf
from torch_hbq.run.loop import update
from torch_hbq.run.method import Method
from torch_hbq.run.recipes import state_of_family
from torch_hbq.run.result import Result
from torch_hbq.run.state import Job
from torch_hbq.strategies import Goal
from torch_hbq.support.validation import check_count, check_instance
from torch_hbq.tree import Tree

__all__ = ["check_has_output", "surrogate_of"]

# A fit takes a second or so, and a study asks several questions of one result.
_FITTED: WeakKeyDictionary[Estimate, Surrogate] = WeakKeyDictionary()


def check_has_output(result: Result, wanted: str) -> None:
    """Raise unless a result holds the values of a function of random inputs."""
    check_instance("result", result, Result)
    result._require_fit(wanted)
    domain, why = result._domain, None
    if result.logarithmic:
        why = "it is an evidence; result.posterior describes its parameters"
    elif isinstance(result._estimates[0], ProbabilityEstimate):
        why = "it is a probability, whose points follow a threshold; pass a result of expectation"
    elif result.Y.is_complex():
        why = "its values are complex; return the real and imaginary parts as two outputs"
    elif isinstance(domain, Region):
        why = "its limits are functions; use expectation with the inputs' laws"
    elif domain.law is None and not domain.box.width.isfinite().all():
        why = "inputs cannot be uniform between infinite limits; use expectation with their laws"
    elif not result.history and result._estimates[0].reported is not None:
        why = "it is the integral over a part of a run's box; pass the result of the whole run"
    if why:
        raise ValueError(f"this result cannot give {wanted}: {why}")


@torch.no_grad()
def surrogate_of(result: Result, output: int | None) -> Surrogate:
    """That of one output, which must be named if there are several."""
    count = len(result._estimates)
    if output is None and count > 1:
        raise ValueError(f"this result has {count} outputs; choose one with output=")
    place = 0 if output is None else check_count("output", output, least=0, most=count - 1)
    estimate = result._estimates[place]
    if estimate not in _FITTED:
        _FITTED[estimate] = Surrogate(_polynomial_tree(estimate))
    return _FITTED[estimate]


def _polynomial_tree(estimate: Estimate) -> Tree[Any]:
    """The estimate's own tree if its leaves are polynomial, or else one fitted to its data."""
    tree: Tree[Any] = estimate.tree
    if all(isinstance(node.leaf, PolynomialLeaf) for node in tree.leaves()):
        return tree
    domain, data = estimate.domain, replace(tree.data, Y=tree.data.Y.detach())
    setting = Setting(domain.chart, False, domain.law is not None, len(data), 0.0, data.X[:0])
    job = Job(Method.default(), Goal(len(data), 0.0, 0.0), setting, domain.measure)
    return update(state_of_family(job, Polynomials(), data), data).tree
