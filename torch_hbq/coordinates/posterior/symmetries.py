"""Where a model's symmetries would put copies of a mode.

Most posteriors with several modes owe them to a sign or a label that the data cannot tell apart.
The prior then has that symmetry too, so it shows which images of a mode are worth a look.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from torch_hbq.coordinates.posterior.local_model import Array

__all__ = ["Symmetries"]

IMAGES_PER_AXIS = 3


@dataclass(frozen=True)
class Symmetries:
    """The axes whose prior is symmetric about zero, and the pairs that have the same prior."""

    signs: tuple[int, ...]
    pairs: tuple[tuple[int, int], ...]

    @classmethod
    def of(cls, quantiles: Array) -> Symmetries:
        """Those of a prior with ``k x d`` quantiles, at levels that are symmetric about 1/2."""
        axes = quantiles.T

        def same(first: Array, second: Array) -> bool:
            return bool(np.abs(first - second).max() <= 1e-9 * np.ptp(first))

        return cls(
            tuple(j for j, axis in enumerate(axes) if same(axis, -axis[::-1])),
            tuple((i, j) for i, j in combinations(range(len(axes)), 2) if same(axes[i], axes[j])),
        )

    def images(self, z: Array) -> Array:
        """``m x d`` images of a point's ``d`` normal scores, from the likeliest symmetry on."""
        dim = len(z)
        flipped = [list(range(dim)), list(self.signs), *([axis] for axis in self.signs)]
        flips = [np.where(np.isin(np.arange(dim), axes), -z, z) for axes in flipped]
        # The parameters of two components tend to be listed side by side, or in two blocks, so
        # pairs at one distance are also swapped together.
        together = [
            [pair for pair in self.pairs if pair[1] - pair[0] == gap] for gap in range(1, dim)
        ]
        swaps = [_swapped(z, pairs) for pairs in (*together, *([pair] for pair in self.pairs))]
        # Swapping two components also mirrors their weight.
        mirrored = [np.where(swap == z, -z, swap) for swap in swaps[: dim - 1] if (swap != z).any()]
        images = np.array([*flips, *mirrored, *swaps])
        _, firsts = np.unique(images, axis=0, return_index=True)
        return images[np.sort(firsts)][: IMAGES_PER_AXIS * dim]


def _swapped(z: Array, pairs: list[tuple[int, int]]) -> Array:
    image, moved = z.copy(), set[int]()
    for first, second in pairs:
        if not moved & {first, second}:
            image[first], image[second] = z[second], z[first]
            moved |= {first, second}
    return image
