"""What one cell holds: a number however it is dressed, the mark of a failure, or text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from torch_hbq.support.numbers import MARKS, Number, is_number, parse_number

__all__ = [
    "COMMENT",
    "UNIT",
    "Line",
    "Stored",
    "Uncomputed",
    "is_entry",
    "is_failure",
    "is_numeric",
    "line_of",
    "readings",
    "split_unit",
    "trimmed",
]

# A spreadsheet's errors, such as #N/A and #DIV/0!, in any language. LibreOffice also has Err:502.
SHEET_ERROR = r"#(?:N/[AD]|NV|N/B|[¡¿]?[^\W\d_a-z]+(?:/0)?[!?])|Err:\d+"
FAILURE = re.compile(
    rf"{SHEET_ERROR}|(?i:[+-]?nan(\(\w+\))?|-?1\.#(IND|QNAN|INF)\d*|n[/.]?a\.?|<na>|null|none"
    r"|missing|fail(ed|ure)?|err(or)?|crash(ed)?|diverged|aborted|killed|time(d )?-?out)"
    r"|[-\u2013\u2014?]+"
)
# A row of #### is a number that was too wide for its column.
COMMENT = re.compile(rf"(?!{SHEET_ERROR}|#{{4,}}\s*$)#")
RULE = re.compile(r"[-=_+:]{2,}|```\w*|")

CURRENCY = "[$€£¥₹]"
_SYMBOL = rf"(?:°?[^\W\d_]{{1,3}}|°|{CURRENCY})(?:\^?-?\d|[²³])?"
# Such as m, kg/m^3 or °C.
UNIT = re.compile(rf"{_SYMBOL}(?:[/*·. ]{_SYMBOL}){{0,3}}")
WITH_UNIT = re.compile(rf"(?P<number>.*?\d\.?)\s?(?P<unit>{UNIT.pattern})")
WITH_CURRENCY = re.compile(rf"(?P<sign>[-(]?)(?P<unit>{CURRENCY})\s*(?P<number>.+)")
# As accountants write them: (1.5) and 1.5-.
NEGATIVE = re.compile(r"\(([\d.,][^()]*)\)|([\d.,].*)-")
# As exports keep a spreadsheet from rounding a number: '1.5 and ="1.5".
GUARDED = re.compile(r'''\'(.+)|="(.+)"''')
LONGEST_DRESSED = 60


class Stored(str):
    """A number that a workbook holds as such, so that its decimal mark is not in doubt."""


class Uncomputed(str):
    """A formula whose result the workbook does not hold."""


class Line(NamedTuple):
    """The cells of one row, with its number as a spreadsheet or an editor shows it."""

    number: int
    cells: list[str]
    comment: bool = False


def line_of(number: int, cells: list[str]) -> Line | None:
    """A row's line, without the sign of a comment. None if the row is empty or only a rule."""
    if all(map(RULE.fullmatch, cells)):
        return None
    if COMMENT.match(cells[0]):
        return Line(number, [cells[0].lstrip("# "), *cells[1:]], comment=True)
    return Line(number, cells)


def trimmed(cells: list[str]) -> list[str]:
    """``cells`` up to the last that holds something."""
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def readings(text: str, marks: Sequence[str] = MARKS) -> dict[str, Number]:
    """The number in a cell without a unit, under each decimal mark that makes it one."""
    if isinstance(text, Stored):
        return dict.fromkeys(marks, number) if (number := parse_number(text)) else {}
    found = {mark: number for mark in marks if (number := parse_number(text, mark))}
    if found or len(text) > LONGEST_DRESSED:
        return found
    if negative := NEGATIVE.fullmatch(text):
        return readings(f"-{negative[1] or negative[2]}", marks)
    if text.endswith("%"):
        hundredths = readings(text[:-1].rstrip(), marks).items()
        return {mark: Number(value / 100, unit / 100) for mark, (value, unit) in hundredths}
    guarded = GUARDED.fullmatch(text)
    return readings(guarded[1] or guarded[2], marks) if guarded else {}


def split_unit(text: str) -> tuple[str, str]:
    """The number and the unit of a cell such as ``2.5 kg`` or ``$3``; else the cell and nothing."""
    if len(text) <= LONGEST_DRESSED and not is_number(text):
        if (match := WITH_CURRENCY.fullmatch(text)) and readings(match["sign"] + match["number"]):
            return match["sign"] + match["number"], match["unit"]
        if (match := WITH_UNIT.fullmatch(text)) and readings(match["number"]):
            return match["number"], match["unit"]
    return text, ""


def is_numeric(text: str) -> bool:
    """Whether a cell is meant as a number, with or without a unit."""
    return is_number(text) or isinstance(text, Uncomputed) or bool(readings(split_unit(text)[0]))


def is_failure(text: str) -> bool:
    """Whether a cell says that there is no number, as ``#N/A`` and ``failed`` do."""
    return bool(FAILURE.fullmatch(text))


def is_entry(text: str) -> bool:
    """Whether a cell is what a column of numbers may hold."""
    return is_numeric(text) or is_failure(text)
