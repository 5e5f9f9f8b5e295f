"""All members in one leaf, each under the likeliest of a few shared GPs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import zip_longest

import torch
from torch import Tensor

from torch_hbq.coordinates.observations import Observations
from torch_hbq.models.leaf_model import LeafModel, Setting
from torch_hbq.models.shared.groups import Group, Integrals, LinearGroup, solved
from torch_hbq.models.shared.logarithms import LogGroup
from torch_hbq.models.shared.mixtures import mixture
from torch_hbq.models.shared.rules import rule_of

__all__ = ["SharedLeaf", "varying"]

TINY = torch.finfo(torch.float64).tiny
# Another GP takes a member from the guide's only for this much log likelihood, as it too was
# fitted to these values.
LEAST_GAIN = 3.0
# A column that varies by less than this share of its size would bring little but its round-off to a
# mixture, so it is magnified no further.
FAINT = 1e-3
# Values that differ by less than this many round-offs, and that of a density, count as equal.
EQUAL_ULPS, DENSITY_ROUND_OFF = 2, 1e-13


def varying(values: Tensor, precision: float) -> Tensor:
    """``m`` marks on those of ``n x m`` columns that are not constant."""
    least, most = values.aminmax(dim=0)
    return most - least > (EQUAL_ULPS * precision + DENSITY_ROUND_OFF) * most.abs()


class SharedLeaf:
    """The members' models in one box.

    The guide's GP suits the hardest members. So that one of those does not cost the others their
    accuracy, a second GP is fitted to the smoother half, and the same two to the logarithms. The
    number of factorisations does not depend on the number of members.

    Args:
        guide: The leaf's model of the mixture that grows the tree.
        data: The leaf's observations, with an ``n x m`` matrix of values of order one at most.
        factors: ``m`` random factors for mixing them. Zero keeps a column out of all mixtures.
        setting: The run.
        least: The ``m`` least magnitudes whose logarithms may be modelled. None allows none.
        earlier: The `fits` of an earlier model of the box, to keep their hyperparameters, or none.

    Attributes:
        rule: That of the guide.
        fits: The leaves behind the other rules.
        values: The ``n x m`` values, without the rule's density.
        groups: The members, by the GP that serves them.
        integrals: Their integrals.
        guided: The ``m`` variances that the guide's GP would leave.
        suspected: The ``m`` errors that a likelier model suggests, which was too vague to use.
    """

    def __init__(
        self,
        guide: LeafModel,
        data: Observations,
        factors: Tensor,
        setting: Setting,
        least: Tensor | None,
        earlier: Sequence[LeafModel],
    ) -> None:
        self.rule = rule = rule_of(guide)
        self.density = rule.density(data.X)
        self.values = values = data.Y / self.density[:, None]
        signs, everyone = values[0].sign(), torch.arange(len(factors), device=values.device)
        varies = varying(values, data.precision)
        signed = (data.Y * signs > (math.inf if least is None else least)).all(0) & varies
        logs = (values * signs).where(signed, 1.0).log()
        logarithms = data.noise is None and self._continuous and bool(signed.any())

        mixed = factors != 0
        smoother = self._shares(values, varies & mixed)[1]
        samples = [mixture(data, values, factors * smoother, self.density)]
        for shares in self._shares(logs, signed & mixed, least=1.0) if logarithms else ():
            samples.append(mixture(data, logs, factors * shares, self.density, least=1.0))
        pairs = list(zip_longest(samples, earlier[: len(samples)]))
        smooth, *log_rules = rule.refitted(pairs, setting)
        self.fits = [each.leaf for each in (smooth, *log_rules)]

        round_off = data.precision * values.abs().amax(0)
        linear = [solved(each, values, round_off) for each in (rule, smooth)]
        scores = [linear[0].log_likelihood + LEAST_GAIN, linear[1].log_likelihood]
        fallback = (scores[1] > scores[0]).long()
        curved = [
            solved(each, logs, data.precision * (1 - logs.amin(0)).abs()) for each in log_rules
        ]
        scores += [(each.log_likelihood - logs.sum(0)).where(signed, -math.inf) for each in curved]
        choice = torch.stack(scores).argmax(0)

        guided, other = (
            LinearGroup(r, everyone, s).integrals
            for r, s in zip((rule, smooth), linear, strict=True)
        )
        unwarped = torch.stack(other).where(fallback == 1, torch.stack(guided))
        self.groups: list[Group] = []
        self.guided, self.suspected = guided.variance, torch.zeros_like(signs)
        for place, (own, solution) in enumerate(zip(log_rules, curved, strict=True), 2):
            if len(members := everyone[choice == place]):
                plain = Integrals(*unwarped[:, members])
                group = LogGroup(own, members, solution.select(members), values[:, members], plain)
                self.groups.append(group)
                self.suspected[group.dropped] = group.suspected
                choice[group.dropped] = fallback[group.dropped]
        for place, (own, solution) in enumerate(zip((rule, smooth), linear, strict=True)):
            members = everyone[choice == place]
            self.groups.append(LinearGroup(own, members, solution.select(members)))
        self._order = torch.cat([group.members for group in self.groups]).argsort()
        self.integrals = Integrals(*self._gathered(lambda group: group.integrals))

    @property
    def _continuous(self) -> bool:
        laws = self.rule.laws
        return laws is None or not any(map(laws.is_discrete, range(laws.dim)))

    def _shares(
        self, columns: Tensor, eligible: Tensor, least: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """``m`` weights that make columns equal in size: for all, and for the smoother half."""
        centred = columns - columns.mean(0)
        sizes = centred.abs().amax(0).clamp_min(TINY**0.5)
        roughness = self.rule.whiten(centred / sizes).square().sum(0).where(eligible, math.inf)
        middle = roughness.sort().values.gather(0, ((eligible.sum() - 1) // 2).clamp_min(0)[None])
        shares = eligible / sizes.maximum(FAINT * (columns.abs().amax(0) + least))
        return shares, shares * (roughness <= middle)

    def _gathered(self, ask: Callable[[Group], Sequence[Tensor]]) -> list[Tensor]:
        """What the groups answer, with the last axis in the order of the members."""
        answers = zip(*map(ask, self.groups), strict=True)
        return [torch.cat(parts, -1)[..., self._order] for parts in answers]

    def predict(self, X: Tensor) -> list[Tensor]:
        """``q x m`` means and variances at ``q x d`` points, without the rule's density."""
        return self._gathered(lambda group: group.predict(X))

    def slopes(self) -> list[Tensor]:
        """The ``n x m`` derivatives of the means and of the variances in the tree's values."""
        found = self._gathered(lambda group: group.slopes(self.values[:, group.members]))
        return [each / self.density[:, None] for each in found]

    def errors(self) -> Tensor:
        """``n x m`` shares of the errors, whose products over the points are their covariances."""
        (errors,) = self._gathered(lambda group: [group.errors()])
        errors = errors / errors.abs().amax(0).clamp_min(TINY)
        return errors / errors.norm(dim=0).clamp_min(TINY) * self.integrals.variance.sqrt()
