"""Distributions as plain data, for a journal. Reading them runs none of the file's code."""

from __future__ import annotations

import inspect
import json
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import distributions as td

__all__ = ["restored", "stored"]

SCIPY_FAMILIES = (stats.rv_continuous, stats.rv_discrete)


def stored(distribution: Any) -> Any:
    """Numbers, SciPy's and torch's families, and lists and dicts of them, as JSON. Else None."""
    try:
        return json.loads(json.dumps(_stored(distribution), allow_nan=False))
    except (TypeError, ValueError, AttributeError):
        return None


def restored(data: Any) -> Any:
    """Undo `stored`. Raises `ValueError` if the data describe no such distribution."""
    try:
        return _restored(data)
    except (TypeError, KeyError, AttributeError, RuntimeError) as error:
        raise ValueError(f"the stored distribution cannot be read: {error!r}") from error


def _stored(item: Any) -> Any:
    if isinstance(item, Mapping):
        return {"named": {name: _stored(each) for name, each in item.items()}}
    if isinstance(item, (list, tuple)):
        return list(map(_stored, item))
    if isinstance(item, (Real, torch.Tensor, np.ndarray)):
        return float(item)
    if isinstance(item, td.Distribution):
        name = type(item).__name__
        if getattr(td, name) is not type(item):
            raise TypeError(name)
        parameters = {key: getattr(item, key) for key in _parameter_names(item)}
        return {"torch": name, "keywords": {key: each.tolist() for key, each in parameters.items()}}
    if type(getattr(stats, item.dist.name)) is not type(item.dist):
        raise TypeError(item.dist.name)
    keywords = {key: _spelt(each) for key, each in item.kwds.items()}
    return {
        "scipy": item.dist.name,
        "arguments": list(map(_spelt, item.args)),
        "keywords": keywords,
    }


def _parameter_names(item: td.Distribution) -> list[str]:
    """The arguments that make ``item`` again. Of those that stand for each other, just one."""
    names = [name for name in inspect.signature(type(item)).parameters if name != "validate_args"]
    # Torch keeps the one of these that it was given, and derives the other when that is read.
    first = next((name for name in vars(item) if name in ("probs", "logits")), "probs")
    spare = {"covariance_matrix", "precision_matrix", "probs", "logits"} - {first}
    return [name for name in names if name not in spare]


def _spelt(value: Any) -> Any:
    """Numbers as JSON, which has no infinity."""
    array = np.asarray(value)
    return array.tolist() if np.isfinite(array).all() else array.astype(str).tolist()


def _restored(data: Any) -> Any:
    if isinstance(data, list):
        return list(map(_restored, data))
    if not isinstance(data, dict):
        return float(data)
    if "named" in data:
        return {name: _restored(each) for name, each in data["named"].items()}
    keywords = {key: np.asarray(each, dtype=float) for key, each in data["keywords"].items()}
    if "torch" in data:
        if not issubclass(family := getattr(td, data["torch"]), td.Distribution):
            raise TypeError(data["torch"])
        return family(**{key: torch.from_numpy(each) for key, each in keywords.items()})
    if not isinstance(family := getattr(stats, data["scipy"]), SCIPY_FAMILIES):
        raise TypeError(data["scipy"])
    arguments = (np.asarray(each, dtype=float)[()] for each in data["arguments"])
    return family(*arguments, **{key: each[()] for key, each in keywords.items()})
