"""An external program as an integrand."""

from __future__ import annotations

import os
import re
import shlex
import signal
import subprocess
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from tempfile import TemporaryFile
from typing import IO

from torch_hbq.evaluation.programs import started
from torch_hbq.evaluation.simulator import (
    MismatchError,
    Simulator,
    SimulatorError,
    UnavailableError,
)
from torch_hbq.support.names import default_axes
from torch_hbq.support.numbers import parse_number
from torch_hbq.support.validation import check_count, check_number

__all__ = ["Command"]

TAIL_BYTES = 2**16
SHOWN_CHARACTERS = 300
# How a program ends after Ctrl-C: by the signal, or through a shell that reports it.
INTERRUPTED = (-signal.SIGINT, 128 + signal.SIGINT)
TERMINATED = (-signal.SIGTERM, 128 + signal.SIGTERM)


class _TransientError(SimulatorError):
    """A failure that another attempt may not have."""


class _TerminatedError(_TransientError):
    """Something else, such as a scheduler, has ended an attempt."""


@dataclass(frozen=True)
class Command(Simulator):
    """Runs a program once for each point, and reads the last line that it prints.

    That line holds the value, or ``m`` values between spaces. No shell is involved.

    Example:
        >>> f = Command(["./solver", "--length={x1}", "--angle={x2}"], timeout=600, retries=2)

    Attributes:
        arguments: The program and its arguments. ``{name}`` stands for a coordinate. If none
            does, the coordinates are appended.
        names: The names of the axes. By default ``x1``, ``x2`` and so on.
        timeout: The seconds after which an attempt is killed, with all that it started.
        retries: How often to try again after a time-out, a failure or unreadable output.
        cwd: The folder to run in.
    """

    arguments: Sequence[str | os.PathLike[str]]
    _: KW_ONLY
    names: Sequence[str] | None = None
    timeout: float | None = None
    retries: int = 0
    cwd: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        arguments = self.arguments
        if not isinstance(arguments, (list, tuple)) or not all(
            isinstance(argument, (str, os.PathLike)) for argument in arguments
        ):
            raise TypeError(
                "a command is a list of strings such as ['./solver', '{x1}'], never one string "
                f"for a shell; got {arguments!r:.80}"
            )
        if not arguments:
            raise ValueError("a command needs at least the name of its program")
        if self.timeout is not None:
            check_number("timeout", self.timeout, above=0)
        check_count("retries", self.retries, least=0)
        if self.names is not None:
            self._filled([0.0] * len(self.names))

    def __call__(self, point: Iterable[float]) -> list[float]:
        try:
            arguments = self._filled([float(coordinate) for coordinate in point])
        except ValueError as error:
            raise MismatchError(str(error)) from None
        for _ in range(self.retries):
            with suppress(_TransientError):
                return self._attempt(arguments)
        try:
            return self._attempt(arguments)
        except _TransientError as error:
            attempts = f" (the last of {self.retries + 1} attempts)" if self.retries else ""
            kind = UnavailableError if isinstance(error, _TerminatedError) else SimulatorError
            raise kind(f"`{shlex.join(arguments)}` {error}{attempts}") from None

    def describe(self) -> str:
        return shlex.join(os.fspath(argument) for argument in self.arguments)

    def _filled(self, point: list[float]) -> list[str]:
        """The arguments for ``point``."""
        names = default_axes(len(point)) if self.names is None else self.names
        if len(names) != len(point):
            raise ValueError(f"the command has {len(names)} names for {len(point)} coordinates")
        texts = {f"{{{name}}}": repr(value) for name, value in zip(names, point, strict=True)}
        arguments = [os.fspath(argument) for argument in self.arguments]
        for argument in arguments:
            stray = re.fullmatch(r"(?:[-\w]+=)?(\{\w+\})", argument)
            if stray and stray[1] not in texts:
                raise ValueError(f"the command has {stray[1]}, but the axes are {', '.join(texts)}")
        unused = [key for key in texts if not any(key in argument for argument in arguments)]
        if len(unused) == len(texts):
            return [*arguments, *texts.values()]
        if unused:
            raise ValueError(f"the command names some coordinates, but not {', '.join(unused)}")
        keys = re.compile("|".join(map(re.escape, texts)))
        return [keys.sub(lambda match: texts[match[0]], argument) for argument in arguments]

    def _attempt(self, arguments: list[str]) -> list[float]:
        # Files, unlike pipes, take any amount of output and need not be closed by grandchildren.
        with TemporaryFile() as output, TemporaryFile() as errors:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": errors}
            try:
                with started(arguments, cwd=self.cwd, **streams) as process:
                    code = process.wait(self.timeout)
            except subprocess.TimeoutExpired:
                raise _TransientError(f"took longer than {self.timeout:g} s") from None
            if code in INTERRUPTED:
                raise UnavailableError(f"`{shlex.join(arguments)}` was interrupted")
            if code in TERMINATED:
                raise _TerminatedError("was ended by SIGTERM")
            if code:
                ending = f"exited with code {code}" if code > 0 else f"died of signal {-code}"
                said = (_tail(errors) or _tail(output))[-SHOWN_CHARACTERS:]
                raise _TransientError(f"{ending}: {said}" if said else ending)
            return _values(_tail(output))


def _tail(file: IO[bytes]) -> str:
    file.seek(max(file.seek(0, os.SEEK_END) - TAIL_BYTES, 0))
    return file.read().decode("utf-8-sig", "replace").strip()


def _values(output: str) -> list[float]:
    if not output:
        raise _TransientError("printed nothing; its last line must hold the value")
    line = output.splitlines()[-1].strip()
    # A comma with no space after it may be a decimal mark, so it separates nothing.
    numbers = [parse_number(word, groups=False) for word in re.split(r",?\s+", line)]
    if not all(numbers):
        raise _TransientError(
            f"printed {line[-SHOWN_CHARACTERS:]!r} last; that line must hold only numbers, "
            "with decimal points and between spaces"
        )
    return [number.value for number in numbers if number]
