"""Starting external programs so that the run which needs them can end them, from any thread."""

from __future__ import annotations

import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import psutil

from torch_hbq.evaluation.simulator import UnavailableError

__all__ = ["Owner", "call_off", "end_programs", "kill_tree", "owned_by", "started"]


class Owner(NamedTuple):
    """A run, as the calls on its workers know it.

    Attributes:
        name: Tells it from all other runs.
        pid: The process that drives it.
        patient: Whether it waits for the calls under way after Ctrl-C, which must then spare them.
    """

    name: str
    pid: int
    patient: bool


_OWNER: ContextVar[Owner | None] = ContextVar("owner", default=None)
_LOCK = threading.Lock()
_RUNNING: dict[subprocess.Popen[bytes], Owner | None] = {}
_CALLED_OFF: set[Owner] = set()


@contextmanager
def owned_by(owner: Owner) -> Iterator[None]:
    """Count the programs that this thread starts meanwhile as a run's."""
    _check_wanted(owner)
    token = _OWNER.set(owner)
    try:
        yield
    finally:
        _OWNER.reset(token)


def call_off(owner: Owner) -> None:
    """Let this process start no further call or program for a run."""
    with _LOCK:
        _CALLED_OFF.add(owner)


def end_programs(owner: Owner) -> None:
    """`call_off` a run, and kill the programs that this process has started for it."""
    call_off(owner)
    for process, its_owner in _RUNNING.copy().items():
        if its_owner == owner and process.returncode is None:
            kill_tree(process.pid)


@contextmanager
def started(arguments: list[str], **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    """A running program. If it has not ended on exit, it is killed with all that it started."""
    owner = _OWNER.get()
    # A session of its own hides it from the terminal's signals, so only a program that the run's
    # own process can kill gets one.
    shielded = owner is not None and owner.patient and owner.pid == os.getpid()
    with _LOCK:
        _check_wanted(owner)
        try:
            process = subprocess.Popen(arguments, start_new_session=shielded, **options)
        except OSError as error:
            raise UnavailableError(f"cannot start {arguments[0]!r}: {error}") from None
        _RUNNING[process] = owner
    try:
        yield process
    finally:
        if process.poll() is None:
            kill_tree(process.pid)
            process.wait()
        del _RUNNING[process]
    if process.returncode < 0:  # being killed by its run is no failure of the point
        _check_wanted(owner)


def kill_tree(pid: int) -> None:
    """Kill a process, its descendants and, if it leads a group, the orphans in that."""
    with suppress(psutil.Error, ProcessLookupError):
        root = psutil.Process(pid)
        family = [root, *root.children(recursive=True)]
        if os.name == "posix" and os.getpgid(pid) == pid:
            os.killpg(pid, signal.SIGKILL)
        for member in family:
            with suppress(psutil.Error):
                member.kill()


def _check_wanted(owner: Owner | None) -> None:
    if owner in _CALLED_OFF:
        raise UnavailableError("the run was interrupted")
