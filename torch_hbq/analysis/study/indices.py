"""An output's variance and Sobol indices, by pick-and-freeze sums over a surrogate's paths.

The sums are those of Saltelli et al. (2010) for first-order indices, and of Jansen (1999) for total
ones.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_hbq.analysis.study.proposal import Proposal, points_of
from torch_hbq.analysis.study.surrogate import NEGLIGIBLE, REPLICATES, Surrogate
from torch_hbq.support.sampling import Sampler

__all__ = ["sobol_indices"]

# More points are not worth their time once no index has a sampling error above this.
FINE_ENOUGH = 3e-4
# The share of an unexplained variance by which an index may be off: it is that of a uniform error.
UNEXPLAINED_SHARE = 3**-0.5
# The cube ends at eight normal scores. As much variance may lie beyond it as lies beyond this one.
FAR_SCORE = 6.0


def sobol_indices(surrogate: Surrogate) -> tuple[Tensor, Tensor]:
    """``1 + 2 d`` estimates, and their errors: the variance, first-order indices and total ones."""
    laws = surrogate.laws
    sampler, proposal = Sampler(2 * laws.dim, 0, laws.scored.device), Proposal.plain(laws)
    ranks = torch.arange(laws.dim, device=sampler.device)
    for size in surrogate.sizes:
        uniform = (sampler.scrambled(size).view(size, -1, 2)[:, ranks] for _ in range(REPLICATES))
        parts = (_sums(surrogate, proposal, each) for each in uniform)
        sums, far = map(torch.stack, zip(*parts, strict=True))
        pooled, replicates = _indices(sums.mean(0)), _indices(sums)[..., 1]
        estimate, error, sampling = surrogate.summary(pooled, replicates)
        if sampling[1:].max() < max(NEGLIGIBLE * float(error[1:].max()), FINE_ENOUGH):
            break
        # Inputs that matter get the best dimensions of the Sobol sequence, and wider tails.
        total = estimate[1 + laws.dim :]
        ranks = total.argsort(descending=True).argsort()
        proposal = proposal._replace(width=1 + laws.scored * total / total.sum().clamp_min(1))
    # What the paths lack is variance too, and nothing shows which inputs it belongs to.
    estimate[0] += surrogate.unexplained
    jump = float(surrogate.observed.max() - surrogate.observed.min())
    unknown = UNEXPLAINED_SHARE * surrogate.unexplained + surrogate.misplaced * jump + far.mean()
    doubt = torch.cat(
        [estimate.new_tensor([unknown]), (unknown / estimate[0]).expand(2 * laws.dim)]
    )
    return estimate, error.hypot(sampling).hypot(doubt)


def _sums(surrogate: Surrogate, proposal: Proposal, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """Each path's variance with its ``2 d`` parts, and the variance that comes from far tails.

    ``uniform`` has ``q x d x 2`` numbers, for two sets of points.
    """
    scores = [proposal.scores(each) for each in uniform.unbind(-1)]
    values = surrogate.swapped(*(points_of(surrogate.laws, each) for each in scores))
    own_ratios, other_ratios = map(proposal.log_ratios, scores)
    own_weights, other_weights = own_ratios.sum(1).softmax(0), other_ratios.sum(1).softmax(0)
    other, own, changes = values[0], values[1], values[2:].sub_(values[1])
    mean = (own_weights @ own + other_weights @ other) / 2
    variance = (own_weights @ (own - mean).square() + other_weights @ (other - mean).square()) / 2
    pair_weights = (own_ratios + other_ratios).sum(1).softmax(0)
    first = (changes * (pair_weights.unsqueeze(1) * (other - mean))).sum(1)
    mixed_weights = (own_ratios.sum(1) + other_ratios.T).softmax(1)
    total = (mixed_weights.unsqueeze(1) @ changes.square_())[:, 0] / 2
    is_far = scores[0].abs().amax(1) > FAR_SCORE
    far = (own_weights * is_far) @ (own[:, 0] - mean[0]).square()
    return torch.cat([variance.unsqueeze(0), first, total]), far


def _indices(sums: Tensor) -> Tensor:
    """The variance and its parts' shares, from what `_sums` gives."""
    variance = sums[..., :1, :].clamp_min(torch.finfo(sums.dtype).tiny)
    return torch.cat([variance, sums[..., 1:, :] / variance], -2)
