"""An uncertainty study of the flow through a borehole (Harper and Gupta, 1983), in m^3 a year."""

import math

from matplotlib.figure import Figure
from scipy import stats

import torch_hbq as hbq
from torch_hbq import plots


def between(low, high):
    return stats.uniform(low, high - low)


inputs = {
    "radius": stats.norm(0.1, 0.0161812),
    "influence": stats.lognorm(1.0056, scale=math.exp(7.71)),
    "upper_transmissivity": between(63_070, 115_600),
    "upper_head": between(990, 1110),
    "lower_transmissivity": between(63.1, 116),
    "lower_head": between(700, 820),
    "length": between(1120, 1680),
    "conductivity": between(9855, 12_045),
}


def flow(x):
    log_ratio = (x["influence"] / x["radius"]).log()
    upper = x["upper_transmissivity"]
    through_hole = 2 * x["length"] * upper / (x["radius"] ** 2 * x["conductivity"])
    resistance = log_ratio * (1 + upper / x["lower_transmissivity"]) + through_hole
    return 2 * math.pi * upper * (x["upper_head"] - x["lower_head"]) / resistance


result = hbq.expectation(flow, inputs, budget=100)
print("mean:", result)

# The other answers need no further evaluation.
study = hbq.sensitivity(result)
print(study)
print("99% quantile:", hbq.quantile(result, 0.99))

figure = Figure(figsize=(11, 4), layout="constrained")
left, right = figure.subplots(1, 2)
plots.sensitivity(study, ax=left)
plots.distribution(result, ax=right)
figure.savefig("borehole.png")
