"""Which values of the discrete parameters get a model, and with which share of the budget."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from torch_hbq.coordinates.box import Box
from torch_hbq.coordinates.cells import Cells
from torch_hbq.coordinates.charts.base import Product
from torch_hbq.coordinates.posterior.strata import Strata, conditional
from torch_hbq.coordinates.posterior.tally import Tally, cells_needed
from torch_hbq.models.density.family import IGNORED, LogDensity
from torch_hbq.models.density.fitter import Fitter
from torch_hbq.models.density.leaf import DensityLeaf
from torch_hbq.models.density.summed.cell_leaf import CellLeaf
from torch_hbq.models.density.summed.table_leaf import TableLeaf
from torch_hbq.models.families import Region, TreeFamily
from torch_hbq.models.leaf_model import Cut, LeafModel, Setting
from torch_hbq.support.sampling import Sampler

__all__ = ["SummedDensity"]

# With c continuous parameters, a cell takes at least the first of these times c + 1 evaluations,
# and usually the second.
LEAST_PER_CELL, USUAL_PER_CELL = 6, 15
# A cell's first points take at most this share of its budget.
DESIGN_SHARE = 0.2
MOST_CELLS = 100_000


@dataclass(frozen=True)
class SummedDensity(TreeFamily[LeafModel]):
    """Sums an evidence over the values of its discrete parameters.

    Each value gets a leaf, in which the continuous parameters are modelled as by `LogDensity`.
    Without any, the sum is exact. Nothing is assumed about how one value relates to the next.

    Attributes:
        yields_to: As in `ModelFamily`.
    """

    yields_to: Sequence[str] = IGNORED
    takes_discrete = True

    def applies(self, setting: Setting) -> bool:
        return setting.logarithmic and any(steps is not None for steps in setting.chart.steps)

    def rivalled(self, setting: Setting) -> bool:
        return False

    def design(self, setting: Setting, sampler: Sampler) -> Tensor:
        tally = self.coordinates(setting)
        cells, needed = tally.cells, cells_needed(tally.cells, setting.budget)
        size = len(cells.others) + 1
        least, usual = (1, 1) if cells.fill_cube else (LEAST_PER_CELL * size, USUAL_PER_CELL * size)
        if needed * least > setting.budget:
            needed = cells_needed(cells, MOST_CELLS)
            count = f"{needed:,}" if needed <= MOST_CELLS else f"more than {MOST_CELLS:,}"
            raise ValueError(
                f"an evidence is summed over each probable value of its discrete parameters, and "
                f"this prior has {count}, which a budget of {setting.budget} cannot cover; allow "
                f"{usual} for each value, or sum over them in the likelihood"
            )
        if isinstance(tally, Strata):
            return cells.points(cells.ranked(1), tally.design)
        return cells.likeliest(needed)

    def coordinates(self, setting: Setting) -> Tally:
        cells, none = Cells(setting.chart.steps), setting.start.new_empty(0)
        if cells.fill_cube:
            return Tally(cells, none, none, -math.inf)
        share = max(setting.budget // cells_needed(cells, setting.budget), 1)
        own, dim = _continuous(cells, replace(setting, budget=share)), len(cells.others)
        drawn = LogDensity().design(own, Sampler(dim, 0, none.device))
        design = torch.cat([own.start, drawn[: max(dim + 2, int(DESIGN_SHARE * share))]])
        blank = replace(LogDensity().coordinates(own), design_size=len(design.unique(dim=0)))
        indices = cells.ranked(setting.budget)
        priors = cells.log_masses(indices).exp().tolist()
        queue = dict(zip(map(tuple, indices.tolist()), priors, strict=True))
        return Strata(cells, none, none, -math.inf, queue, blank, design, {})

    def fit_regions(self, regions: Sequence[Region[LeafModel]]) -> list[LeafModel]:
        return [self._fit(region) for region in regions]

    def _fit(self, region: Region[LeafModel]) -> LeafModel:
        cells = cast(Tally, region.coordinates).cells
        if cells.fill_cube:
            return TableLeaf(region.box, region.data, cells)
        index, rows, part = _first_cell(region)
        inner = part.previous
        if inner is None or inner.box is not part.box or len(inner) < len(rows) or part.spent >= 1:
            inner = Fitter(part).fit()
        crowded = LogDensity().needed_cut(replace(part, previous=inner)) is not None
        return CellLeaf(region.box, region.data, cells, index, rows, inner, crowded)

    def needed_cut(self, region: Region[LeafModel]) -> Cut | None:
        cells = cast(Tally, region.coordinates).cells
        if cells.fill_cube:
            return None
        for axis, edges, places in zip(
            cells.axes, cells.edges, cells.locate(region.data.X).T, strict=True
        ):
            if len(values := places.unique()) > 1:
                return Cut(axis, float(edges[values[len(values) // 2]]))
        index, _, part = _first_cell(region)
        # A cut between modes must not run through cells that have yet to get their data.
        if (region.box.width[cells.axes] > cells.boxes(index).width).any():
            return None
        cut = LogDensity().needed_cut(part)
        return cut and Cut(cells.others[cut.axis], cut.position)


def _continuous(cells: Cells, setting: Setting) -> Setting:
    """The setting of the continuous parameters alone."""
    chart = cast(Product, setting.chart).continuous()
    return replace(setting, chart=chart, start=setting.start[:, cells.others])


def _first_cell(region: Region[Any]) -> tuple[Tensor, Tensor, Region[DensityLeaf]]:
    """The index of a region's first cell with data, its rows, and its continuous problem.

    A region with data in several cells is cut before its model counts.
    """
    strata, previous = cast(Strata, region.coordinates), region.previous
    cells, indices = strata.cells, strata.cells.locate(region.data.X)
    index, rows = indices[0], (indices == indices[0]).all(1).nonzero()[:, 0]
    box = Box(region.box.lower[cells.others], region.box.upper[cells.others])
    inner = previous.inner if previous is not None and previous.index.equal(index) else None
    if inner is not None and inner.box.lower.equal(box.lower) and inner.box.upper.equal(box.upper):
        box = inner.box
    survey = strata.strata[tuple(index.tolist())].for_models
    data, setting = conditional(cells, region.data, rows), _continuous(cells, region.setting)
    return index, rows, Region(box, data, survey, inner, region.spent, setting)
