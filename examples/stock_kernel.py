"""Any GPyTorch kernel can model the integrand. This one learns its period."""

import math
from dataclasses import replace

from gpytorch.kernels import PeriodicKernel, ScaleKernel
from gpytorch.priors import GammaPrior

import torch_hbq as hbq

PERIOD = 0.23


def f(X):
    return 1 / (2 + (2 * math.pi * X[:, 0] / PERIOD).sin())


kernel = ScaleKernel(PeriodicKernel(lengthscale_prior=GammaPrior(2.0, 1.0)))
method = replace(hbq.Method.bq(), kernels=[kernel])
result = hbq.integrate(f, 0, 1, budget=32, method=method)
print(result)

# The run fits a copy. It sees the leaf's unit cube, which here is the whole domain.
learnt = result.leaves[0].gp.covar_module.base_kernel
print(f"learnt period: {learnt.period_length.item():.6f}, true period: {PERIOD}")
print(f"the kernel that was passed still has {kernel.base_kernel.period_length.item():.6f}")
