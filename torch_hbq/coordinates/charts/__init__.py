"""Maps from the unit cube onto limits, finite or not, and onto probability distributions."""

from torch_hbq.coordinates.charts.base import Chart, check_dim
from torch_hbq.coordinates.charts.distributions import read_distribution
from torch_hbq.coordinates.charts.law import Columns, Law
from torch_hbq.coordinates.charts.limits import chart_of_limits

__all__ = ["Chart", "Columns", "Law", "chart_of_limits", "check_dim", "read_distribution"]
