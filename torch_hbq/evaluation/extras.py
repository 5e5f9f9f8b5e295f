"""Importing the libraries that are optional."""

from __future__ import annotations

from importlib import import_module
from types import ModuleType

__all__ = ["import_extra"]


def import_extra(module: str, extra: str) -> ModuleType:
    """Import ``module``, or raise an `ImportError` that says how to install ``extra``.

    An install from a wheel or a URL leaves no checkout, so the message also offers ``module``
    itself, which must be the name of its package.
    """
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f'this needs the package {error.name}; run pip install ".[{extra}]" in a checkout of '
            f"torch_hbq, or else pip install {module}"
        ) from error
