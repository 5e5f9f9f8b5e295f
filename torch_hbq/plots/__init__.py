"""Pictures of a result, in Matplotlib. Each draws on ``ax``, or on a new figure, and returns it."""

from torch_hbq.plots.corner import corner
from torch_hbq.plots.errors import convergence, qq, variance_shares
from torch_hbq.plots.outputs import outputs
from torch_hbq.plots.overview import overview
from torch_hbq.plots.partition import partition
from torch_hbq.plots.posterior import marginal
from torch_hbq.plots.study import distribution, sensitivity

__all__ = [
    "convergence",
    "corner",
    "distribution",
    "marginal",
    "outputs",
    "overview",
    "partition",
    "qq",
    "sensitivity",
    "variance_shares",
]
