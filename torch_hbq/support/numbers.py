"""Numbers as programs and spreadsheets spell them."""

from __future__ import annotations

import math
import re
import unicodedata
from typing import NamedTuple

__all__ = ["MARKS", "Number", "is_number", "parse_number"]

MARKS = (".", ",")


class Number(NamedTuple):
    """A number, and the worth of its last written digit."""

    value: float
    unit: float


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{other} '\u2019])\d{{3}}(?:(?P=group)\d{{3}})*"
    # Fortran writes D for doubles, and drops the letter before an exponent of three digits.
    exponent = r"[edq](?P<exponent>[+-]?\d{1,4})|(?P<bare>[+-]\d{3})"
    return re.compile(
        rf"(?P<sign>[+-]?)(?P<whole>{grouped}|\d*)(?:[{mark}](?P<fraction>\d*))?(?:{exponent})?",
        re.IGNORECASE | re.ASCII,
    )


PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
NOT_FINITE = re.compile(r"[+-]?(inf|infinity|nan)", re.IGNORECASE | re.ASCII)


def parse_number(text: str, mark: str = ".", *, groups: bool = True) -> Number | None:
    """The number that ``text`` spells, or None.

    Args:
        text: One cell, without surrounding spaces.
        mark: The decimal mark, ``"."`` or ``","``.
        groups: Whether thousands may be set apart, by spaces, apostrophes or the other mark.
    """
    if not text.isascii():
        # NFKC would also turn a superscript into a digit.
        if any(unicodedata.category(character) == "No" for character in text):
            return None
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")
    match = PATTERNS[mark].fullmatch(text)
    if match is None:
        return Number(float(text), 0.0) if NOT_FINITE.fullmatch(text) else None
    sign, whole, group, fraction, exponent, bare = match.groups("")
    if not (whole or fraction) or text.endswith(",") or (bare and not fraction):
        return None
    if group:
        if not groups or exponent or bare:
            return None
        whole = whole.replace(group, "")
    power = int(exponent or bare or 0)
    unit = float(f"1e{power - len(fraction)}")
    return Number(float(f"{sign}{whole}.{fraction}e{power}"), unit if unit < math.inf else 0.0)


def is_number(text: str) -> bool:
    """Whether ``text`` is a number under either decimal mark."""
    return any(parse_number(text, mark) for mark in MARKS)
