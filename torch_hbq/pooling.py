"""Running tasks in turn, so that their calls of a batched function can be made as one.

A run reaches its matrix algebra deep inside its strategies. A thread lets it wait there for other
runs, without the strategies knowing. Only one thread runs at a time, in a fixed order, so nothing
needs a lock and the outcome is deterministic.
"""

from __future__ import annotations

import gc
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial, wraps
from itertools import islice
from queue import SimpleQueue
from typing import Any, Generic, Self, TypeVar

import torch

__all__ = ["Pool", "pooled"]

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# Tasks are pooled in groups of this many. Each holds a thread, and larger groups gain little.
MOST_TASKS = 64

_current = threading.local()


Batched = Callable[[Sequence[Item]], list[Answer]]


def pooled(patience: int = 0) -> Callable[[Batched[Item, Answer]], Batched[Item, Answer]]:
    """Let the tasks of a `Pool` share calls of a function that answers each item on its own.

    Args:
        patience: Tasks drift apart. A call waits while any less patient one can be made, so that
            the others catch up. Give more to a function that is dear to start or comes late.
    """

    def decorate(function: Batched[Item, Answer]) -> Batched[Item, Answer]:
        @wraps(function)
        def wrapper(items: Sequence[Item]) -> list[Answer]:
            task = getattr(_current, "task", None)
            # The pool records no graph, so a task that wants one works on its own.
            if task is None or not items or torch.is_grad_enabled():
                return function(items)
            answers: list[Answer] = task.wait_for(_Call(function, items, patience))
            return answers

        return wrapper

    return decorate


@dataclass(frozen=True)
class _Call:
    function: Batched[Any, Any]
    items: Sequence[Any]
    patience: int


class _Cancelled(BaseException):
    """Unwinds a waiting task, past any ``except Exception`` of its own."""


class _Task(Generic[Answer]):
    """Work on a thread of its own, which runs only in its turn.

    Attributes:
        call: What it waits for; None once it is over.
        pass_turn: Lets the next thread run.
    """

    pass_turn: Callable[[], object]

    def __init__(self, work: Callable[[], Answer]) -> None:
        self._work = work
        self.call: _Call | None = None
        self.outcome: Future[Answer] = Future()
        self.answers: SimpleQueue[list[Any] | None] = SimpleQueue()

    def run(self, modes: Sequence[Callable[[], Any]]) -> None:
        _current.task = self
        try:
            with ExitStack() as stack:
                for mode in modes:
                    stack.enter_context(mode())
                self.outcome.set_result(self._work())
        except _Cancelled:
            return
        except BaseException as error:
            self.outcome.set_exception(error)
        finally:
            _current.task = self.call = None
        self.pass_turn()

    def wait_for(self, call: _Call) -> list[Any]:
        self.call = call
        self.pass_turn()
        if (answers := self.answers.get()) is None:
            raise _Cancelled
        return answers


def _take_turns(turns: dict[_Task[Answer], Callable[[], object]]) -> None:
    """Set each task going once the one before has stopped, and raise what any of them raised."""
    over = threading.Event()
    first, *others = *turns.values(), over.set
    for task, turn in zip(turns, others, strict=True):
        task.pass_turn = turn
    first()
    over.wait()
    for task in turns:
        if task.call is None:
            task.outcome.result()


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A pooled call holds many objects for a moment, which would set off full collections."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _modes() -> list[Callable[[], Any]]:
    """Context managers that give another thread the torch modes of this one."""
    inference, device = torch.is_inference_mode_enabled(), torch.get_default_device()
    modes: list[Callable[[], Any]] = [lambda: torch.inference_mode(inference), torch.no_grad]
    if device.type != "cpu":
        modes.append(lambda: device)
    if torch.cuda.is_initialized():
        stream = torch.cuda.current_stream()
        modes.append(lambda: torch.cuda.stream(stream))
    return modes


class Pool:
    """A context manager that runs tasks without gradients, and pools their `pooled` calls."""

    def __enter__(self) -> Self:
        self._executor = ThreadPoolExecutor(MOST_TASKS, thread_name_prefix="torch_hbq")
        return self

    def __exit__(self, *_: object) -> None:
        self._executor.shutdown()

    def run(self, works: Sequence[Callable[[], Answer]]) -> list[Answer]:
        """What each work returns. An error in one, or an interrupt, ends them all and is raised."""
        starts = range(0, len(works), MOST_TASKS)
        return [each for start in starts for each in self._run(works[start : start + MOST_TASKS])]

    @torch.no_grad()
    def _run(self, works: Sequence[Callable[[], Answer]]) -> list[Answer]:
        tasks, start = [_Task(work) for work in works], self._executor.submit
        try:
            _take_turns({t: partial(start, copy_context().run, t.run, _modes()) for t in tasks})
            while calls := {task: task.call for task in tasks if task.call}:
                function = min(calls.values(), key=lambda call: call.patience).function
                items = {t: call.items for t, call in calls.items() if call.function is function}
                with _collector_paused():
                    answers = iter(function([item for own in items.values() for item in own]))
                shares = {task: list(islice(answers, len(own))) for task, own in items.items()}
                _take_turns({t: partial(t.answers.put, share) for t, share in shares.items()})
        finally:
            for task in tasks:
                task.answers.put(None)
        return [task.outcome.result() for task in tasks]
