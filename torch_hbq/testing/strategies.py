"""Checks of a strategy: it serves in short runs, and each of its answers is inspected."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, get_args, get_origin, get_type_hints

from torch import Tensor

from torch_hbq.api.boxes import integrate
from torch_hbq.kernels import RBF, Matern
from torch_hbq.models import ModelFamily
from torch_hbq.run.method import Method
from torch_hbq.strategies import (
    BIC,
    Calibration,
    GaussLattice,
    Refinement,
    Revision,
    SharedBatch,
    SobolDesign,
    SobolRefinement,
)
from torch_hbq.testing.contracts import CONTRACTS
from torch_hbq.testing.errors import require
from torch_hbq.testing.families import check_family
from torch_hbq.testing.repeats import repeatable

__all__ = ["check_strategy", "fields_for"]

# Enough for a few rounds of refinement and a split.
BUDGET = 40
# Enough for a lattice in three dimensions.
LATTICE_BUDGET = 112
# Any method gets this close, in relative terms, to the trial integral.
SANE_ERROR = 0.1
STEP_INTEGRAL = (math.e - 1) + 2 * 0.6
# Of the trial wave on a line. With more axes it is slower.
FREQUENCY = 150.0


def fields_for(kind: type) -> list[str]:
    """The fields of `Method` that take strategies of the class ``kind``."""
    return [
        name
        for name, hint in get_type_hints(Method).items()
        for part in get_args(hint) or (hint,)
        if isinstance(part, type)
        and part not in (bool, int, float, type(None))
        and issubclass(kind, part)
    ]


def check_strategy(strategy: object, *, dim: int = 2) -> None:
    """Check that a part of a `Method` keeps its contract, and that runs with it are repeatable.

    Args:
        strategy: An initial design, a leaf selection, a refinement, a split search, a split test,
            a stopping rule, a lengthscale prior, a warp, a recombination, a calibration, a
            revision or a lattice. A model family goes to `check_family`.
        dim: The number of axes to try it in.

    Raises:
        ConformanceError: At the first rule that it breaks.
        TypeError: If no field of `Method` takes it.
    """
    if isinstance(strategy, ModelFamily):
        return check_family(strategy, dim=dim)
    fields = fields_for(type(strategy))
    if not fields:
        raise TypeError(f"strategy must be an object that a Method takes, got {strategy!r:.80}")
    watched = _watched(strategy)
    hints = get_type_hints(Method)
    parts: dict[str, Any] = {
        field: [watched] if get_origin(hints[field]) is Sequence else watched for field in fields
    }
    small = Method(
        kernels=[Matern(2.5)],
        initial_design=SobolDesign(16),
        refinement=SobolRefinement(12),
        split_test=BIC(min_child_size=6, max_splits=1),
    )
    method, name = replace(small, **parts), type(strategy).__name__
    if isinstance(strategy, GaussLattice):
        # It is taken up only for an analytic model, or on a line for a wave that it cannot follow.
        method = replace(method, kernels=[RBF()], split_test=None)
        exact = 2 + math.sin(FREQUENCY / dim**4) / (FREQUENCY / dim**4)
        _check_runs(name, method, _wave, dim, exact, LATTICE_BUDGET)
        return
    _check_runs(name, method, _step, dim, STEP_INTEGRAL, BUDGET)
    if isinstance(strategy, (Calibration, Refinement, Revision)):
        # Only a shared batch takes probes, and only an early cut is revised.
        method = replace(method, selection=SharedBatch(least=8), eager_splits=True)
        _check_runs(name, method, _step, dim, STEP_INTEGRAL, BUDGET)


def _check_runs(
    name: str, method: Method, f: Callable[[Tensor], Tensor], dim: int, exact: float, budget: int
) -> None:
    first = repeatable(name, lambda: integrate(f, [0.0] * dim, 1, budget=budget, method=method))
    require(
        abs(first.mean / exact - 1) < SANE_ERROR and 0 < first.std < math.inf,
        f"with {name}, an integral of {exact:.4f} must come out roughly right, got {first}",
    )


def _step(X: Tensor) -> Tensor:
    return X[:, -1].exp() + 2 * (X[:, 0] > 0.4)


def _wave(X: Tensor) -> Tensor:
    return 2 + (FREQUENCY / X.shape[1] ** 4 * X[:, 0]).cos()


def _watched(strategy: object) -> object:
    """A copy whose methods check their own answers."""
    watched = copy(strategy)
    for (kind, name), contract in CONTRACTS.items():
        if isinstance(strategy, kind):
            object.__setattr__(watched, name, _checked(strategy, name, contract))
    return watched


def _checked(strategy: object, name: str, contract: Callable[..., None]) -> Callable[..., Any]:
    def method(*args: Any, **kwargs: Any) -> Any:
        answer = getattr(strategy, name)(*args, **kwargs)
        contract(f"{type(strategy).__name__}.{name}", strategy, answer, *args, **kwargs)
        return answer

    return method
