"""The file to which evaluations are appended as they complete."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, Self

from filelock import FileLock, Timeout

from torch_hbq.evaluation.records import FORMAT, VERSION, Record, Subject, decode, encode

if TYPE_CHECKING:
    from torch_hbq.run.result import Result

__all__ = ["Journal", "JournalError", "JournalWriteError"]

# The largest run, 100,000 points in 100 dimensions, takes about 220 MB.
MAX_BYTES = 512 * 2**20


class JournalError(ValueError):
    """A journal cannot be used for this run. It was left as it was."""


class JournalWriteError(OSError):
    """A journal cannot be written to. Its earlier records are intact.

    Attributes:
        result: The estimate from everything evaluated so far, written or not.
    """

    result: Result | None = None


class Journal:
    """An append-only file of evaluations, locked from construction until `close`.

    Args:
        path: The file. It is created if it does not exist.
        subject: What is integrated. An existing file must be about the same.

    Attributes:
        records: All that the file holds, in order.

    Raises:
        JournalError: If the file is in use, damaged, of a newer version, about another subject or
            no journal at all.
    """

    def __init__(self, path: str | os.PathLike[str], subject: Subject) -> None:
        if not isinstance(path, (str, os.PathLike)):
            raise TypeError(f"checkpoint must be a path, got {path!r:.80}")
        self.path, self.subject = Path(path), subject
        self.records: list[Record] = []
        self._end = 0  # Of the last whole line. What lies beyond it is a torn write.
        self._line_is_open = False
        with ExitStack() as resources:
            try:
                self._file = self._open(resources)
                self._read()
            except Timeout:
                raise self._refusal("is in use by another run") from None
            except OSError as error:
                raise self._refusal(f"cannot be opened: {error.strerror}") from error
            if not self._end:
                self._write(encode(subject))
                _sync_folder(self.path.resolve().parent)
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file and release its lock."""
        self._resources.close()

    @property
    def evaluations(self) -> list[Record]:
        """The records that have values."""
        return [record for record in self.records if record.y is not None]

    @property
    def pending(self) -> list[tuple[float, ...]]:
        """The points that were handed out and have no value yet."""
        known = {record.x for record in self.evaluations}
        return list(dict.fromkeys(r.x for r in self.records if r.x not in known))

    def append(self, records: Sequence[Record]) -> None:
        """Add records, and return once they are on the disk.

        Raises:
            JournalWriteError: If they are not.
        """
        if records:
            self._write(b"".join(map(encode, records)))
            self.records.extend(records)

    def _open(self, resources: ExitStack) -> BinaryIO:
        target = self.path.resolve()
        if target.exists() and not target.is_file():
            raise self._refusal("is not a regular file")
        target.parent.mkdir(parents=True, exist_ok=True)
        # The system releases this lock when its holder dies, so a kill leaves none behind.
        resources.enter_context(FileLock(f"{target}.lock", timeout=0, thread_local=False))
        return resources.enter_context(target.open("a+b", buffering=0))

    def _read(self) -> None:
        if self._file.seek(0, os.SEEK_END) > MAX_BYTES:
            raise self._refusal(f"is larger than the limit of {MAX_BYTES >> 20} MiB")
        self._file.seek(0)
        # A kill cuts the last line short, and a power cut can leave zeros in or after it.
        data = self._file.read().rstrip(b"\0")
        if not data.endswith(b"\n") and encode(self.subject).startswith(data):
            return
        lines = data.splitlines(keepends=True)
        self._check_header(lines[0])
        if decode(lines[-1]) is None and (b"\0" in lines[-1] or not lines[-1].endswith(b"\n")):
            lines.pop()
        width = None
        for number, line in enumerate(lines[1:], start=2):
            if line.strip():
                self.records.append(self._parse(line, number, width))
                width = width or len(self.records[-1].y or ())
        self._end, self._line_is_open = sum(map(len, lines)), not lines[-1].endswith(b"\n")

    def _check_header(self, line: bytes) -> None:
        fields = decode(line) or {}
        version = fields.get("version")
        if fields.get("format") != FORMAT or not isinstance(version, int):
            raise self._refusal("is some other kind of file; choose another path")
        if version > VERSION:
            raise self._refusal(
                f"has version {version}, newer than this release reads ({VERSION}); "
                "upgrade torch_hbq"
            )
        try:
            found = Subject.from_json(fields)
        except ValueError as error:
            raise self._refusal(f"is damaged on line 1: {error}") from error
        if found != self.subject:
            raise self._refusal(
                f"holds {found}, but this run has {self.subject}; choose another path"
            )

    def _parse(self, line: bytes, number: int, width: int | None) -> Record:
        try:
            if (fields := decode(line)) is None:
                raise ValueError("it is not a JSON object")
            record = Record.from_json(fields, self.subject)
            if width and record.y and len(record.y) != width:
                raise ValueError(f"it has {len(record.y)} values, and earlier lines have {width}")
        except ValueError as error:
            raise self._refusal(
                f"is damaged on line {number}: {error}; mend or delete that line"
            ) from error
        return record

    def _write(self, data: bytes) -> None:
        data = b"\n" * self._line_is_open + data
        try:
            if self._file.seek(0, os.SEEK_END) != self._end:
                self._file.truncate(self._end)
            rest = memoryview(data)
            while rest:
                rest = rest[self._file.write(rest) :]
            os.fsync(self._file.fileno())
        except OSError as error:
            raise JournalWriteError(
                f"cannot write to the journal {self.path}: {error.strerror or error}"
            ) from error
        self._end, self._line_is_open = self._end + len(data), False

    def _refusal(self, reason: str) -> JournalError:
        return JournalError(f"the journal {self.path} {reason}")


def _sync_folder(folder: Path) -> None:
    """Make a new file's name survive a power cut, on the systems that allow it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
