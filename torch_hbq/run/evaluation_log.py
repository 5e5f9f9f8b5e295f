"""The record of a run's points: evaluated, failed or pending, in the user's units."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from torch_hbq.coordinates.domain import Domain, as_number_tensor, as_real_tensor
from torch_hbq.coordinates.failure_map import FailureMap
from torch_hbq.coordinates.observations import Observations
from torch_hbq.run.complex_parts import real_columns
from torch_hbq.run.errors import IntegrandError
from torch_hbq.run.faces import Faces
from torch_hbq.run.failure_log import OTHER_POLICIES, FailureLog, OnFailure
from torch_hbq.support.autodiff import untracked

__all__ = ["MAX_EVALUATIONS", "EvaluationLog", "Noise", "cause_of"]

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


def cause_of(values: Tensor) -> str:
    """The cause of a failure whose ``m`` values are not all finite."""
    return f"the integrand is {values.squeeze().tolist()}"


class EvaluationLog:
    """Checks and keeps evaluations. Points are told apart by their exact coordinates.

    Attributes:
        X: ``n x d`` evaluated points, in float64.
        Y: ``n x m`` values, in float64 or complex128, with their graph.
        output_shape: ``()`` for one integrand and ``(m,)`` for several.
        value_dtype: The least precise dtype in which values arrived.
        failures: The points that gave no value. If they count as zeros, they are in `X` as well.
        faces: Where the run looks beside the limits, if it does.
        revision: Goes up whenever a value or a failure is added.
        real_only: Whether complex values are refused.
    """

    def __init__(
        self, domain: Domain, noise: Noise, logarithmic: bool, on_failure: OnFailure = "raise"
    ) -> None:
        self.domain, self.logarithmic, self.real_only = domain, logarithmic, logarithmic
        self.faces: Faces | None = None
        self.failures, self.revision = FailureLog(on_failure), 0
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
        self._gaps: dict[Key, None] = {}  # the failures that have no row
        self._map: tuple[int, FailureMap] | None = None

    def __len__(self) -> int:
        return len(self.X)

    @property
    def pending(self) -> Tensor:
        """``p x d`` points that were handed out and have no value yet."""
        return self._tensor(self._pending)

    @property
    def on_failure(self) -> OnFailure:
        """What a failure means for the run."""
        return self.failures.policy

    @property
    def stated_noise(self) -> float | str | None:
        """The run's ``noise``, as a plain value."""
        return "fit" if self.fit_noise else float(self._default_noise) or None

    @property
    def failed(self) -> Tensor:
        """``k x d`` points that gave no value."""
        return self._tensor(self.failures.causes)

    @property
    def spent(self) -> int:
        """How many evaluations were made, with a value or without."""
        return len(self) + len(self._gaps)

    @property
    @untracked()
    def failure_map(self) -> FailureMap:
        """Where the integrand fails."""
        if self._map is None or self._map[0] != self.revision:
            domain, good = self.domain, self._units()
            failed = domain.to_unit(self.failed).detach() if self.failures else good[:0]
            if len(self.failures) > len(self._gaps):
                good = good[[tuple(x) not in self.failures.causes for x in self.X.tolist()]]
            self._map = self.revision, FailureMap(domain.chart, bool(domain.law), good, failed)
        return self._map[1]

    @property
    def gaps(self) -> FailureMap:
        """Where the models lack values. That is nowhere if failures count as zeros."""
        if self.on_failure != "zero" and self.failures:
            return self.failure_map
        return FailureMap(self.domain.chart, False, self._unit[:0], self._unit[:0])

    def _tensor(self, keys: Iterable[Key]) -> Tensor:
        return self.X.new_tensor(list(keys)).reshape(-1, self.domain.num_columns)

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

    @untracked()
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

    def keepable(self, values: Tensor) -> Tensor:
        """Which rows of ``n x m`` values are worth keeping, even if they end the run."""
        return self.usable(values)

    def cause_of(self, values: Tensor) -> str:
        """The cause of a failure whose ``m`` values are not all finite."""
        return cause_of(values)

    def check_kind(self, name: str, values: Tensor) -> None:
        """Raise if the values called ``name`` are complex, and this run needs real ones."""
        if self.real_only and values.is_complex():
            raise TypeError(
                f"{name} must be real, since this run is for an evidence or a probability"
            )

    def record(self, X: Any, Y: Any, noise: float | Tensor | None = None) -> None:
        """Add evaluations. A bad argument changes nothing; a value that is not finite is a failure.

        Raises:
            IntegrandError: As `record_failures` does. The other values are kept.
        """
        points = self.points(X)
        raw = as_number_tensor("Y", Y, self.domain.device)
        self.check_kind("Y", raw)
        values = self._columns(raw, len(points))
        if self.fit_noise and noise is not None:
            raise ValueError('this run fits its noise (noise="fit"), so none can be given')
        deviations = self._default_noise if noise is None else self._deviations(noise, len(points))
        deviations = deviations.expand(len(points))
        _check_size(self.spent + len(points))
        usable = self.usable(values)
        keys = list(map(tuple, points.tolist()))
        rows = self._new_rows(
            keys, values, deviations, self.keepable(values), torch.finfo(raw.dtype).eps
        )
        if rows:
            self.output_shape = () if values.shape[1] == 1 else (values.shape[1],)
            self.value_dtype = min(
                self.value_dtype, raw.real.dtype, key=lambda t: torch.finfo(t).bits
            )
            new = slice(None) if len(rows) == len(points) else rows
            self._append(points[new], values[new], deviations[new])
        self.release(points)
        try:
            causes = [self.cause_of(each) for each in values[~usable]]
            self.record_failures(points[~usable], causes)
        finally:
            self.failures.succeeded(keys[row] for row in rows)

    def forgives(self, points: Tensor) -> Tensor:
        """At which of ``k x d`` points a failure lets the run go on.

        Many a sound formula overflows right beside a limit, where a run looks only as a precaution.
        """
        if self.on_failure == "raise" and self.faces is not None:
            return self.faces.holds(self.domain.to_unit(points.detach().to(self.X)))
        return points.new_full((len(points),), self.on_failure != "raise", dtype=torch.bool)

    def record_failures(self, points: Tensor, causes: Sequence[str]) -> None:
        """Add ``k x d`` checked points that gave no value. Those that are known are passed over.

        Raises:
            IntegrandError: If there is one, and ``on_failure`` is ``"raise"``.
        """
        self.release(points)
        if len(points) and not (forgiven := self.forgives(points)).all():
            row = int(forgiven.int().argmin())
            where = self.domain.describe(points[row])
            raise IntegrandError(f"{causes[row]} at {where}; {OTHER_POLICIES}", points[row])
        for key, cause in zip(map(tuple, points.tolist()), causes, strict=True):
            if key not in self._seen:
                self._seen.add(key)
                self.failures.add(key, cause)
                self._gaps[key] = None
                self.revision += 1
        # Zeros must wait for a first value, which shows how many outputs there are.
        if self.on_failure == "zero" and self._gaps and len(self):
            X = self._tensor(self._gaps)
            self._exact_rows.update((key, len(self) + k) for k, key in enumerate(self._gaps))
            zeros = X.new_full((len(X), self.Y.shape[1]), -math.inf if self.logarithmic else 0.0)
            self._append(X, zeros, self._default_noise.expand(len(X)))

    def _append(self, X: Tensor, Y: Tensor, noise: Tensor) -> None:
        self.Y = torch.cat([self.Y, Y] if len(self) else [Y])
        self.X, self._noise = torch.cat([self.X, X]), torch.cat([self._noise, noise])
        for key in map(tuple, X.tolist()):
            self._seen.add(key)
            self._gaps.pop(key, None)
        self.revision += 1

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
        return matrix.to(torch.complex128 if matrix.is_complex() else torch.float64)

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
            if key in self.failures.causes:
                raise ValueError(
                    f'the point {list(key)} has failed, and on_failure="zero" gave it its value'
                )
            both = torch.stack([values[row], known])  # one of them may be complex
            if not torch.allclose(both[0], both[1], rtol=REPEAT_ULPS * eps, atol=0):
                raise ValueError(
                    f"the point {list(key)} has two values, {known.squeeze().tolist()} and "
                    f"{values[row].squeeze().tolist()}; if the integrand is noisy, pass its "
                    'standard deviation as noise=, or noise="fit"'
                )
        self._exact_rows.update({key: len(self) + place for key, place in first.items()})
        return rows

    @untracked()
    def _units(self) -> Tensor:
        """`X` in the unit cube."""
        if len(self._unit) < len(self):  # a distribution's CDF is too slow to apply twice
            new = self.domain.to_unit(self.X[len(self._unit) :]).detach()
            self._unit = torch.cat([self._unit, new])
        return self._unit

    def observations(self) -> list[Observations]:
        """For each real output, what its tree is fitted to. The values keep their graph."""
        data = self._all_outputs()
        return [replace(data, Y=Y) for Y in data.Y.T]

    def _all_outputs(self) -> Observations:
        """`observations` in one piece, with ``n x m`` values."""
        X, precision = self._units(), torch.finfo(self.value_dtype).eps
        log_weight = self.domain.chart.log_weight(X).detach() + self.domain.tilt(self.X)
        noise, ends = self._noise if self._noise.any() else None, tuple(self._batch_ends)
        if self.logarithmic:
            columns = _without_marks(self.Y.T) + log_weight
        else:
            weight = log_weight.exp()
            columns = real_columns(self.Y).T * (weight * self.domain.signs(X))
            noise = None if noise is None else noise * weight.detach()
        return Observations(
            X, columns.T, self.logarithmic, noise, self.fit_noise, precision, 0.0, ends
        )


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
