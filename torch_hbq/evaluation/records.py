"""The lines of a journal: JSON objects whose numbers read back bit for bit."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from typing import Any

__all__ = ["FORMAT", "VERSION", "Record", "Subject", "decode", "encode"]

FORMAT = "torch-hbq journal"
VERSION = 1
DTYPES = ("float64", "float32", "float16", "bfloat16")


@dataclass(frozen=True)
class Subject:
    """What a journal's values are values of. It holds nothing about the method.

    Attributes:
        lower: The ``d`` lower limits, which may be infinite.
        upper: The ``d`` upper limits.
        logarithmic: Whether the values are logarithms.
        distribution: Describes the distribution that weights the integrand, if there is one.
            Descriptions are compared as text.
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    logarithmic: bool = False
    distribution: str | None = None

    def to_json(self) -> dict[str, Any]:
        """The journal's first line."""
        return {
            "format": FORMAT,
            "version": VERSION,
            "lower": _spell(self.lower),
            "upper": _spell(self.upper),
            "logarithmic": self.logarithmic,
            "distribution": self.distribution,
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Subject:
        """The inverse of `to_json`. Raises `ValueError` if a field is wrong."""
        lower, upper = _numbers(fields, "lower"), _numbers(fields, "upper")
        return cls(lower, upper, fields.get("logarithmic") is True, fields.get("distribution"))

    def __str__(self) -> str:
        values = "logarithms" if self.logarithmic else "values"
        weight = f" under {self.distribution}" if self.distribution else ""
        return f"{values} between the limits {list(self.lower)} and {list(self.upper)}{weight}"


@dataclass(frozen=True)
class Record:
    """One evaluation, or one point that was handed out.

    Attributes:
        x: The ``d`` coordinates.
        y: The ``m`` values. None marks a point that was handed out to be evaluated elsewhere.
        noise: The standard deviation of the values, if this point has its own.
        dtype: The name of the dtype in which the values arrived.
        stage: Goes up by one whenever a run with other settings takes the journal over.
    """

    x: tuple[float, ...]
    y: tuple[float, ...] | None = None
    noise: float | None = None
    dtype: str = "float64"
    stage: int = 0

    def to_json(self) -> dict[str, Any]:
        """A line of the journal, without the fields that have their default."""
        fields = {
            "x": self.x,
            "y": self.y and _spell(self.y),
            "noise": self.noise,
            "dtype": None if self.dtype == "float64" else self.dtype,
            "stage": self.stage or None,
        }
        return {key: value for key, value in fields.items() if value is not None}

    @classmethod
    def from_json(cls, fields: dict[str, Any], subject: Subject) -> Record:
        """The inverse of `to_json`. Raises `ValueError` if the record does not fit ``subject``."""
        x = _numbers(fields, "x")
        if len(x) != len(subject.lower) or not all(map(math.isfinite, x)):
            raise ValueError(f'"x" must hold {len(subject.lower)} finite numbers')
        y = _numbers(fields, "y") if "y" in fields else None
        if not all(math.isfinite(v) or (v < 0 and subject.logarithmic) for v in y or ()):
            raise ValueError('"y" must hold finite numbers')
        noise = fields.get("noise")
        if noise is not None and not 0 <= (noise := _number(noise, "noise")) < math.inf:
            raise ValueError('"noise" must be finite and not negative')
        dtype, stage = fields.get("dtype", "float64"), fields.get("stage", 0)
        if dtype not in DTYPES:
            raise ValueError(f'"dtype" must be one of {", ".join(DTYPES)}')
        if not isinstance(stage, int):
            raise ValueError('"stage" must be an integer')
        return cls(x, y, noise, dtype, stage)


def encode(entry: Subject | Record) -> bytes:
    """One line of ASCII, with its line feed."""
    return json.dumps(entry.to_json(), allow_nan=False).encode() + b"\n"


def decode(line: bytes) -> dict[str, Any] | None:
    """The JSON object on ``line``, or None if there is none."""
    try:
        fields = json.loads(line.decode("utf-8-sig"))
    except (ValueError, RecursionError):
        return None
    return fields if isinstance(fields, dict) else None


def _spell(numbers: tuple[float, ...]) -> list[float | str]:
    # JSON has no infinity.
    return [str(number) if math.isinf(number) else number for number in numbers]


def _numbers(fields: dict[str, Any], key: str) -> tuple[float, ...]:
    items = fields.get(key)
    if not isinstance(items, list) or not items:
        raise ValueError(f'"{key}" must be a list of numbers')
    return tuple(_number(item, key) for item in items)


def _number(item: Any, key: str) -> float:
    if type(item) not in (int, float) and item not in ("inf", "-inf"):
        raise ValueError(f'"{key}" holds {item!r:.40}, which is not a number')
    return float(str(item))
