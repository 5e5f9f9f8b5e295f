"""Finding the modes of a posterior: one climb from the best point, then a search for others.

The search evaluates the images of each mode under the prior's symmetries, and draws from the
prior. It climbs from the highest point that lies far above what the known modes would give it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_hbq.coordinates.base import Coordinates
from torch_hbq.coordinates.observations import Observations
from torch_hbq.coordinates.posterior.climb import Climb, Terrain
from torch_hbq.coordinates.posterior.local_model import Array
from torch_hbq.coordinates.posterior.mode import Mode
from torch_hbq.coordinates.posterior.normal_scores import NormalScores, bulk_depth
from torch_hbq.coordinates.posterior.symmetries import Symmetries
from torch_hbq.support.sampling import Sampler

__all__ = ["Survey", "usual_budget"]

# The search starts climbs until it has used this share of the evaluations, and may use as much
# again to finish one. Each mode after the second adds this share, up to the second figure.
SEARCH_SHARE, MOST_SEARCH_SHARE = 0.12, 0.5
# The models need the rest of the budget. So the search draws no more from the prior after the first
# of these shares, and after the second it goes on only with points as high as a known mode's.
LAST_DRAWS, LAST_CLIMBS = 0.5, 0.7
# A batch of draws adds at least this share of the points so far.
DRAW_GROWTH = 0.05
# A mode with less than this share of the largest one's mass, by Laplace's method, needs no model.
NEGLIGIBLE_MASS = 1e-5
# A point is unexplained if it lies at less than this share of the depth that the modes imply.
# Those below the second share come first.
UNEXPLAINED, CLEARLY_UNEXPLAINED = 0.8, 0.5
# In depths of the bulk: a peak within the first of the top may hide a rival mode, and the top
# stands out if it leads all such peaks by the second.
RIVAL, STANDS_OUT = 10.0, 4.0
# A point that lies this much above a summit shows that the summit was none.
CLEAR_RISE = 2.0
# What noise of an unknown size is taken to be, while climbing.
UNKNOWN_NOISE = 1.0
# Scores this close belong to one point that went through the user's units and their dtype.
SAME_POINT = 1e-4


def usual_budget(dim: int) -> int:
    """The evaluations that the evidence of a model with ``dim`` parameters usually needs."""
    return 50 * (dim + 2)


@dataclass(frozen=True, eq=False)
class Survey(Coordinates):
    """The modes that have been found, and the state of the search for more.

    But for `spare`, it depends only on the observations and on the batches in which they came, so a
    run that is rebuilt from its journal goes on where it was.

    Attributes:
        scores: The map between the unit cube and the normal scores.
        symmetries: Those of the prior.
        bounded: ``d`` marks on the axes whose prior has two bounds.
        budget: The run's.
        design_size: How many points come before the first climb.
        starts: ``k x d`` scores from which the user wants a climb, and that have had none.
        terrain: The evaluations so far.
        modes: The summits that climbs have reached.
        climb: The climb under way.
        candidates: The rows of the points from which a climb may start.
        searched: How many evaluations the search for further modes has taken.
        mirrored: The modes whose images have been evaluated.
        returned: Whether the latest climb, or batch of draws, led to known modes only.
        spare: Whether the models need no more points for now, so that the search is free.
    """

    scores: NormalScores
    symmetries: Symmetries
    bounded: NDArray[np.bool_]
    budget: int
    design_size: int
    starts: Array
    terrain: Terrain
    modes: tuple[Mode, ...] = ()
    climb: Climb | None = None
    candidates: tuple[int, ...] = ()
    searched: int = 0
    mirrored: tuple[Mode, ...] = ()
    returned: bool = False
    spare: bool = False

    @cached_property
    def major_modes(self) -> list[Mode]:
        """The modes that hold a share of the mass, the largest first."""
        masses = {mode: mode.log_mass(self.terrain.y) for mode in self.modes}
        least = max(masses.values(), default=0) + np.log(NEGLIGIBLE_MASS)
        return sorted((m for m in masses if masses[m] > least), key=lambda mode: -masses[mode])

    @property
    def ascending(self) -> bool:
        """Whether no mode is known yet, or a climb stands clearly above all that are."""
        return not self.modes or self._climb_depth < -self._clear_rise

    @property
    def concern(self) -> str | None:
        if self.blind:
            return (
                "nothing was resolved: the likelihood has one value at all points; unless it is "
                "constant, pass start= near its peak, narrow the priors or raise the budget"
            )
        if not self.modes or self._climb_depth < self._footprint:
            return "the run was still climbing to a mode; pass start= near it, or raise the budget"
        if self.rugged:
            return (
                "the search kept finding new modes, so some are likely to be missing; pass start= "
                "near those that you know, narrow the priors or raise the budget"
            )
        first_search = self._scouting and self.searched < self._allowance(0)
        if (first_search or self.climb) and len(self.terrain.y) < self.budget:
            return "the search for further modes is not finished; ask for more points"
        return None

    def refitted(self, data: Observations) -> Survey:
        z, y = (each.cpu().numpy() for each in self.scores.log_joint(data))
        noise = 0.0 if data.noise is None else float(data.noise.median())
        noise, survey = UNKNOWN_NOISE if data.fit_noise else noise, self
        for end in sorted({*data.batch_ends, len(data)}):
            if end > len(survey.terrain.y):
                survey = survey._after(Terrain(z[:end], y[:end], noise))
        return survey

    def spared(self) -> Survey:
        # A mode that the search reveals later could no longer be modelled.
        return replace(self, spare=True) if self._spent < LAST_CLIMBS else self

    def _draws(self, sampler: Sampler, count: int, fresh: Callable[[Tensor], Tensor]) -> Tensor:
        """The next ``count x d`` draws from the prior."""
        sobol = sampler.sobol(len(self.terrain.y) + self.design_size + 2 * count)
        return fresh(self.scores.to_unit(torch.special.ndtri(sobol)))[:count]

    def propose(
        self, sampler: Sampler, wanted: int | None, fresh: Callable[[Tensor], Tensor]
    ) -> Tensor | None:
        def new(z: Array) -> Tensor:
            return fresh(self.scores.to_unit(torch.as_tensor(z, device=sampler.device)))

        if self.climb is not None:
            count = wanted or self.climb.round_size
            draws = sampler.shifted(20 * sampler.dim + 2 * count).clamp(1e-9, 1 - 1e-9)
            directions = torch.special.ndtri(draws).cpu().numpy()
            points = new(self.climb.propose(directions, count))
            # With its step pending, a round that is asked for point by point needs one more.
            return points if len(points) else new(self.climb.propose(directions, count + 1))
        if not self._scouting:
            return None
        usual = max(sampler.dim + 2, round(DRAW_GROWTH * len(self.terrain.y)))
        draws = self._draws(sampler, wanted or usual, fresh)
        return torch.cat([new(self._images()), draws])

    @property
    def _footprint(self) -> float:
        return bulk_depth(self.terrain.z.shape[1]) + 3 * self.terrain.noise

    @property
    def _clear_rise(self) -> float:
        return CLEAR_RISE + 3 * self.terrain.noise

    @property
    def _top(self) -> float:
        return float(max(self.terrain.y[mode.row] for mode in self.modes))

    @property
    def _climb_depth(self) -> float:
        """How far the climb under way stands below the highest mode."""
        return np.inf if self.climb is None else self._top - self.terrain.y[self.climb.top]

    @property
    def _summits(self) -> list[int]:
        """The rows at which the modes and the climb stand."""
        return [mode.row for mode in self.modes] + ([self.climb.top] if self.climb else [])

    @property
    def _spent(self) -> float:
        return len(self.terrain.y) / self.budget

    @cached_property
    def blind(self) -> bool:
        """Whether the likelihood has had one value at all points, so that nothing is known."""
        z, y, _ = self.terrain
        log_likelihoods = y + (z * z).sum(1) / 2
        return not np.isfinite(y).any() or bool(
            log_likelihoods.max() - log_likelihoods.min() < 1e-9
        )

    @property
    def rugged(self) -> bool:
        """Whether new modes keep turning up, and the largest does not stand out from the rest."""
        masses = sorted((mode.log_mass(self.terrain.y) for mode in self.modes), reverse=True)
        if len(self._unclimbed_peaks) > 1:
            return bool(self._top - self._unclimbed_peaks.max() < STANDS_OUT * self._footprint)
        if len(masses) < 3 or self.returned:
            return False
        return masses[0] - masses[1] < 2 * (masses[1] - masses[-1]) + self._footprint

    @cached_property
    def _unclimbed_peaks(self) -> Array:
        """On a line, the heights of the points that a dip on each side shows to be near a mode."""
        z, y, _ = self.terrain
        if z.shape[1] > 1 or not self.modes:
            return y[:0]
        order = z[:, 0].argsort()
        inner, around = order[1:-1], np.maximum(y[order[:-2]], y[order[2:]])
        least = np.maximum(around + self._clear_rise, self._top - RIVAL * self._footprint)
        return y[np.setdiff1d(inner[y[inner] > least], self._summits)]

    def _allowance(self, size: int) -> float:
        """How many evaluations the search may take, in a run that has ``size`` of them."""
        size = max(size, min(self.budget, usual_budget(self.terrain.z.shape[1])))
        known = len(self.modes) + len(self._unclimbed_peaks)
        return min(SEARCH_SHARE * max(known - 1, 1), MOST_SEARCH_SHARE) * size

    @property
    def _may_search(self) -> bool:
        """Whether the search has evaluations left. It gets more each time that a run doubles."""
        if self.spare or self.rugged:
            return self._spent < LAST_CLIMBS
        last = LAST_DRAWS if len(self.modes) < 3 else LAST_CLIMBS
        size = 2 ** int(np.log2(len(self.terrain.y)))
        return self.searched < self._allowance(size) and self._spent < last

    @cached_property
    def _unmirrored(self) -> list[Mode]:
        return [mode for mode in self.major_modes if mode not in self.mirrored]

    @property
    def _scouting(self) -> bool:
        """Whether the next points are to be images and draws from the prior."""
        if self.climb is not None or not self.modes:
            return self.climb is None
        return self._may_search or (bool(self._unmirrored) and self._spent < LAST_CLIMBS)

    def _images(self) -> Array:
        """The images of the next mode that has not been mirrored, where no mode is known."""
        each = (self.symmetries.images(mode.centre) for mode in self._unmirrored[:1])
        images = np.concatenate([self.starts[:0], *each])
        for mode in self.modes:
            images = images[mode.depth(images) > 2 * self._footprint]
        return images

    def _after(self, terrain: Terrain) -> Survey:
        """The survey after one more batch."""
        new, survey = range(len(self.terrain.y), len(terrain.y)), replace(self, terrain=terrain)
        if not np.isfinite(terrain.y[self._summits]).all():
            # A far higher value has shown that the ground so far was forbidden.
            return replace(self, modes=(), climb=None)._after(terrain)
        if self._scouting:
            # A small batch may not have had room for all images.
            near = np.abs(self._images()[:, None] - terrain.z).max(2)
            done = (near.min(1) < SAME_POINT).all()
            mirrored = (*self.mirrored, *self._unmirrored[:1]) if done else self.mirrored
            survey = replace(survey, candidates=(*self.candidates, *new), mirrored=mirrored)
        if not self.ascending and (self._scouting or self.climb):
            survey = replace(survey, searched=self.searched + len(new))
        if len(terrain.y) < self.design_size or survey.blind:
            return survey
        if self.climb is not None:
            survey = survey._with(self.climb.advanced(terrain))
        while survey.climb is None and (row := survey._next_start()) is not None:
            survey = survey._starting(row)
        all_explained = self._scouting and not self._unmirrored and survey.modes == self.modes
        return replace(survey, returned=True) if all_explained and not survey.climb else survey

    def _with(self, climb: Climb) -> Survey:
        """The survey after a climb has moved. It may have arrived, or be given up."""
        survey, over, y = replace(self, climb=climb), replace(self, climb=None), self.terrain.y
        for mode in self.modes:
            depth = y[mode.row] - y[climb.top]
            implied = mode.least_depth(climb.centre[None], self.bounded)[0]
            if depth > UNEXPLAINED * implied or (
                implied < self._footprint and depth > -self._clear_rise
            ):
                return replace(over, returned=True)
        if climb.arrived:
            return over._with_mode(Mode.of(climb))
        if not self.modes or survey._climb_depth < self._footprint:
            return survey
        most = self._allowance(len(y)) + SEARCH_SHARE * usual_budget(len(climb.centre))
        allowed = self.spare or self.searched < most
        return survey if allowed and self._spent < LAST_CLIMBS else over

    def _with_mode(self, mode: Mode) -> Survey:
        """The survey with a new mode. Of two that lie in one bulk, the higher stays."""
        y = self.terrain.y
        twins = [each for each in self.modes if mode.depth(each.centre[None])[0] < self._footprint]
        if any(y[twin.row] > y[mode.row] for twin in twins):
            return replace(self, returned=True)
        others = (each for each in self.modes if each not in twins)
        return replace(self, modes=(*others, mode), returned=bool(twins))

    def _starting(self, row: int) -> Survey:
        """The survey with a climb from a point, or with a mode if the data already show one."""
        survey = replace(
            self,
            candidates=tuple(each for each in self.candidates if each != row),
            starts=self.starts[np.abs(self.starts - self.terrain.z[row]).max(1) > SAME_POINT],
        )
        if (mode := Mode.surrounded(self.terrain, row, self.design_size)) is not None:
            return survey._with_mode(mode)
        climb = Climb.starting(self.terrain, row)
        highest = not self.modes or self.terrain.y[row] > self._top + self._footprint
        return replace(survey, climb=climb) if highest else survey._with(climb)

    def _next_start(self) -> int | None:
        """The row from which to climb next, if any."""
        z, y, _ = self.terrain
        for start in self.starts:
            gaps = np.abs(z - start).max(1)
            if gaps.min() <= SAME_POINT and np.isfinite(y[gaps.argmin()]):
                return int(gaps.argmin())
        if not self.modes or y.max() > self._top + self._footprint:
            return int(y.argmax())
        rows = np.array([row for row in self.candidates if np.isfinite(y[row])], dtype=int)
        implied = np.array([mode.least_depth(z[rows], self.bounded) for mode in self.modes])
        depths = np.array([y[mode.row] - y[rows] for mode in self.modes])
        shares = np.where(implied > 2 * self._footprint, depths / implied.clip(1), 1).max(0)
        rows = rows[
            shares < (CLEARLY_UNEXPLAINED if (shares < CLEARLY_UNEXPLAINED).any() else UNEXPLAINED)
        ]
        if not len(rows):
            return None
        row = int(rows[y[rows].argmax()])
        # A mode's images may offer a better start, so lesser points wait for them.
        in_turn = self._may_search and not self._unmirrored
        return row if in_turn or y[row] > self._top - self._footprint else None
