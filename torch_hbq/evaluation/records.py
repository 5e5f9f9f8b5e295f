"""The lines of a journal: JSON objects whose numbers read back bit for bit."""

from __future__ import annotations

import cmath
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
        region: Describes the limits that are functions, if any. They are infinite above.
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    logarithmic: bool = False
    distribution: str | None = None
    region: str | None = None

    def to_json(self) -> dict[str, Any]:
        """The journal's first line."""
        return {
            "format": FORMAT,
            "version": VERSION,
            "lower": _spell(self.lower),
            "upper": _spell(self.upper),
            "logarithmic": self.logarithmic,
            "distribution": self.distribution,
        } | ({} if self.region is None else {"region": self.region})

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Subject:
        """The inverse of `to_json`. Raises `ValueError` if a field is wrong."""
        lower, upper = _numbers(fields, "lower"), _numbers(fields, "upper")
        if len(lower) != len(upper):
            raise ValueError('"lower" and "upper" must have one length')
        logarithmic = fields.get("logarithmic") is True
        return cls(lower, upper, logarithmic, fields.get("distribution"), fields.get("region"))

    def __str__(self) -> str:
        values = "logarithms" if self.logarithmic else "values"
        weight = f" under {self.distribution}" if self.distribution else ""
        weight += f", in a region {self.region}" if self.region else ""
        return f"{values} between the limits {list(self.lower)} and {list(self.upper)}{weight}"


@dataclass(frozen=True)
class Record:
    """One evaluation with its values or its failure, or a point that was handed out or abandoned.

    Attributes:
        x: The ``d`` coordinates.
        y: The ``m`` values. They are all real, or all complex.
        noise: The standard deviation of the values, if this point has its own.
        dtype: The name of the dtype in which the values arrived.
        stage: Goes up by one whenever a run with other settings takes the journal over.
        failure: Why the evaluation gave no value.
        abandoned: Whether the point, which was handed out, is no longer waited for.
    """

    x: tuple[float, ...]
    y: tuple[Any, ...] | None = None
    noise: float | None = None
    dtype: str = "float64"
    stage: int = 0
    failure: str | None = None
    abandoned: bool = False

    @property
    def asked(self) -> bool:
        """Whether it marks a point that was handed out, to be evaluated elsewhere."""
        return self.y is None and self.failure is None and not self.abandoned

    def to_json(self) -> dict[str, Any]:
        """A line of the journal, without the fields that have their default."""
        fields = {
            "x": self.x,
            "y": self.y and _spell(self.y),
            "noise": self.noise,
            "dtype": None if self.dtype == "float64" else self.dtype,
            "stage": self.stage or None,
            "failed": self.failure,
            "abandoned": self.abandoned or None,
        }
        return {key: value for key, value in fields.items() if value is not None}

    @classmethod
    def from_json(cls, fields: dict[str, Any], subject: Subject) -> Record:
        """The inverse of `to_json`. Raises `ValueError` if the record does not fit ``subject``."""
        x = _numbers(fields, "x")
        if len(x) != len(subject.lower) or not all(map(math.isfinite, x)):
            raise ValueError(f'"x" must hold {len(subject.lower)} finite numbers')
        y = _values(fields) if "y" in fields else None
        if not all(cmath.isfinite(v) or (v == -math.inf and subject.logarithmic) for v in y or ()):
            raise ValueError('"y" must hold finite numbers')
        noise = fields.get("noise")
        if noise is not None and not 0 <= (noise := _number(noise, "noise")) < math.inf:
            raise ValueError('"noise" must be finite and not negative')
        dtype, stage = fields.get("dtype", "float64"), fields.get("stage", 0)
        if dtype not in DTYPES:
            raise ValueError(f'"dtype" must be one of {", ".join(DTYPES)}')
        failure, abandoned = fields.get("failed"), fields.get("abandoned", False)
        if not isinstance(failure, str | None) or not isinstance(abandoned, bool):
            raise ValueError('"failed" must be text, and "abandoned" true or false')
        if (y is not None) + (failure is not None) + abandoned > 1:
            raise ValueError('it may have only one of "y", "failed" and "abandoned"')
        if not isinstance(stage, int):
            raise ValueError('"stage" must be an integer')
        return cls(x, y, noise, dtype, stage, failure, abandoned)


def encode(entry: Subject | Record, settings: dict[str, Any] | None = None) -> bytes:
    """One line of ASCII, with its line feed. It may carry the settings of its run."""
    fields = entry.to_json() | ({"run": settings} if settings else {})
    return json.dumps(fields, allow_nan=False).encode() + b"\n"


def decode(line: bytes) -> dict[str, Any] | None:
    """The JSON object on ``line``, or None if there is none."""
    try:
        fields = json.loads(line.decode("utf-8-sig"))
    except (ValueError, RecursionError):
        return None
    return fields if isinstance(fields, dict) else None


def _spell(numbers: tuple[Any, ...]) -> list[Any]:
    if isinstance(numbers[0], complex):
        return [[number.real, number.imag] for number in numbers]
    # JSON has no infinity.
    return [str(number) if math.isinf(number) else number for number in numbers]


def _values(fields: dict[str, Any]) -> tuple[Any, ...]:
    """Real numbers, or complex ones from pairs."""
    items = fields["y"]
    if (
        isinstance(items, list)
        and items
        and all(isinstance(i, list) and len(i) == 2 for i in items)
    ):
        return tuple(complex(_number(real, "y"), _number(imag, "y")) for real, imag in items)
    return _numbers(fields, "y")


def _numbers(fields: dict[str, Any], key: str) -> tuple[float, ...]:
    items = fields.get(key)
    if not isinstance(items, list) or not items:
        raise ValueError(f'"{key}" must be a list of numbers')
    return tuple(_number(item, key) for item in items)


def _number(item: Any, key: str) -> float:
    if type(item) not in (int, float) and item not in ("inf", "-inf"):
        raise ValueError(f'"{key}" holds {item!r:.40}, which is not a number')
    return float(str(item))
