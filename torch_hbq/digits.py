"""How many digits of an estimate are worth showing."""

import math

__all__ = ["significant_digits"]


def significant_digits(mean: float, std: float) -> int:
    """How many digits of a mean reach the second digit of its standard deviation."""
    if not (0 < abs(mean) < math.inf and 0 < std < math.inf):
        return 6
    return min(max(math.floor(math.log10(abs(mean))) - math.floor(math.log10(std)) + 2, 3), 16)
