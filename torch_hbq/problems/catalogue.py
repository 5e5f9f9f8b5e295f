"""Every family by name, with tags that say what makes it hard."""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType

from torch_hbq.problems import epidemic, irregular, pde, peaked, piecewise, waves
from torch_hbq.problems.genz_families import genz
from torch_hbq.problems.problem import Problem


@dataclass(frozen=True)
class Family:
    """A distribution over problems.

    Attributes:
        draw: Maps a seed to an instance.
        dim: The number of variables.
        tags: Exactly one of ``smooth``, ``kinked``, ``discontinuous`` and ``singular``, and any of
            ``peaked``, ``oscillatory``, ``signed``, ``genz`` and ``paper``.
    """

    draw: Callable[[int], Problem]
    dim: int
    tags: frozenset[str]


def _family(draw: Callable[[int], Problem], dim: int, tags: str) -> Family:
    return Family(draw, dim, frozenset(tags.split()))


def _paper_sir(seed: int) -> Problem:
    return epidemic.sir()


_GENZ_TAGS = {
    "oscillatory": "smooth oscillatory signed",
    "product_peak": "smooth peaked",
    "corner_peak": "smooth peaked",
    "gaussian": "smooth peaked",
    "continuous": "kinked peaked",
    "discontinuous": "discontinuous",
}

FAMILIES: Mapping[str, Family] = MappingProxyType(
    {
        **{
            f"{name}_{dim}d": _family(partial(genz, name, dim), dim, f"genz {tags}")
            for name, tags in _GENZ_TAGS.items()
            for dim in (2, 3, 5)
        },
        "sir": _family(_paper_sir, 2, "smooth peaked paper"),
        "sir_2d": _family(epidemic.simulated_sir, 2, "smooth peaked paper"),
        "pde_1d": _family(pde.reaction_diffusion, 1, "kinked peaked paper"),
        "piecewise_gp_1d": _family(piecewise.piecewise_gp, 1, "kinked signed paper"),
        "staircase_1d": _family(irregular.staircase, 1, "discontinuous signed"),
        "disc_2d": _family(irregular.disc, 2, "discontinuous signed"),
        "ball_3d": _family(irregular.ball, 3, "discontinuous"),
        "oblique_jump_2d": _family(irregular.oblique_jump, 2, "discontinuous signed"),
        "oblique_kink_2d": _family(irregular.oblique_kink, 2, "kinked signed"),
        "cone_2d": _family(irregular.cone, 2, "kinked signed"),
        "payoff_3d": _family(irregular.payoff, 3, "kinked"),
        "cusp_1d": _family(irregular.cusp, 1, "singular"),
        "endpoint_singularity_1d": _family(irregular.endpoint_singularity, 1, "singular signed"),
        "edge_singularity_2d": _family(irregular.edge_singularity, 2, "singular signed"),
        "corner_singularity_2d": _family(irregular.corner_singularity, 2, "singular"),
        "two_scales_2d": _family(peaked.two_scales, 2, "smooth peaked"),
        "gaussian_mixture_3d": _family(peaked.gaussian_mixture, 3, "smooth peaked"),
        "lorentzians_1d": _family(partial(peaked.lorentzians, 1), 1, "smooth peaked signed"),
        "lorentzians_2d": _family(partial(peaked.lorentzians, 2), 2, "smooth peaked signed"),
        "rational_10d": _family(peaked.rational, 10, "smooth"),
        "ring_2d": _family(peaked.ring, 2, "smooth peaked"),
        "banana_2d": _family(peaked.banana, 2, "smooth peaked"),
        "tanh_front_2d": _family(peaked.tanh_front, 2, "smooth signed"),
        "chirp_1d": _family(waves.chirp, 1, "smooth oscillatory signed"),
        "damped_oscillation_1d": _family(waves.damped_oscillation, 1, "smooth oscillatory signed"),
        "wave_packet_2d": _family(waves.wave_packet, 2, "smooth oscillatory signed"),
        "fast_wave_2d": _family(waves.fast_wave, 2, "smooth oscillatory signed"),
        "ishigami_4d": _family(waves.ishigami, 4, "smooth oscillatory signed"),
        "friedman_5d": _family(waves.friedman, 5, "smooth signed"),
    }
)


def make(name: str, seed: int = 0) -> Problem:
    """Draw one instance of a family.

    Args:
        name: A key of `FAMILIES`, or a Genz family in 1 to 99 dimensions, as in ``gaussian_12d``.
        seed: The same seed gives the same instance.

    Raises:
        ValueError: If there is no such family. The message names the nearest one.
    """
    if name in FAMILIES:
        return FAMILIES[name].draw(seed)
    match = re.fullmatch(r"(\w+)_([1-9]\d?)d", name)
    if match and match[1] in _GENZ_TAGS:
        return genz(match[1], int(match[2]), seed)
    (nearest,) = difflib.get_close_matches(name.lower(), FAMILIES, n=1, cutoff=0)
    raise ValueError(f"unknown problem {name!r}; did you mean {nearest!r}?")
