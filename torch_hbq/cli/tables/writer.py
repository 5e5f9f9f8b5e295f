"""Writing points as a table, with empty cells for their values."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Mapping, Sequence

from torch_hbq.support.names import ID

__all__ = ["format_points"]

# A spreadsheet may start a cell after any separator, whichever one the file was written with.
FORMULA = re.compile(r"(^|[,;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def format_points(
    points: Mapping[int, Sequence[float]], axes: Sequence[str], values: Sequence[str]
) -> str:
    """CSV with a row for each of ``points``, which are keyed by their id.

    A name that a spreadsheet would run as a formula gets an apostrophe, which reading ignores.
    """
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(FORMULA.sub(r"\1'", name) for name in (ID, *axes, *values))
    writer.writerows([key, *map(repr, x), *[""] * len(values)] for key, x in points.items())
    return text.getvalue()
