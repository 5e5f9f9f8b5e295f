"""Integrating a surrogate that has peaks, singular faces or edges. It is cheap to evaluate."""

from torch_hbq.models.cubature.adaptive import Rule, cubature
from torch_hbq.models.cubature.roots import Level

__all__ = ["Level", "Rule", "cubature"]
