"""The simulator of beam.toml."""

import torch


def sag(x: dict[str, torch.Tensor]) -> torch.Tensor:
    """The deflection at the tip of a rectangular cantilever, in millimetres."""
    stiffness = x["modulus"] * x["width"] * x["height"] ** 3 / 12
    return x["load"] * x["length"] ** 3 / (3 * stiffness)
