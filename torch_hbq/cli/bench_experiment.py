"""Turning a config for ``torch-hbq bench`` into an `Experiment`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from torch_hbq.cli.bench_schema import BenchConfig
from torch_hbq.cli.errors import ConfigError, unknown
from torch_hbq.cli.method_table import build_method
from torch_hbq.cli.user_code import import_file, split_reference
from torch_hbq.experiments import Experiment
from torch_hbq.experiments.rules import RULES
from torch_hbq.experiments.summary import STATISTICS
from torch_hbq.run.method import PRESETS


def build_experiment(config: BenchConfig, folder: Path, only: Sequence[str]) -> Experiment:
    """The experiment of ``config``, whose paths are relative to ``folder``.

    ``only`` holds the labels of the methods to keep. If it is empty, all are kept.

    Raises:
        ConfigError: For an unknown name, or a value that is not valid.
    """
    _check_statistics(config)
    for label in only:
        if label not in config.methods:
            raise unknown("method", label, config.methods, "--method")
    files = _Files(folder)
    problems = {
        name: files.load(name, "problems") if ":" in name else name for name in config.problems
    }
    methods = {
        label: _method(value, files, f"methods.{label}")
        for label, value in config.methods.items()
        if not only or label in only
    }
    try:
        return Experiment(
            problems=problems,
            methods=methods,
            budgets=config.budgets,
            seeds=range(config.first_seed, config.first_seed + config.trials),
            rtol=config.rtol,
            atol=config.atol,
            delay=config.delay,
        )
    except (TypeError, ValueError) as error:
        raise ConfigError(str(error)) from error


def _check_statistics(config: BenchConfig) -> None:
    if config.baseline is not None and config.baseline not in config.methods:
        raise unknown("method", config.baseline, config.methods, "baseline")
    uses: list[tuple[str, str, list[str]]] = [
        *(("statistics", name, []) for name in config.statistics or ()),
        ("figure.x", config.figure.x, ["budget"]),
        ("figure.y", config.figure.y, ["qq"]),
    ]
    for where, name, others in uses:
        if name not in (*STATISTICS, *others):
            raise unknown("statistic", name, [*STATISTICS, *others], where)
        if name in STATISTICS and STATISTICS[name].needs_baseline and config.baseline is None:
            raise ConfigError(f"{where}: {name!r} needs a method to compare with; set baseline")


def _method(value: Any, files: _Files, where: str) -> Any:
    if isinstance(value, dict):
        return build_method(value, where)
    if not isinstance(value, str):
        raise ConfigError(f"{where}: should be a name, 'file.py:name' or a table, not {value!r}")
    if ":" in value:
        return files.load(value, where)
    if value not in (*RULES, *PRESETS):
        raise unknown("method", value, [*RULES, *PRESETS], where)
    return value


class _Files:
    """The user's Python files, each run once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._modules: dict[Path, ModuleType] = {}

    def load(self, reference: str, where: str) -> Any:
        """The object that ``file.py:name`` stands for."""
        try:
            file, name = split_reference(reference)
        except ValueError as error:
            raise ConfigError(f"{where}: {error}") from error
        path = (self._folder / file).resolve()
        if path not in self._modules:
            self._modules[path] = import_file(path, where, travels=True)
        members = vars(self._modules[path])
        if name not in members:
            raise unknown("name", name, [key for key in members if key[0] != "_"], where)
        return members[name]
