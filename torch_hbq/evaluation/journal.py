"""The file to which evaluations are appended as they complete."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, Self

from torch_hbq.evaluation.lock import InUseError, locked
from torch_hbq.evaluation.records import FORMAT, VERSION, Record, Subject, decode, encode

if TYPE_CHECKING:
    from torch_hbq.run.result import Result

__all__ = ["Contents", "Journal", "JournalError", "JournalWriteError", "read_journal"]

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


class Contents:
    """What a journal holds.

    Attributes:
        path: The file.
        subject: What is integrated.
        records: Its records, in order.
        settings: Those of the latest run that wrote to it. A file may have none.
        integrands: The descriptions of the simulators that its evaluations came from.
    """

    subject: Subject

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, (str, os.PathLike)):
            raise TypeError(f"a checkpoint must be a path, got {path!r:.80}")
        self.path = Path(path)
        self.records: list[Record] = []
        self.settings: dict[str, Any] = {}
        self.integrands: list[str] = []

    @property
    def evaluations(self) -> list[Record]:
        """The records that have values."""
        return [record for record in self.records if record.y is not None]

    @property
    def outcomes(self) -> list[Record]:
        """The records that have values, and the failures at points that have none."""
        known = {record.x for record in self.evaluations}
        return [r for r in self.records if r.y or (r.failure is not None and r.x not in known)]

    @property
    def pending(self) -> list[tuple[float, ...]]:
        """The points that were handed out, and have not been evaluated or abandoned since."""
        waiting: dict[tuple[float, ...], None] = {}
        for record in self.records:
            if record.asked:
                waiting[record.x] = None
            else:
                waiting.pop(record.x, None)
        known = {record.x for record in self.evaluations}
        return [x for x in waiting if x not in known]

    def check_subject(self, subject: Subject) -> None:
        """Raise unless the journal is about ``subject``."""
        if self.subject != subject:
            raise self.refusal(
                f"holds {self.subject}, but this run has {subject}; choose another path"
            )

    def refusal(self, reason: str) -> JournalError:
        """The error that says why the journal cannot be used."""
        return JournalError(f"the journal {self.path} {reason}")

    def _check_is_file(self) -> None:
        if self.path.exists() and not self.path.is_file():
            raise self.refusal("is not a regular file")

    def _bytes(self, file: BinaryIO) -> bytes:
        if file.seek(0, os.SEEK_END) > MAX_BYTES:
            raise self.refusal(f"is larger than the limit of {MAX_BYTES >> 20} MiB")
        file.seek(0)
        # A kill cuts the last line short, and a power cut can leave zeros in or after it.
        return file.read().rstrip(b"\0")

    def _parse(self, data: bytes, subject: Subject | None) -> list[bytes]:
        """Take in a file's content, which must be about ``subject``. Returns its whole lines."""
        lines = data.splitlines(keepends=True)
        self._parse_header(lines[0])
        self.check_subject(subject or self.subject)
        if decode(lines[-1]) is None and (b"\0" in lines[-1] or not lines[-1].endswith(b"\n")):
            lines.pop()
        width = None
        for number, line in enumerate(lines[1:], start=2):
            if line.strip():
                self._parse_record(line, number, width)
                width = width or len(self.records[-1].y or ())
        return lines

    def _parse_header(self, line: bytes) -> None:
        fields = decode(line) or {}
        version = fields.get("version")
        if fields.get("format") != FORMAT or not isinstance(version, int):
            raise self.refusal("is some other kind of file; choose another path")
        if version > VERSION:
            raise self.refusal(
                f"has version {version}, newer than this release reads ({VERSION}); "
                "upgrade torch_hbq"
            )
        try:
            self.subject = Subject.from_json(fields)
        except ValueError as error:
            raise self.refusal(f"is damaged on line 1: {error}") from error
        self._note(fields)

    def _parse_record(self, line: bytes, number: int, width: int | None) -> None:
        try:
            if (fields := decode(line)) is None:
                raise ValueError("it is not a JSON object")
            record = Record.from_json(fields, self.subject)
            if width and record.y and len(record.y) != width:
                raise ValueError(f"it has {len(record.y)} values, and earlier lines have {width}")
        except ValueError as error:
            raise self.refusal(
                f"is damaged on line {number}: {error}; mend or delete that line"
            ) from error
        self._note(fields)
        self.records.append(record)
        integrand = self.settings.get("integrand")
        if isinstance(integrand, str) and integrand not in self.integrands:
            self.integrands.append(integrand)

    def _note(self, fields: dict[str, Any]) -> None:
        if isinstance(settings := fields.get("run"), dict):
            self.settings = settings


def read_journal(path: str | os.PathLike[str]) -> Contents:
    """What a journal holds just now. No lock is taken, so its run may go on writing.

    Raises:
        JournalError: If the file cannot be read, is damaged, of a newer version or no journal.
    """
    contents = Contents(path)
    try:
        contents._check_is_file()
        with contents.path.open("rb") as file:
            data = contents._bytes(file)
    except OSError as error:
        raise contents.refusal(f"cannot be opened: {error.strerror}") from error
    if _is_torn_header(data):
        raise contents.refusal("is still empty")
    contents._parse(data, None)
    return contents


def _is_torn_header(data: bytes) -> bool:
    """Whether a file holds nothing, or just the beginning of a first line."""
    opening = f'{{"format": "{FORMAT}", "version": {VERSION},'.encode()
    # Such a file is written over, so one whose line ends an editor has changed must not pass.
    has_more = any(sign in data for sign in (b"\n", b"\r", b'{"x": ['))
    return opening.startswith(data[: len(opening)]) and not has_more and decode(data) is None


class Journal(Contents):
    """An append-only file of evaluations, locked from construction until `close`.

    Args:
        path: The file. It is created if it does not exist.
        subject: What is integrated. An existing file must be about the same.
        settings: Those of the run. They are written with its first record, if they are new.

    Raises:
        JournalError: If the file is in use, damaged, of a newer version, about another subject or
            no journal at all.
    """

    def __init__(
        self, path: str | os.PathLike[str], subject: Subject, settings: dict[str, Any] | None = None
    ) -> None:
        super().__init__(path)
        self.subject, self._own_settings = subject, settings or {}
        self._end = 0  # Of the last whole line. What lies beyond it is a torn write.
        self._line_is_open = False
        with ExitStack() as resources:
            try:
                self._file = self._open(resources)
                data = self._bytes(self._file)
            except InUseError as error:
                raise self.refusal(str(error)) from None
            except OSError as error:
                raise self.refusal(f"cannot be opened: {error.strerror}") from error
            if _is_torn_header(data):
                self._write(encode(subject, settings))
                self.settings = self._own_settings
                _sync_folder(self.path.resolve().parent)
            else:
                lines = self._parse(data, subject)
                self._end, self._line_is_open = sum(map(len, lines)), not lines[-1].endswith(b"\n")
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file and release its lock."""
        self._resources.close()

    def append(self, records: Sequence[Record]) -> None:
        """Add records, and return once they are on the disk.

        Raises:
            JournalWriteError: If they are not.
        """
        if records:
            news = None if self._own_settings == self.settings else self._own_settings
            self._write(b"".join([encode(records[0], news), *map(encode, records[1:])]))
            self.records.extend(records)
            self.settings = news or self.settings

    def _open(self, resources: ExitStack) -> BinaryIO:
        self._check_is_file()
        target = self.path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        resources.enter_context(locked(target))
        return resources.enter_context(target.open("a+b", buffering=0))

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


def _sync_folder(folder: Path) -> None:
    """Make a new file's name survive a power cut, on the systems that allow it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
