"""Importing the libraries that are optional."""

from __future__ import annotations

from importlib import import_module
from types import ModuleType

__all__ = ["import_extra"]


def import_extra(module: str, extra: str) -> ModuleType:
    """Import ``module``, or raise an `ImportError` that says how to install ``extra``."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"this needs the package {error.name}; in torch_hbq's folder, run: "
            f'pip install ".[{extra}]"'
        ) from error
