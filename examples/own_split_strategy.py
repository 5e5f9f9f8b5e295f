"""A split search proposes cuts. The method fits their children and tests the best pair."""

import math
from dataclasses import dataclass, replace

import torch_hbq as hbq
from torch_hbq.strategies import Candidate, Cut, SplitSearch
from torch_hbq.testing import check_strategy


@dataclass(frozen=True)
class LargestJump(SplitSearch):
    """On each axis, cuts between the two neighbouring points whose values differ most."""

    def candidates(self, leaf, least_size, warps):
        found = []
        for axis, column in enumerate(leaf.data.X.T):
            coordinates, order = column.sort()
            gap = int(leaf.data.Y[order].diff().abs().argmax())
            found.append(Candidate(Cut(axis, float(coordinates[gap : gap + 2].mean()))))
        return found


def step(X):
    return X[:, 0].sin() + 2 * (X[:, 0] > 1.3)


check_strategy(LargestJump())

method = replace(hbq.Method.paper(), split_search=LargestJump())
result = hbq.integrate(step, 0, 3, budget=100, method=method)
print(result)
print(f"exact: {1 - math.cos(3) + 2 * 1.7:.6f}")
print(result.table())
