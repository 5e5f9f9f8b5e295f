"""How the command line words a mistake, and how it exits on one."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import NoReturn

import typer

from torch_hbq.cli.tables import TableError
from torch_hbq.evaluation.journal import JournalError, JournalWriteError


class ExitCode(IntEnum):
    """Why a command failed."""

    INTEGRAND_FAILED = 1
    BAD_INPUT = 2  # As for a bad command-line option.
    NO_POINTS = 3
    WRITE_FAILED = 4
    INTERRUPTED = 130  # As a shell reports it: 128 plus the signal's number.


class ConfigError(ValueError):
    """A config cannot be used. The message says which key is at fault, and why."""


def unknown(kind: str, name: str, choices: Iterable[str], where: str = "") -> ConfigError:
    """The error for a ``name`` that is not among ``choices``, which suggests the nearest.

    Args:
        kind: What the name stands for, such as ``"key"``.
        name: What the user wrote.
        choices: The names that are valid there.
        where: The dotted key that holds the name; empty at the top level.
    """
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    if nearest:
        hint = f"did you mean {by_lower_case[nearest[0]]!r}?"
    elif by_lower_case:
        hint = f"choose from {', '.join(by_lower_case.values())}"
    else:
        hint = "there are none here"
    return ConfigError(f"{where + ': ' if where else ''}unknown {kind} {name!r}; {hint}")


def warn(message: str) -> None:
    """Print ``message`` on standard error."""
    typer.echo(f"warning: {message}", err=True)


def fail(message: str, code: int) -> NoReturn:
    """Print ``message`` on standard error, and end the command."""
    typer.echo(f"error: {message}", err=True)
    raise typer.Exit(int(code))


@contextmanager
def reporting(source: Path, table: Path | None = None) -> Iterator[None]:
    """End the command with one message if the file ``source``, a table or a journal is at fault.

    Meanwhile, the library's warnings are printed without the line of code that gave them.
    """
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            yield
    except ConfigError as error:
        fail(f"{source}: {error}", ExitCode.BAD_INPUT)
    except TableError as error:
        fail(f"{table or source}: {error}", ExitCode.BAD_INPUT)
    except JournalError as error:
        fail(str(error), ExitCode.BAD_INPUT)
    except JournalWriteError as error:
        fail(str(error), ExitCode.WRITE_FAILED)
