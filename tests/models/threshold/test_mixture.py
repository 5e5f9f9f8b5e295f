"""Importance sampling of events whose probabilities have closed forms."""

import pytest
import torch
from scipy import stats

from torch_hbq.models.threshold.mixture import Mixture, adapted
from torch_hbq.support.sampling import Sampler

EVENTS = {
    "a far plane of many inputs": (30, lambda z: z.sum(1) / 30**0.5 - 6, stats.norm.sf(6)),
    "two sides among idle inputs": (20, lambda z: z[:, 0].abs() - 4, 2 * stats.norm.sf(4)),
    "the outside of a ball": (3, lambda z: z.square().sum(1) - 21, stats.chi2(3).sf(21)),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", EVENTS)
def test_weighted_draws_give_the_probability_of_a_rare_event(name, seed):
    dim, margin, expected = EVENTS[name]
    sampler = Sampler(1 + dim, seed, torch.device("cpu"))
    start = Mixture.standard(dim, sampler.uniform(1))
    mixture = adapted(start, lambda z: (margin(z), torch.full_like(z[:, 0], 1e-6)), sampler)
    z, log_weights = mixture.draw(sampler.scrambled(2**15))
    assert (log_weights.exp() * (margin(z) > 0)).mean().item() == pytest.approx(expected, rel=0.15)
