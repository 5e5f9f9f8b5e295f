"""Keeping two runs from writing to one journal."""

from __future__ import annotations

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, SoftFileLock, Timeout

__all__ = ["InUseError", "locked"]

# How file systems say that they have no flock: Lustre, NFS without its lock daemon, and others.
NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


class InUseError(Exception):
    """Another run holds the lock. The message goes after the journal's name."""


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock on the journal at ``path``."""
    with ExitStack() as held:
        try:
            # The system releases this lock when its holder dies, so a kill leaves none behind.
            lock = FileLock(f"{path}.lock", timeout=0, thread_local=False, fallback_to_soft=False)
            held.enter_context(lock)
        except Timeout:
            raise InUseError("is in use by another run") from None
        except OSError as error:
            if error.errno not in NO_FLOCK:
                raise
            _mark(held, f"{path}.owner")
        yield


def _mark(held: ExitStack, marker: str) -> None:
    """Lock by a file that names its owner, and is taken over if that has died on this machine."""
    try:
        # Taking over needs a second attempt, and so a time-out that is not zero.
        held.enter_context(SoftFileLock(marker, timeout=0.5, thread_local=False))
    except Timeout:
        raise InUseError(
            f"is in use by another run; if that was killed on another machine, delete {marker}"
        ) from None
