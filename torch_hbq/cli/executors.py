"""Turning a config's ``workers`` or ``dask`` into an executor."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Thread
from typing import Any

import typer

from torch_hbq.cli.errors import ConfigError
from torch_hbq.cli.schema import RunConfig
from torch_hbq.evaluation.extras import import_extra

# The seconds that threads get to notice that their programs were ended.
GRACE = 2.0


@contextmanager
def open_executor(config: RunConfig) -> Iterator[Any]:
    """A context that gives a pool of threads, a Dask client, or None to evaluate in turn."""
    if config.dask is not None:
        with _client(config.dask) as client:
            yield client
    elif config.workers == 1:
        yield None
    else:
        pool = ThreadPoolExecutor(config.workers)
        try:
            yield pool
        except typer.Exit as leaving:
            _leave_if_busy(pool, leaving.exit_code)
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _client(address: str) -> Any:
    try:
        return import_extra("distributed", "dask").Client(address)
    except (ImportError, OSError, ValueError) as error:
        raise ConfigError(f"dask: {error}") from error


def _leave_if_busy(pool: ThreadPoolExecutor, code: int) -> None:
    """End the process now if Python's own exit would wait for calls whose values nobody takes."""
    waiter = Thread(target=pool.shutdown, kwargs={"cancel_futures": True}, daemon=True)
    waiter.start()
    waiter.join(GRACE)
    if waiter.is_alive():
        sys.stderr.flush()
        os._exit(code)
