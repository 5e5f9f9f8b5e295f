"""Turning the signals that end a run into exceptions, at moments when they lose nothing."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

__all__ = ["Interrupts", "Terminated"]

# What a scheduler sends, and a closed terminal. Windows lacks the second.
ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Terminated(SystemExit):
    """The process was told to end. Its exit code is 128 plus the signal's number, as a shell's."""


class Interrupts:
    """While entered, Ctrl-C raises `KeyboardInterrupt` and SIGTERM raises `Terminated`.

    A signal that has a handler of the caller's, or is ignored, stays as it is. So do all of them
    outside the main thread.

    Attributes:
        caught: Whether both Ctrl-C and SIGTERM arrive as exceptions.
    """

    def __init__(self) -> None:
        self._replaced: dict[int, Any] = {}
        self._waiting: list[int] = []
        self._depth, self._pid = 0, os.getpid()
        self.caught = False

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            usual = {signal.SIGINT: signal.default_int_handler} | dict.fromkeys(
                ENDINGS, signal.SIG_DFL
            )
            for number, handler in usual.items():
                if signal.getsignal(number) == handler:
                    self._replaced[number] = signal.signal(number, self._receive)
        self.caught = {signal.SIGINT, signal.SIGTERM} <= set(self._replaced)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._replaced.items():
            if signal.getsignal(number) == self._receive:
                signal.signal(number, handler)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Hold signals back meanwhile, as between getting a value and writing it down."""
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1
            if self._waiting and not self._depth:
                number = next((n for n in self._waiting if n != signal.SIGINT), signal.SIGINT)
                self._waiting.clear()
                self._receive(number)

    def _receive(self, number: int, frame: object = None) -> None:
        if os.getpid() != self._pid:  # a forked worker has inherited this handler
            signal.signal(number, self._replaced[number])
            signal.raise_signal(number)
        elif self._depth:
            self._waiting.append(number)
        elif number == signal.SIGINT:
            raise KeyboardInterrupt
        else:
            raise Terminated(128 + number)
