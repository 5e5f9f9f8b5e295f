"""A new kernel is a one-dimensional profile and its two antiderivatives."""

import math
from dataclasses import replace

import torch_hbq as hbq
from torch_hbq.kernels import IntegrableKernel
from torch_hbq.testing import check_kernel


class Cauchy(IntegrableKernel):
    """The profile 1 / (1 + r^2), at distances r in lengthscales."""

    def profile(self, r):
        return 1 / (1 + r.square())

    def profile_integral(self, r):
        return r.atan()

    def profile_double_integral(self, r):
        return r * r.atan() - r.square().log1p() / 2


check_kernel(Cauchy())

method = replace(hbq.Method.paper(), kernels=[Cauchy()])
result = hbq.integrate(lambda X: (3 * X).cos().prod(-1), [0, 0], [1, 1], budget=64, method=method)
print(result)
print(f"exact: {(math.sin(3) / 3) ** 2:.8f}")
print(result.table())
