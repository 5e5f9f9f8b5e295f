"""Results from evaluations that exist already, within limits or under a config's inputs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from torch_hbq.cli.errors import ConfigError, ExitCode, fail
from torch_hbq.cli.method_table import build_method
from torch_hbq.cli.schema import RunConfig
from torch_hbq.cli.tables import Row, Table, TableError
from torch_hbq.cli.tables.rounding import into_limits
from torch_hbq.cli.target import start_run
from torch_hbq.coordinates.box import Box
from torch_hbq.run.evaluation_log import Noise
from torch_hbq.run.integrator import Integrator
from torch_hbq.run.method import Method
from torch_hbq.run.result import Result

__all__ = ["Runs", "starter"]

# Makes an empty run. Its keywords may ask for a probability.
Starter = Callable[..., Integrator]


def starter(config: RunConfig, method: Method, **changes: Any) -> Starter:
    """What starts a run of a config's inputs that asks for no point, like `torch_hbq.from_data`."""
    return partial(start_run, config, replace(method, eager_splits=True), budget=1, **changes)


@dataclass(frozen=True)
class Runs:
    """A simulator's ``n x d`` points and ``n x m`` values, with any noise of their own.

    ``failures`` has each point that gave no value, with the cause.
    """

    start: Starter
    X: Any
    Y: Any
    noise: torch.Tensor | None = None
    failures: Sequence[tuple[Sequence[float], str]] = ()

    @classmethod
    def in_box(
        cls,
        table: Table,
        lower: Sequence[float],
        upper: Sequence[float],
        method: str,
        noise: Noise,
        on_failure: Any,
    ) -> Runs:
        """A table's rows, within limits."""
        eager = replace(_preset(method), eager_splits=True)

        def start() -> Integrator:
            try:
                run = Integrator(
                    lower, upper, budget=1, method=eager, noise=noise, on_failure=on_failure
                )
            except ValueError as error:
                fail(str(error), ExitCode.BAD_INPUT)
            run.ledger.domain.names = tuple(table.axes)
            return run

        return cls._of_rows(start, [into_limits(row, lower, upper) for row in table.rows], noise)

    @classmethod
    def under_config(
        cls,
        config: RunConfig,
        read: Callable[..., Table],
        values: Sequence[str],
        method: str | None,
        noise: Noise,
    ) -> Runs:
        """The columns that a config names. The last three arguments override its keys."""
        integrand = config.integrand
        if integrand is None or integrand.prior:
            raise ConfigError("--inputs needs an [integrand] with a distribution or with limits")
        chosen = build_method(config.method) if method is None else _preset(method)
        start = starter(config, chosen, noise=config.noise if noise is None else noise)
        box = start().ledger.domain.box
        rows = _complete_rows(read, integrand.axes, values or integrand.outputs or (), box)
        if not rows:
            raise TableError("no row has a value")
        # As in ``tell``, a table's own noise column takes the place of the config's number.
        if noise is None and all(row.noise is None for row in rows):
            noise = config.noise
        lower, upper = box.lower.tolist(), box.upper.tolist()
        return cls._of_rows(start, [into_limits(row, lower, upper) for row in rows], noise)

    @classmethod
    def _of_rows(cls, start: Starter, rows: list[Row], noise: Noise) -> Runs:
        failures = [(row.x, row.failure) for row in rows if row.failure]
        if not (rows := [row for row in rows if not row.failure]):
            raise TableError("no row has a value")
        own_noise = [row.noise for row in rows if row.noise is not None]
        if own_noise and noise is not None:
            raise TableError("the table has a noise column, so --noise cannot be given too")
        if not noise:
            _check_repeats(rows)
        deviations = torch.tensor(own_noise, dtype=torch.float64) if own_noise else None
        return cls(start, [row.x for row in rows], [row.y for row in rows], deviations, failures)

    def result(self, **event: float) -> Result:
        """The integral or the mean, or else the probability ``below`` or ``above`` a threshold."""
        try:
            run = self.start(**event)
            run.tell(self.X, self.Y, self.noise)
            for point, cause in self.failures:
                run.fail([point], cause)
            return run.result()
        except ValueError as error:
            fail(str(error), ExitCode.BAD_INPUT)


def _preset(name: str) -> Method:
    try:
        return Method.preset(name)
    except ValueError as error:
        fail(str(error), ExitCode.BAD_INPUT)


def _complete_rows(
    read: Callable[..., Table], axes: Sequence[str], values: Sequence[str], box: Box
) -> list[Row]:
    """The rows with a coordinate for every input. A table may leave out the fixed ones."""
    free = (box.width != 0).nonzero()[:, 0].tolist()
    try:
        return read(axes, values).rows
    except TableError:
        if len(free) == len(axes):
            raise

    def filled(own: Sequence[float], others: Sequence[float]) -> tuple[float, ...]:
        given = dict(zip(free, own, strict=True))
        return tuple(given.get(place, other) for place, other in enumerate(others))

    fixed, exact = box.lower.tolist(), [0.0] * len(axes)
    rows = read([axes[place] for place in free], values).rows
    return [replace(row, x=filled(row.x, fixed), units=filled(row.units, exact)) for row in rows]


def _check_repeats(rows: list[Row]) -> None:
    """Raise if two exact rows give one point different values."""
    first: dict[tuple[float, ...], Row] = {}
    for row in rows:
        if not row.noise and (other := first.setdefault(row.x, row)).y != row.y:
            raise TableError(
                f"the point is that of row {other.number}, but the value is not; if the values "
                "are noisy or the coordinates rounded, pass --noise",
                row.number,
            )
