"""Every model by name. A name ends in the number of parameters."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from numpy.random import Generator

from benchmarks.evidence import curves, gaussian_process, populations, regressions, small
from benchmarks.evidence.model import Model
from torch_hbq.problems.problem import random_stream

__all__ = ["MODELS", "SUITES", "make"]

SUITES: dict[str, dict[str, Callable[[Generator], Model]]] = {
    "small": {
        "count_rate_1d": small.count_rate,
        "cauchy_location_1d": small.cauchy_location,
        "uniform_limit_1d": small.uniform_limit,
        "laplace_errors_2d": small.laplace_errors,
        "faint_source_2d": small.faint_source,
        "detection_ridge_2d": small.detection_ridge,
        "sir_2d": small.sir,
    },
    "medium": {
        "michaelis_menten_3d": curves.michaelis_menten,
        "gaussian_process_3d": gaussian_process.hyperparameters,
        "annual_maxima_3d": populations.annual_maxima,
        "weibull_survival_4d": regressions.weibull_survival,
        "unmixing_4d": curves.unmixing,
        "two_decays_5d": curves.two_decays,
        "oral_dose_5d": curves.oral_dose,
        "normal_mixture_5d": populations.normal_mixture,
        "negative_binomial_5d": regressions.negative_binomial,
        "damped_oscillation_6d": curves.damped_oscillation,
        "linear_6d": partial(regressions.linear, 6),
        "poisson_7d": partial(regressions.poisson, 7),
        "hierarchical_normal_9d": populations.hierarchical_normal,
        "probit_10d": partial(regressions.probit, 10),
    },
    "large": {
        "linear_15d": partial(regressions.linear, 15),
        "poisson_15d": partial(regressions.poisson, 15),
        "linear_20d": partial(regressions.linear, 20),
        "poisson_20d": partial(regressions.poisson, 20),
    },
}
MODELS = {name: build for suite in SUITES.values() for name, build in suite.items()}


def make(name: str, seed: int = 0) -> Model:
    """The model ``name``, with data simulated from ``seed``."""
    return MODELS[name](random_stream(seed))
