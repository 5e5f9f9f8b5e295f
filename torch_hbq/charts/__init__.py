"""Maps from the unit cube onto limits, finite or not, and onto probability distributions."""

from torch_hbq.charts.base import Chart, Product
from torch_hbq.charts.distributions import Law, read_distribution
from torch_hbq.charts.limits import chart_of_limits

__all__ = ["Chart", "Law", "Product", "chart_of_limits", "read_distribution"]
