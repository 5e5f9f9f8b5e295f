"""Turning a config's ``[problem]`` or ``[integrand]`` table into something to integrate."""

from __future__ import annotations

import importlib.util
import sys
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from torch_hbq import problems
from torch_hbq.cli.errors import ConfigError, unknown
from torch_hbq.cli.schema import IntegrandTable, ProblemTable, RunConfig


@dataclass(frozen=True)
class Target:
    """An integrand, its limits, how to call it, and its integral where that is known."""

    f: Callable[..., Any]
    lower: Sequence[float]
    upper: Sequence[float]
    numpy: bool = False
    vectorized: bool = True
    reference: float | None = None


def load_target(config: RunConfig, folder: Path) -> Target:
    """What ``config`` asks to integrate. Its paths are relative to ``folder``."""
    if config.problem is not None:
        return _built_in(config.problem)
    assert config.integrand is not None
    return _own(config.integrand, folder)


def _built_in(table: ProblemTable) -> Target:
    try:
        problem = problems.make(table.name, table.seed)
    except ValueError as error:
        raise ConfigError(f"problem.name: {error}") from error
    lower, upper = problem.lower.tolist(), problem.upper.tolist()
    return Target(problem.f, lower, upper, reference=problem.integral)


def _own(table: IntegrandTable, folder: Path) -> Target:
    file, _, name = table.function.rpartition(":")
    module = _import_file((folder / file).resolve())
    if not hasattr(module, name):
        functions = [key for key, value in vars(module).items() if callable(value)]
        raise unknown("function", name, functions, "integrand.function")
    f = getattr(module, name)
    if not callable(f):
        raise ConfigError(f"integrand.function: {name!r} in {file} is not a function")
    return Target(f, table.lower, table.upper, table.numpy, table.vectorized)


def _import_file(path: Path) -> ModuleType:
    # The prefix keeps a file called, say, signal.py from replacing the module of that name.
    spec = importlib.util.spec_from_file_location(f"_torch_hbq_integrand_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise ConfigError(f"integrand.function: no file {path} (paths are relative to the config)")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f"{path.name}, line {lines[-1]}," if lines else path.name
        raise ConfigError(
            f"integrand.function: {place} raised {type(error).__name__} on import: {error}"
        ) from error
    return module
