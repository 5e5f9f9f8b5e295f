"""Test integrands with reference values: the paper's experiments, and families beyond them."""

from torch_hbq.problems.catalogue import FAMILIES, Family, make
from torch_hbq.problems.epidemic import sir, sir_log_likelihood
from torch_hbq.problems.genz_families import GENZ_FAMILIES, genz
from torch_hbq.problems.pde import reaction_diffusion
from torch_hbq.problems.piecewise import PiecewiseProblem, piecewise_gp
from torch_hbq.problems.problem import Problem

__all__ = [
    "FAMILIES",
    "GENZ_FAMILIES",
    "Family",
    "PiecewiseProblem",
    "Problem",
    "genz",
    "make",
    "piecewise_gp",
    "reaction_diffusion",
    "sir",
    "sir_log_likelihood",
]
