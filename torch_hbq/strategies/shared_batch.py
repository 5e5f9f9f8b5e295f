"""A batch that is shared among all leaves."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hbq.strategies.context import Context
from torch_hbq.strategies.refinement import Refinement
from torch_hbq.strategies.scouts import emptiest
from torch_hbq.strategies.selection import LeafSelection
from torch_hbq.support.validation import check_count, check_number
from torch_hbq.tree import Node, Tree

__all__ = ["SharedBatch"]

# A point must gain this share of what the best one of its batch does.
LEAST_WORTH = 1e-3
# A leaf proposes up to this multiple of its share of the variance, times the size of the batch.
MOST_SHARES = 2.0


class _Offer(NamedTuple):
    gain: float
    node: Node
    probe: Tensor | None  # None stands for the next point of the leaf's own proposal


@dataclass(frozen=True)
class SharedBatch(LeafSelection):
    """Gives each point of a batch to the leaf or the probe that lowers the variance most with it.

    Attributes:
        growth: The batch's size, as a share of the points so far.
        least: Its least size.
        exploration: The share of all points that goes to the emptiest places, whatever the models
            say, so that a leaf that looks flat is not starved.
    """

    growth: float = 0.15
    least: int = 4
    exploration: float = 0.05

    def __post_init__(self) -> None:
        check_number("growth", self.growth, least=0)
        check_count("least", self.least)
        check_number("exploration", self.exploration, least=0, below=1)

    def select(self, tree: Tree, refinement: Refinement, context: Context) -> dict[Node, Tensor]:
        X = torch.cat([node.box.from_unit(node.leaf.process.X) for node in tree.leaves()])
        size = context.batch_size(max(self.least, round(self.growth * len(X))), context.remaining)
        batches: dict[Node, list[Tensor]] = defaultdict(list)
        scouts = int(self.exploration * (len(X) + size)) - int(self.exploration * len(X))
        if scouts:
            points = emptiest(X, scouts, context)
            for node, index in tree.root.route(points):
                batches[node].append(points[index])
        if size > scouts:
            offers, proposals = self._auction(tree, size - scouts, refinement, context)
            for offer in offers:
                batches[offer.node] += [] if offer.probe is None else [offer.probe.unsqueeze(0)]
            for node, count in Counter(o.node for o in offers if o.probe is None).items():
                batches[node].append(proposals[node][:count])
        return {node: torch.cat(parts) for node, parts in batches.items()}

    def _auction(
        self, tree: Tree, size: int, refinement: Refinement, context: Context
    ) -> tuple[list[_Offer], dict[Node, Tensor]]:
        """The ``size`` best offers, and the proposals of the leaves that could compete."""
        own = {node: max(tree.figures(node)[1] - node.doubt, 0.0) for node in tree.leaves()}
        nodes, total = sorted(own, key=lambda node: -own[node]), sum(own.values()) or math.inf
        probes = [_Offer(p.gain, node, p.point) for node in nodes for p in node.probes]
        # A probe that is pending, or has failed, must not take the place of the next best.
        unseen = (
            offer
            for offer in _best(probes, len(probes))
            if offer.probe is not None and len(context.fresh(offer.probe.unsqueeze(0)))
        )
        offers = list(islice(unseen, size))
        proposals = {}
        for node in nodes:
            leaf, weight = node.leaf, tree.factor(node.leaf) ** 2 * node.inflation
            # A model is not trusted with more than doubling its data, unless the caller insists,
            # and a leaf will not win many times its share of the variance.
            count = size if context.wanted else min(size, max(self.least, len(leaf)))
            count = min(count, self.least + int(MOST_SHARES * size * own[node] / total))
            # Nor can its points gain more, together, than the variance that it has.
            bar, variance = offers[-1].gain if len(offers) == size else 0.0, leaf.figures.variance
            if len(offers) >= self.least and not context.wanted:
                bar = max(bar, LEAST_WORTH * offers[0].gain)
            if bar * count > weight * variance:
                count = int(weight * variance / bar)
            if count:
                proposals[node] = refinement.propose(leaf, count, context)
                gains = (weight * leaf.variance_reductions(proposals[node])).tolist()
                offers = _best(offers + [_Offer(gain, node, None) for gain in gains], size)
        # What is left of a batch is better spent once the few decisive points have been seen.
        worthwhile = sum(offer.gain >= LEAST_WORTH * offers[0].gain for offer in offers)
        return offers if context.wanted else offers[: max(worthwhile, self.least)], proposals


def _best(offers: list[_Offer], count: int) -> list[_Offer]:
    return sorted(offers, key=lambda offer: -offer.gain)[:count]
