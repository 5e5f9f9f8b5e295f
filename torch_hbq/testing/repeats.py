"""The check that a run with a user's part can be repeated."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torch_hbq.run.result import Result
from torch_hbq.testing.errors import require

__all__ = ["repeatable"]


def repeatable(name: str, run: Callable[[], Result]) -> Result:
    """The result of ``run``, which must be the same twice, with the part called ``name``."""
    before, first, second = _random_state(), run(), run()
    require(
        _random_state() == before,
        f"{name} must leave the global random state alone; draw from the run's sampler",
    )
    require(
        torch.equal(first.X, second.X) and torch.equal(first.mean, second.mean),
        f"{name} must give the same run for the same seed; keep no state between calls",
    )
    return first


def _random_state() -> tuple[bytes, bytes, int]:
    state: Any = np.random.get_state()
    return torch.get_rng_state().numpy().tobytes(), state[1].tobytes(), state[2]
