"""Telling a user with many outputs that they could share one tree."""

from __future__ import annotations

import inspect
import warnings

__all__ = ["FEW_OUTPUTS", "suggest_sharing"]

# With more outputs than this, a tree for each costs several times what a shared one does.
FEW_OUTPUTS = 8


def suggest_sharing(outputs: int) -> None:
    """Warn, at the user's own line, if there are many outputs."""
    if outputs <= FEW_OUTPUTS:
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("torch_hbq."):
        frame, level = frame.f_back, level + 1
    warnings.warn(
        f"each of the {outputs} outputs gets a tree of its own, which takes about {outputs} times "
        "as long as one; pass shared=True for one tree that serves all, or shared=False to keep "
        "this without a warning",
        stacklevel=level,
    )
