"""Running tasks in turn, so that their calls of a batched function can be made as one.

A run reaches its matrix algebra deep inside its strategies. A greenlet lets it wait there for other
runs, without the strategies knowing. All share the caller's thread and take turns in a fixed order,
so nothing needs a lock and the outcome is deterministic.
"""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import copy_context
from functools import wraps
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import torch
from greenlet import getcurrent, greenlet

from torch_hbq.support.autodiff import untracked

__all__ = ["pooled", "run_pooled"]

Item = TypeVar("Item")
Answer = TypeVar("Answer")
Batched = Callable[[Sequence[Item]], list[Answer]]

# Tasks are pooled in groups of this many. Larger groups gain little, and hold more memory.
MOST_TASKS = 64


def pooled(patience: int = 0) -> Callable[[Batched[Item, Answer]], Batched[Item, Answer]]:
    """Let the works of `run_pooled` share calls of a function that answers each item on its own.

    Args:
        patience: Tasks drift apart. A call waits while any less patient one can be made, so that
            the others catch up. Give more to a function that is dear to start or comes late.
    """

    def decorate(function: Batched[Item, Answer]) -> Batched[Item, Answer]:
        @wraps(function)
        def wrapper(items: Sequence[Item]) -> list[Answer]:
            task = getcurrent()
            # Torch's modes belong to the thread, so a task that has changed one works on its own.
            if not (isinstance(task, _Task) and items and task.modes == _modes()):
                return function(items)
            answers: list[Answer] = task.pool.switch(_Call(function, items, patience))
            return answers

        return wrapper

    return decorate


@untracked()
def run_pooled(works: Sequence[Callable[[], Answer]]) -> list[Answer]:
    """What each work returns, when run without gradients and with its `pooled` calls shared.

    An error in one, or an interrupt, ends them all and is raised.
    """
    starts = range(0, len(works), MOST_TASKS)
    return [each for start in starts for each in _run(works[start : start + MOST_TASKS])]


class _Call(NamedTuple):
    function: Batched[Any, Any]
    items: Sequence[Any]
    patience: int


class _Task(greenlet):
    """Work that hands the pool a `_Call` whenever it waits, and its outcome in the end."""

    def __init__(self, work: Callable[[], object]) -> None:
        super().__init__(work)
        self.pool, self.modes, self.gr_context = getcurrent(), _modes(), copy_context()


def _modes() -> tuple[object, ...]:
    return torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.get_default_device()


def _run(works: Sequence[Callable[[], Answer]]) -> list[Answer]:
    tasks = [_Task(work) for work in works]
    try:
        latest = {task: task.switch() for task in tasks}
        while calls := {task: call for task, call in latest.items() if not task.dead}:
            function = min(calls.values(), key=lambda call: call.patience).function
            items = {task: call.items for task, call in calls.items() if call.function is function}
            with _collector_paused():
                answers = iter(function([item for own in items.values() for item in own]))
            for task, own in items.items():
                latest[task] = task.switch(list(islice(answers, len(own))))
    finally:
        for task in tasks:
            task.throw()  # unwinds one that waits, past any ``except Exception`` of its own
    return list(latest.values())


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
