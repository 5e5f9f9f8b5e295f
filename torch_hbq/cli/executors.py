"""Turning a config's ``workers`` or ``dask`` into an executor."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch_hbq.cli.errors import ConfigError
from torch_hbq.cli.schema import RunConfig
from torch_hbq.evaluation.extras import import_extra


def open_executor(config: RunConfig) -> AbstractContextManager[Any]:
    """A context that gives a pool of threads, a Dask client, or None to evaluate in turn."""
    if config.dask is None:
        return ThreadPoolExecutor(config.workers) if config.workers > 1 else nullcontext()
    try:
        client: AbstractContextManager[Any] = import_extra("distributed", "dask").Client(
            config.dask
        )
    except (ImportError, OSError, ValueError) as error:
        raise ConfigError(f"dask: {error}") from error
    return client
