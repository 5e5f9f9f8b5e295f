"""A survey of the continuous parameters for each value of the discrete ones."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from torch_hbq.coordinates.cells import Cells
from torch_hbq.coordinates.observations import Observations
from torch_hbq.coordinates.posterior.mode import Mode
from torch_hbq.coordinates.posterior.survey import Survey
from torch_hbq.coordinates.posterior.tally import Tally
from torch_hbq.support.sampling import Sampler

__all__ = ["Index", "Strata", "Stratum", "conditional"]

Index = tuple[int, ...]

# A likelihood that has had one value at this share of a cell's budget is taken to be constant
# there, as it is if that value of a switch leaves the other parameters unused, or is ruled out.
CONSTANT_AFTER = 0.4
# No more cells are begun once those that are left are expected to hold this share of the evidence.
NEGLIGIBLE = 1e-5


def conditional(cells: Cells, data: Observations, rows: Tensor) -> Observations:
    """Some rows of one cell, as observations of an evidence of the continuous parameters alone."""
    own = data.select(rows)
    ends = torch.searchsorted(rows, rows.new_tensor(data.batch_ends)).unique().tolist()
    Y = own.Y.detach() - cells.log_weight(own.X)
    return replace(own, X=own.X[:, cells.others], Y=Y, batch_ends=tuple(ends))


@dataclass(frozen=True, eq=False)
class Stratum:
    """One cell's survey, whose log densities are in units of ``exp(log_scale)``."""

    survey: Survey
    log_scale: float = 0.0

    def __len__(self) -> int:
        return len(self.survey.terrain.y)

    @cached_property
    def constant(self) -> bool:
        """Whether the likelihood is taken not to depend on the continuous parameters."""
        enough = max(self.survey.design_size, CONSTANT_AFTER * self.survey.budget)
        return len(self) >= enough and self.survey.blind

    @cached_property
    def settled(self) -> bool:
        """Whether its modes are known."""
        return self.constant or (len(self) > 0 and self.survey.concern is None)

    @cached_property
    def for_models(self) -> Survey:
        """The survey. Under a constant likelihood, it has the prior's mode."""
        z, y, _ = self.survey.terrain
        if not (self.constant and np.isfinite(y).all()):
            return self.survey
        return replace(self.survey, modes=(Mode(int(y.argmax()), 0 * z[0], np.eye(z.shape[1])),))

    @cached_property
    def log_evidence(self) -> float:
        """Laplace's approximation or, until the modes are known, the highest log-likelihood."""
        (z, y, _), modes = self.survey.terrain, self.survey.modes
        unit = self.log_scale + z.shape[1] * math.log(2 * math.pi) / 2
        if modes and self.settled:
            return unit + float(logsumexp([mode.log_mass(y) for mode in modes]))
        return unit + float((y + (z * z).sum(1) / 2).max())


@dataclass(frozen=True, eq=False)
class Strata(Tally):
    """A tally in which a cell is dealt with once a survey has found its modes.

    Attributes:
        queue: The indices and the prior probabilities of the cells, the most probable first.
        blank: The survey of a cell without data.
        design: The first ``n x c`` points of each cell, on the continuous axes.
        strata: Those of the cells that have data.
    """

    queue: Mapping[Index, float]
    blank: Survey
    design: Tensor
    strata: Mapping[Index, Stratum]

    @property
    def concern(self) -> str | None:
        if (general := super().concern) is None:
            return None
        stuck = (s.survey.concern for s in self.strata.values() if s.survey.rugged)
        return next(stuck, general)

    def refitted(self, data: Observations) -> Strata:
        indices, places = self.cells.locate(data.X).unique(dim=0, return_inverse=True)
        strata = {}
        for place, index in enumerate(map(tuple, indices.tolist())):
            rows, stratum = (places == place).nonzero()[:, 0], self._stratum(index)
            if len(rows) > len(stratum):
                own = conditional(self.cells, data, rows)
                stratum = Stratum(stratum.survey.refitted(own), own.values.log_scale)
            strata[index] = stratum
        settled = [stratum.settled for stratum in strata.values()]
        logs = data.X.new_tensor([stratum.log_evidence for stratum in strata.values()])
        return replace(
            self,
            log_priors=self.cells.log_masses(indices[settled]),
            log_evidences=logs[settled],
            highest=float(logs.max()),
            strata=strata,
        )

    def propose(
        self, sampler: Sampler, wanted: int | None, fresh: Callable[[Tensor], Tensor]
    ) -> Tensor | None:
        # Few cells are begun at once, so that later ones can start from their neighbours' modes.
        at_once, own = max(2, len(self.log_priors) // 4), sampler.of_dim(len(self.cells.others))
        batches: list[Tensor] = []
        unseen = self.unseen
        for index, prior in self.queue.items():
            stratum = self._stratum(index)
            if len(batches) >= at_once and sum(map(len, batches)) >= (wanted or 0):
                break
            if not stratum.settled:
                if unseen * max(self.lift, 1) < NEGLIGIBLE:
                    continue
                unseen -= prior
            if not stratum.constant and len(points := self._next(index, own, fresh)):
                batches.append(points)
        return torch.cat(batches) if batches else None

    def _stratum(self, index: Index) -> Stratum:
        return self.strata.get(index) or Stratum(self.blank)

    def _next(self, index: Index, sampler: Sampler, fresh: Callable[[Tensor], Tensor]) -> Tensor:
        """The points that one cell's survey needs next."""
        stratum, cell = self._stratum(index), torch.tensor(index, device=sampler.device)
        if len(stratum) < self.blank.design_size:
            return fresh(self.cells.points(cell, torch.cat([self._summits(index), self.design])))

        def fresh_in_cell(points: Tensor) -> Tensor:
            return fresh(self.cells.points(cell, points))[:, self.cells.others]

        points = stratum.survey.propose(sampler, None, fresh_in_cell)
        return self.cells.points(cell, self.design[:0] if points is None else points)

    def _summits(self, index: Index) -> Tensor:
        """The ``m x c`` modes of the nearest cell that has any."""
        known = [other for other, stratum in self.strata.items() if stratum.survey.modes]
        if not known:
            return self.design[:0]
        survey = self.strata[min(known, key=lambda other: math.dist(other, index))].survey
        centres = np.array([mode.centre for mode in survey.major_modes])
        return survey.scores.to_unit(self.design.new_tensor(centres))
