"""A split test decides whether a leaf is cut. Each of its decisions shows in the trace."""

from dataclasses import dataclass, replace

import torch_hbq as hbq
from torch_hbq.strategies import SplitTest
from torch_hbq.testing import check_strategy


@dataclass(frozen=True)
class GainPerPoint(SplitTest):
    """Splits if the parts gain this much log likelihood for each point."""

    least: float = 1.5

    def margin(self, split):
        return split.gain - self.least * split.parent.size

    def least_size(self, dim):
        return 4 * dim


def step(X):
    return X[:, 0].sin() + 2 * (X[:, 0] > 1.3)


check_strategy(GainPerPoint())

method = replace(hbq.Method.default(), split_test=GainPerPoint())
result = hbq.integrate(step, 0, 3, budget=48, method=method)
print(result)
for event in result.trace:
    if "GainPerPoint" in event.reason:
        print(event)
