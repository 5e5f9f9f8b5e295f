"""What `torch_hbq.sensitivity` returns."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hbq.coordinates.domain import Domain
from torch_hbq.support.digits import aligned, significant_digits
from torch_hbq.support.names import default_axes

__all__ = ["Sensitivity"]


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """An output's variance, and each input's share of it. It prints as a table.

    Attributes:
        first_order: ``d`` shares that each input causes alone, in the order of the inputs.
        total: ``d`` shares that each causes alone or together with others.
        variance: The variance of the output.
        first_order_std: The standard deviations of the errors in ``first_order``.
        total_std: Those in ``total``.
        variance_std: That in ``variance``.
        names: The inputs' names. Those without one are ``x1``, ``x2`` and so on.
        warning: Why the run itself is not to be trusted, if it is unresolved.
    """

    first_order: Tensor
    total: Tensor
    variance: Tensor
    first_order_std: Tensor
    total_std: Tensor
    variance_std: Tensor
    names: tuple[str, ...]
    warning: str | None = None

    @classmethod
    def of_axes(
        cls, estimates: Tensor, errors: Tensor, unit: float, domain: Domain, warning: str | None
    ) -> Sensitivity:
        """From what `sobol_indices` gives for the cube's axes. A fixed input gets 0."""
        columns = [column for column, axis in enumerate(domain.axes) if axis is not None]
        table = estimates.new_zeros(4, domain.num_columns)
        table[:, columns] = torch.cat([estimates[1:].clamp(0, 1), errors[1:]]).view(4, -1)
        first, total, first_std, total_std = table
        names = domain.names or tuple(default_axes(domain.num_columns))
        variance, variance_std = estimates[0] * unit * unit, errors[0] * unit * unit
        # Sampling may put a first-order index above its total one, whose sum is the steadier.
        first = first.minimum(total)
        return cls(first, total, variance, first_std, total_std, variance_std, names, warning)

    def table(self) -> str:
        """The indices and the variance, as text."""
        columns = torch.stack([self.first_order, self.first_order_std, self.total, self.total_std])
        rows = [
            [name, f"{first:.4f} +/- {first_std:.2g}", f"{total:.4f} +/- {total_std:.2g}"]
            for name, (first, first_std, total, total_std) in zip(
                self.names, columns.T.tolist(), strict=True
            )
        ]
        variance, std = float(self.variance), float(self.variance_std)
        lines = [
            *aligned([["input", "first order", "total"], *rows], "<<<").splitlines(),
            f"variance {variance:.{significant_digits(variance, std)}g} +/- {std:.2g}",
        ]
        lines += [f"unresolved: {self.warning}"] if self.warning else []
        return "\n".join(map(str.rstrip, lines))

    def __repr__(self) -> str:
        return self.table()
