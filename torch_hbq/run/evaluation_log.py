"""The record of a run's points: evaluated or pending, in the user's units."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Literal

import torch
from torch import Tensor

from torch_hbq.coordinates.domain import Domain, as_real_tensor
from torch_hbq.coordinates.observations import Observations
from torch_hbq.run.errors import IntegrandError

__all__ = ["MAX_EVALUATIONS", "EvaluationLog", "Noise"]

Noise = float | Tensor | Literal["fit"] | None
Key = tuple[float, ...]

MAX_EVALUATIONS = 100_000
# Repeats of an exact value may differ by this many units in the last place.
REPEAT_ULPS = 64
# A logarithm this far below the best marks a forbidden point: if it recurs, if it is a round
# number, and whatever it is. Other deep values may be the flanks of a very narrow peak.
RECURRING_MARK, ROUND_MARK, ANY_MARK = 1e3, 1e9, 1e30


def _check_size(count: int) -> None:
    if count > MAX_EVALUATIONS:
        raise ValueError(f"a run holds at most {MAX_EVALUATIONS:,} evaluations, got {count:,}")


class EvaluationLog:
    """Checks and keeps evaluations. Points are told apart by their exact coordinates.

    Attributes:
        X: ``n x d`` evaluated points, in float64.
        Y: ``n x m`` values, in float64, with their graph.
        output_shape: ``()`` for one integrand and ``(m,)`` for several.
        value_dtype: The least precise dtype in which values arrived.
    """

    def __init__(self, domain: Domain, noise: Noise, logarithmic: bool) -> None:
        self.domain, self.logarithmic = domain, logarithmic
        if isinstance(noise, str) and noise != "fit":
            raise ValueError(f'noise must be a standard deviation or "fit", got {noise!r}')
        self.fit_noise = isinstance(noise, str)
        stated = 0.0 if noise is None else noise
        self._default_noise = self._deviations(1.0 if self.fit_noise else stated, 1)
        self.X = domain.box.lower.new_empty(0, domain.num_columns)
        self.Y = self.X.new_empty(0, 1)
        self.output_shape: tuple[int, ...] = ()
        self.value_dtype = torch.float64
        self._noise, self._unit = self.X.new_empty(0), self.X.new_empty(0, domain.dim)
        self._exact_rows: dict[Key, int] = {}
        self._seen: set[Key] = set()
        self._pending: dict[Key, None] = {}
        self._batch_ends: list[int] = []

    def __len__(self) -> int:
        return len(self.X)

    @property
    def pending(self) -> Tensor:
        """``p x d`` points that were handed out and have no value yet."""
        return self.X.new_tensor(list(self._pending)).reshape(-1, self.domain.num_columns)

    def fresh(self, unit: Tensor) -> Tensor:
        """Those of ``n x k`` points of the unit cube that the integrand would see as new."""
        rows: dict[Key, int] = {}
        for row, key in enumerate(map(tuple, self.domain.from_unit(unit).tolist())):
            if key not in self._seen and key not in self._pending:
                rows.setdefault(key, row)
        return unit if len(rows) == len(unit) else unit[list(rows.values())]

    def reserve(self, X: Tensor) -> None:
        """Mark ``n x d`` points as pending."""
        self._pending.update(
            dict.fromkeys(k for k in map(tuple, X.tolist()) if k not in self._seen)
        )

    def release(self, X: Tensor) -> None:
        """Stop waiting for ``n x d`` points."""
        for key in map(tuple, X.tolist()):
            self._pending.pop(key, None)

    def end_batch(self) -> None:
        """Note that the evaluations so far were known together."""
        self._batch_ends.append(len(self))

    def points(self, X: Any, name: str = "X") -> Tensor:
        """The argument called ``name`` as ``n x d`` float64 points within the support."""
        domain, dim = self.domain, self.domain.num_columns
        X = domain.joined(name, X) if isinstance(X, Mapping) and domain.names else X
        points = as_real_tensor(name, X, self.domain.device).detach()
        if points.dim() < 2 and (dim == 1 or points.numel() in (0, dim)):
            points = points.reshape(-1, dim)
        if points.dim() != 2 or points.shape[1] != dim:
            raise ValueError(f"{name} must have shape (n, {dim}), got {tuple(points.shape)}")
        _check_size(len(points))
        outside = ~domain.supports(points)
        if outside.any():
            row = int(outside.nonzero()[0])
            which = f"point {row}" if name == "X" else name
            where = "inputs' support" if domain.contains(points[row, None]) else "limits"
            fixed = (domain.box.width == 0) & (domain.box.lower.to(points) != points[row])
            why = (
                f"; an input is fixed at {float(domain.box.lower[fixed][0])}"
                if domain.law and fixed.any()
                else ""
            )
            raise ValueError(
                f"{which}, {domain.describe(points[row])}, lies outside the {where}{why}"
            )
        return domain.snapped(points)

    def usable(self, values: Tensor) -> Tensor:
        """Which rows of ``n x m`` values are finite, or the logarithm of zero."""
        return (values.isfinite() | ((values == -math.inf) & self.logarithmic)).all(1)

    def record(self, X: Any, Y: Any, noise: float | Tensor | None = None) -> None:
        """Add evaluations. A bad argument changes nothing; a value that is not finite is left out.

        Raises:
            IntegrandError: If a value was left out. The others are kept.
        """
        points = self.points(X)
        raw = as_real_tensor("Y", Y, self.domain.device)
        values = self._columns(raw, len(points))
        if self.fit_noise and noise is not None:
            raise ValueError('this run fits its noise (noise="fit"), so none can be given')
        deviations = self._default_noise if noise is None else self._deviations(noise, len(points))
        deviations = deviations.expand(len(points))
        _check_size(len(self) + len(points))
        usable = self.usable(values)
        keys = list(map(tuple, points.tolist()))
        rows = self._new_rows(keys, values, deviations, usable, torch.finfo(raw.dtype).eps)
        if rows:
            self.output_shape = () if values.shape[1] == 1 else (values.shape[1],)
            self.value_dtype = min(self.value_dtype, raw.dtype, key=lambda t: torch.finfo(t).bits)
            new = slice(None) if len(rows) == len(points) else rows
            self.Y = torch.cat([self.Y, values[new]] if len(self) else [values[new]])
            self.X = torch.cat([self.X, points[new]])
            self._noise = torch.cat([self._noise, deviations[new]])
            self._seen.update(keys[row] for row in rows)
        self.release(points)
        if not usable.all():
            row = int((~usable).nonzero()[0])
            shown, where = values[row].squeeze().tolist(), self.domain.describe(points[row])
            raise IntegrandError(f"the integrand is {shown} at {where}", points[row])

    def _columns(self, values: Tensor, count: int) -> Tensor:
        """The values as an ``n x m`` float64 matrix."""
        if count == 1 and values.dim() < 2:
            values = values.reshape(1, -1)
        width = self.Y.shape[1] if len(self) else None
        matrix = values.unsqueeze(-1) if values.dim() == 1 else values
        if (
            matrix.dim() != 2
            or len(matrix) != count
            or not matrix.shape[1]
            or (width or 0) not in (0, matrix.shape[1])
        ):
            accepted = {
                None: f"({count},), ({count}, 1) or ({count}, m)",
                1: f"({count},) or ({count}, 1)",
            }
            raise ValueError(
                f"the values at {count} points must have shape "
                f"{accepted.get(width, f'({count}, {width})')}, got {tuple(values.shape)}"
            )
        return matrix.double()

    def _deviations(self, noise: Any, count: int) -> Tensor:
        deviations = (
            as_real_tensor("noise", noise, self.domain.device).detach().double().reshape(-1)
        )
        if len(deviations) not in (1, count):
            each = f" or one for each of the {count} points" if count > 1 else ""
            raise ValueError(f"noise must be one number{each}, got {len(deviations)}")
        if not (deviations.isfinite() & (deviations >= 0)).all():
            raise ValueError("noise must be a finite standard deviation that is not negative")
        return deviations

    def _new_rows(
        self, keys: list[Key], values: Tensor, deviations: Tensor, usable: Tensor, eps: float
    ) -> list[int]:
        """The rows to keep: all usable ones but repeats of exact values, which must agree."""
        rows: list[int] = []
        first: dict[Key, int] = {}
        values = values.detach()
        for row, (key, ok, std) in enumerate(
            zip(keys, usable.tolist(), deviations.tolist(), strict=True)
        ):
            if not ok:
                continue
            if std > 0 or (key not in first and key not in self._exact_rows):
                if std == 0:
                    first[key] = len(rows)
                rows.append(row)
                continue
            known = (
                values[rows[first[key]]] if key in first else self.Y[self._exact_rows[key]].detach()
            )
            if not torch.allclose(values[row], known, rtol=REPEAT_ULPS * eps, atol=0):
                raise ValueError(
                    f"the point {list(key)} has two values, {known.squeeze().tolist()} and "
                    f"{values[row].squeeze().tolist()}; if the integrand is noisy, pass its "
                    'standard deviation as noise=, or noise="fit"'
                )
        self._exact_rows.update({key: len(self) + place for key, place in first.items()})
        return rows

    def observations(self) -> list[Observations]:
        """For each output, what its tree is fitted to. The values keep their graph."""
        if len(self._unit) < len(self):  # a distribution's CDF is too slow to apply twice
            self._unit = torch.cat([self._unit, self.domain.to_unit(self.X[len(self._unit) :])])
        X, precision = self._unit, torch.finfo(self.value_dtype).eps
        log_weight = self.domain.chart.log_weight(X) + self.domain.tilt(self.X)
        noise, ends = self._noise if self._noise.any() else None, tuple(self._batch_ends)
        if self.logarithmic:
            columns = _without_marks(self.Y.T) + log_weight
        else:
            weight = log_weight.exp()
            columns, noise = self.Y.T * weight, None if noise is None else noise * weight.detach()
        return [
            Observations(X, Y, self.logarithmic, noise, self.fit_noise, precision, 0.0, ends)
            for Y in columns
        ]


def _without_marks(logs: Tensor) -> Tensor:
    """``m x n`` logarithms, with -inf in place of the huge negative numbers that stand for it."""
    if not logs.numel():
        return logs
    values = logs.detach()
    depths = values.amax(1, keepdim=True) - values
    ranked, order = values.sort()
    same = torch.nn.functional.pad(ranked[:, 1:] == ranked[:, :-1], (1, 1))
    recurs = torch.zeros_like(values, dtype=torch.bool).scatter(
        1, order, same[:, 1:] | same[:, :-1]
    )
    digits = values / 10 ** (values.abs().log10().floor() - 2)  # three before the point
    is_round = (digits - digits.round()).abs() < 1e-4
    marks = (recurs & (depths > RECURRING_MARK)) | (is_round & (depths > ROUND_MARK))
    return logs.masked_fill(marks | (depths > ANY_MARK), -math.inf)
