"""The mean and the band of an epidemic's whole course, when its two rates are uncertain."""

import numpy as np
from matplotlib.figure import Figure
from scipy import integrate, stats

import torch_hbq as hbq

DAYS = np.linspace(1, 80, 400)


def infected(rates):
    """The infected share on each day, by one solve of the SIR equations."""

    def slopes(day, state):
        infections = rates["contact"] * state[0] * state[1]
        return [-infections, infections - rates["recovery"] * state[1]]

    solution = integrate.solve_ivp(
        slopes, (0, DAYS[-1]), [0.99, 0.01], "DOP853", DAYS, rtol=1e-9, atol=1e-12
    )
    return solution.y[1]


inputs = {"contact": stats.uniform(0.25, 0.2), "recovery": stats.uniform(0.08, 0.05)}
result = hbq.expectation(infected, inputs, budget=48, shared=True, numpy=True, vectorized=False)
print(result)

day = int(result.mean.argmax())
low, high = result.output_interval(0.9)
print(f"the mean peaks on day {DAYS[day]:.1f}, at {result.mean[day]:.5f} +/- {result.std[day]:.0e}")
print(f"nine epidemics in ten then lie between {low[day]:.3f} and {high[day]:.3f}")

# The errors of the days go together, so that of their average needs the covariance.
error = result.covariance().mean().sqrt()
print(f"average over the days: {result.mean.mean():.6f} +/- {error:.0e}")

figure = Figure(layout="constrained")
ax = hbq.plots.outputs(result, DAYS, level=0.9, ax=figure.subplots())
ax.set(xlabel="day", ylabel="infected share")
figure.savefig("trajectory_band.png")
