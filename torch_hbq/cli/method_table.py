"""Turning a config's ``[method]`` table into a `Method`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch_hbq import kernels, models, recombination, strategies, warps
from torch_hbq.cli.errors import ConfigError
from torch_hbq.cli.objects import Builder
from torch_hbq.run.method import Method


def build_method(table: Mapping[str, Any], where: str = "method") -> Method:
    """Start from the table's ``preset``, and replace the fields that its other keys name.

    Any class that the modules of kernels, models, warps, recombination rules and strategies export
    can be named, so a new field or strategy needs no code here.

    Raises:
        ConfigError: For an unknown key, type or preset, or a value that is not valid.
    """
    fields = dict(table)
    try:
        preset = Method.preset(str(fields.pop("preset", "default")))
    except ValueError as error:
        raise ConfigError(f"{where}.preset: {error}") from error
    classes = {
        name: member
        for module in (kernels, models, warps, recombination, strategies)
        for name in module.__all__
        if isinstance(member := getattr(module, name), type)
    }
    return Builder(classes).update(preset, fields, where, selector="preset")
