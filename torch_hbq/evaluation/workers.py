"""Evaluating points side by side, on any executor."""

from __future__ import annotations

import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

import torch
from torch import Tensor

from torch_hbq.evaluation.interrupts import Interrupts, Terminated
from torch_hbq.evaluation.programs import Owner, call_off, end_programs, kill_tree, owned_by
from torch_hbq.evaluation.simulator import UnavailableError

__all__ = ["Workers", "as_executor"]

# Gets a function that returns the result of a call, or raises its error.
Receiver = Callable[[Callable[[], Any]], None]

# The longest wait at a stretch, in seconds. A signal that reaches another thread wakes nobody.
WAKE_AFTER = 0.5


def as_executor(executor: Any) -> Executor:
    """A `concurrent.futures.Executor` as it is, or that of a Dask client."""
    if hasattr(executor, "get_executor"):
        # Dask would otherwise take equal calls for one, which is wrong for noisy integrands.
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a Dask client, such as "
            f"ThreadPoolExecutor(8), got {executor!r:.80}"
        )
    return executor


class Workers:
    """The calls of one function that are under way on an executor.

    Args:
        executor: The executor.
        f: The function. It runs in the grad mode of the thread that submits.
        interrupts: The signals, which must wait while a call changes hands.
        patient: Whether Ctrl-C lets the calls under way finish.
    """

    def __init__(
        self, executor: Executor, f: Callable[[Any], Any], interrupts: Interrupts, patient: bool
    ) -> None:
        self._executor, self._f, self._interrupts = executor, f, interrupts
        self._client: Any = getattr(executor, "_client", None)  # Dask's
        self._patient = patient
        self._owner = Owner(uuid4().hex, os.getpid(), patient and interrupts.caught)
        self._calls: dict[Future[_Parcel], Receiver] = {}

    @property
    def busy(self) -> int:
        """How many calls have been submitted, and not yet handed over."""
        return len(self._calls)

    def count(self, unknown: int = 1) -> int:
        """How many calls can run at once just now, or ``unknown`` if the executor does not tell."""
        # The interface has no such query, but the pools of the standard library, loky and mpi4py
        # share this attribute.
        if isinstance(size := getattr(self._executor, "_max_workers", None), int):
            return size
        if hasattr(self._client, "nthreads"):
            return max(sum(self._client.nthreads().values()), 1)
        return unknown

    def submit(self, argument: Any, receive: Receiver) -> None:
        """Start a call. `collect` hands it to ``receive`` once it has ended."""
        modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        with self._interrupts.deferred():
            try:
                future = self._executor.submit(
                    _call, self._f, _Parcel(argument), self._owner, *modes
                )
            except Exception as error:
                # A broken pool refuses at once, which the run reports when it collects the call.
                future = Future()
                future.set_exception(UnavailableError(f"{type(error).__name__}: {error}"))
            self._calls[future] = receive

    def collect(self) -> None:
        """Wait until a call ends, but not for long, and hand over all that have ended."""
        wait(self._calls, WAKE_AFTER, FIRST_COMPLETED)
        self._hand_over(lambda error: True)

    def wind_up(self, cause: BaseException) -> None:
        """Deal with the calls that are left when ``cause`` ends the run."""
        if not self._calls:
            return
        at_once = isinstance(cause, Terminated)
        try:
            if isinstance(cause, KeyboardInterrupt) and self._patient:
                self._finish()
        except BaseException:
            at_once = True
            raise
        finally:
            with self._interrupts.deferred():
                self._abort(at_once)

    def _finish(self) -> None:
        """Wait for the calls that have started, and start no other."""
        with self._interrupts.deferred():
            self._everywhere(call_off)
            # Dask would cancel those that have started too. Its others now end at once.
            if self._client is None:
                self._cancel()
            self._hand_over(_is_ordinary)
        if self._calls:
            print(
                "waiting to record the evaluations under way; Ctrl-C again to leave at once",
                file=sys.stderr,
            )
        while self._calls:
            wait(self._calls, WAKE_AFTER, FIRST_COMPLETED)
            self._hand_over(_is_ordinary)

    def _abort(self, kill_pool: bool) -> None:
        """Keep what has ended, and end the programs that are running."""
        self._hand_over(_is_ordinary)
        self._cancel()
        self._everywhere(end_programs)
        if kill_pool and self._calls:
            # The workers of a process pool cannot be reached while they are busy.
            for pid in list(getattr(self._executor, "_processes", None) or ()):
                kill_tree(pid)
        self._hand_over(lambda error: False)

    def _cancel(self) -> None:
        self._calls = {future: r for future, r in self._calls.items() if not future.cancel()}

    def _everywhere(self, action: Callable[[Owner], None]) -> None:
        action(self._owner)
        if self._client is not None:
            with suppress(Exception):  # the signal may have ended the cluster too
                self._client.run(action, self._owner, on_error="ignore")

    def _hand_over(self, wanted: Callable[[BaseException], bool]) -> None:
        """Hand over the calls that have ended, unless they raised what is not ``wanted``."""
        with self._interrupts.deferred():
            for future in [future for future in self._calls if future.done()]:
                receive = self._calls.pop(future)
                error = CancelledError() if future.cancelled() else future.exception()
                if error is None or wanted(error):
                    receive(partial(_opened, future))


def _opened(future: Future[_Parcel]) -> Any:
    return future.result().open()


def _is_ordinary(error: BaseException) -> bool:
    return isinstance(error, Exception)


def _call(
    f: Callable[[Any], Any], argument: _Parcel, owner: Owner, grad: bool, inference: bool
) -> _Parcel:
    with (
        owned_by(owner),
        _spared(owner),
        torch.inference_mode(inference),
        torch.set_grad_enabled(grad),
    ):
        return _Parcel(f(argument.open()))


@contextmanager
def _spared(owner: Owner) -> Iterator[None]:
    """Keep the terminal's Ctrl-C from a pool's worker process, if its run will wait for it."""
    own_process = owner.pid != os.getpid() and threading.current_thread() is threading.main_thread()
    if not (owner.patient and own_process):
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


@dataclass(frozen=True, eq=False)
class _Parcel:
    """Carries a tensor to a thread as it is, and to another process as plain numbers.

    Torch would send it through shared memory, which is gone once the sender has died.
    """

    content: Any
    lost_graph: bool = False

    def open(self) -> Any:
        if self.lost_graph:
            warnings.warn(
                "gradients do not cross processes, so the integral has none for the integrand's "
                "parameters; use a ThreadPoolExecutor, or call under torch.no_grad()",
                stacklevel=2,
            )
        return self.content

    def __reduce__(self) -> tuple[Any, ...]:
        content = self.content
        if not isinstance(content, Tensor):
            return _Parcel, (content,)
        return _rebuild, (content.tolist(), content.dtype, content.device, content.requires_grad)


def _rebuild(numbers: Any, dtype: torch.dtype, device: torch.device, had_graph: bool) -> _Parcel:
    return _Parcel(torch.tensor(numbers, dtype=dtype, device=device), had_graph)
