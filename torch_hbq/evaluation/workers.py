"""Evaluating the points of a batch side by side, on any executor."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, as_completed
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

__all__ = ["Workers"]


class Workers:
    """A `concurrent.futures.Executor`, or a Dask client that stands for one."""

    def __init__(self, executor: Any) -> None:
        if hasattr(executor, "get_executor"):
            # Dask would otherwise take equal calls for one, which is wrong for noisy integrands.
            executor = executor.get_executor(pure=False)
        if not isinstance(executor, Executor):
            raise TypeError(
                "executor must be a concurrent.futures.Executor or a Dask client, such as "
                f"ThreadPoolExecutor(8), got {executor!r:.80}"
            )
        self._executor = executor

    def count(self) -> int:
        """How many calls can run at once just now, or 1 if the executor does not tell."""
        # The interface has no such query, but the pools of the standard library, loky and mpi4py
        # share this attribute.
        if isinstance(size := getattr(self._executor, "_max_workers", None), int):
            return size
        client: Any = getattr(self._executor, "_client", None)
        return max(sum(client.nthreads().values()), 1) if hasattr(client, "nthreads") else 1

    def each(
        self,
        f: Callable[[Any], Any],
        arguments: Sequence[Any],
        receive: Callable[[int, Callable[[], Any]], None],
    ) -> None:
        """Call ``f`` on each argument, in the caller's grad mode.

        Args:
            f: The function.
            arguments: One for each call.
            receive: Gets, as each call ends, its index and a function that returns its result or
                raises its error. If this is interrupted, the calls that have ended by then are
                still handed over, and the others are cancelled.
        """
        futures: dict[Future[_Parcel], int] = {}
        modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled()

        def hand_over(future: Future[_Parcel]) -> None:
            receive(futures.pop(future), lambda: future.result().open())

        try:
            for index, argument in enumerate(arguments):
                futures[self._submit(f, _Parcel(argument), *modes)] = index
            for future in as_completed(list(futures)):
                hand_over(future)
        finally:
            ended = [future for future in futures if not future.cancel() and future.done()]
            for future in ended:
                if future.exception() is None:
                    hand_over(future)

    def _submit(self, *arguments: Any) -> Future[_Parcel]:
        try:
            return self._executor.submit(_call, *arguments)
        except Exception as error:
            # A broken pool refuses at once; the run reports that like any other failed call.
            refused: Future[_Parcel] = Future()
            refused.set_exception(error)
            return refused


def _call(f: Callable[[Any], Any], argument: _Parcel, grad: bool, inference: bool) -> _Parcel:
    with torch.inference_mode(inference), torch.set_grad_enabled(grad):
        return _Parcel(f(argument.open()))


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
