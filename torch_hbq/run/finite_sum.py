"""An expectation under inputs that are all discrete, once nearly all their values are known."""

from __future__ import annotations

import math

from torch import Tensor

from torch_hbq.coordinates.cells import Cells
from torch_hbq.coordinates.observations import Observations
from torch_hbq.support.status import Step

__all__ = ["cell_masses", "finite_sum"]

# The plain sum takes over from the models once the cells without data have this probability.
MOST_UNSEEN = 1e-5
# The function is taken to be up to this many times larger there than any value that was seen.
MOST_GROWTH = 3.0
# The round-off of the cells' probabilities, and about the probability of values without a cell.
MASS_ERROR, BEYOND_REACH = 1e-13, 1e-15
# The sum is not trusted if what it leaves out may exceed this share of its terms.
UNRESOLVED_SHARE = 0.01


def cell_masses(cells: Cells, X: Tensor) -> tuple[Tensor, float, bool]:
    """The probabilities of ``n x d`` points, that of all others, and whether each cell has one."""
    indices, places, counts = cells.locate(X).unique(dim=0, return_inverse=True, return_counts=True)
    masses = (cells.log_masses(indices).exp() / counts)[places]
    complete = len(indices) == cells.count
    return (
        masses,
        BEYOND_REACH if complete else max(1 - float(masses.sum()), BEYOND_REACH),
        complete,
    )


def finite_sum(cells: Cells, data: Observations, num_leaves: int) -> Step | None:
    """The sum of exact values times their probabilities, in the data's unit, if that will do."""
    if not cells.fill_cube or data.logarithmic or data.noise is not None:
        return None
    masses, unseen, complete = cell_masses(cells, data.X)
    values = data.values.sign * data.values.linear.detach() / cells.log_weight(data.X).exp()
    size = float(masses @ values.abs())
    left_out = MOST_GROWTH * unseen * float(values.abs().max())
    round_off = (MASS_ERROR + data.precision) * size
    if unseen > MOST_UNSEEN or left_out > UNRESOLVED_SHARE * size:
        return None
    # Equal values say nothing of the cells that are left, which may hold a rare event.
    resolved = complete or float(values.max() - values.min()) > round_off
    mean = float(masses @ values / masses.sum())
    return Step(len(data), mean, math.hypot(left_out, round_off), round_off, num_leaves, resolved)
