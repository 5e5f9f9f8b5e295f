"""Turning a config's ``[problem]`` or ``[integrand]`` table into something to integrate."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch.distributions import Uniform

from torch_hbq import problems
from torch_hbq.cli.distributions import build_distributions
from torch_hbq.cli.errors import ConfigError, unknown
from torch_hbq.cli.method_table import build_method
from torch_hbq.cli.schema import IntegrandTable, ProblemTable, RunConfig
from torch_hbq.cli.user_code import import_file, split_reference
from torch_hbq.evaluation.command import Command
from torch_hbq.evaluation.simulator import SimulatorError
from torch_hbq.evaluation.umbridge_model import UMBridgeModel
from torch_hbq.run.distribution_integrator import DistributionIntegrator
from torch_hbq.run.integrator import Integrator
from torch_hbq.run.method import Method


@dataclass(frozen=True)
class Target:
    """An integrand, how to call it, and the answer where that is known."""

    f: Callable[..., Any]
    numpy: bool = False
    vectorized: bool = True
    reference: float | None = None


def method_of(config: RunConfig) -> Method | str:
    """The method of ``config``. A plain preset keeps its name, so that a journal can note it."""
    method = build_method(config.method)
    return config.method.get("preset", "default") if set(config.method) <= {"preset"} else method


def start_run(config: RunConfig, method: Method | str, **changes: Any) -> Integrator:
    """The run over the limits, distribution or prior of ``config``. No user's code is run."""
    settings = {"method": method, **config.run_settings(), **changes}
    table = config.integrand
    try:
        if config.problem is not None:
            problem = _built_in(config.problem)
            if not config.problem.evidence:
                return Integrator(problem.lower, problem.upper, **settings)
            prior = Uniform(problem.lower, problem.upper)
            return DistributionIntegrator(prior, logarithmic=True, **settings)
        assert table is not None
        if tables := table.prior or table.distribution:
            where = "integrand.prior" if table.prior else "integrand.distribution"
            parts = build_distributions(tables, where)
            run: Integrator = DistributionIntegrator(
                parts, logarithmic=bool(table.prior), start=table.start, **settings
            )
        else:
            run = Integrator(table.lower, table.upper, **settings)
        run.ledger.domain.names = tuple(table.names or run.ledger.domain.names)
        return run
    except (TypeError, ValueError) as error:
        raise ConfigError(str(error)) from error


def load_target(config: RunConfig, folder: Path) -> Target:
    """What ``config`` asks to integrate. Its paths are relative to ``folder``."""
    if config.problem is not None:
        problem = _built_in(config.problem)
        if config.problem.evidence:
            return Target(problems.sir_log_likelihood, reference=math.log(problem.integral))
        return Target(problem.f, reference=problem.integral)
    table = config.integrand
    assert table is not None
    if table.function is not None:
        f = _function(table.function, folder, travels=config.dask is not None)
    elif table.command is not None:
        f = _command(table, folder)
    elif table.umbridge is not None:
        f = _model(table)
    else:
        raise ConfigError(
            "integrand: give a function, a command or umbridge; "
            "or evaluate it yourself, with torch-hbq ask and tell"
        )
    return Target(f, table.numpy, table.vectorized)


def _built_in(table: ProblemTable) -> problems.Problem:
    try:
        return problems.make(table.name, table.seed)
    except ValueError as error:
        raise ConfigError(f"problem.name: {error}") from error


def _command(table: IntegrandTable, folder: Path) -> Command:
    assert table.command is not None
    try:
        return Command(
            table.command,
            names=table.axes,
            timeout=table.timeout,
            retries=table.retries,
            cwd=folder.resolve(),
        )
    except ValueError as error:
        raise ConfigError(f"integrand.command: {error}") from error


def _model(table: IntegrandTable) -> UMBridgeModel:
    server = table.umbridge
    assert server is not None
    try:
        model = UMBridgeModel(server.url, server.model, server.config, timeout=table.timeout)
    except (ImportError, SimulatorError) as error:
        raise ConfigError(f"integrand.umbridge: {error}") from error
    if model.dim != table.dim:
        raise ConfigError(
            f"integrand.umbridge: the model takes {model.dim} inputs, "
            f"but the limits have {table.dim}"
        )
    return model


def _function(reference: str, folder: Path, travels: bool) -> Callable[..., Any]:
    file, name = split_reference(reference)
    module = import_file(
        (folder / os.path.expanduser(file)).resolve(), "integrand.function", travels=travels
    )
    if not hasattr(module, name):
        functions = [key for key, value in vars(module).items() if callable(value)]
        raise unknown("function", name, functions, "integrand.function")
    f: Callable[..., Any] = getattr(module, name)
    if not callable(f):
        raise ConfigError(f"integrand.function: {name!r} in {file} is not a function")
    return f
