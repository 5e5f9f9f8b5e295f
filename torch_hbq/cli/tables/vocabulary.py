"""The words with which people label what is in a table but is no evaluation."""

from __future__ import annotations

import re
import unicodedata

from torch_hbq.support.names import without_unit

__all__ = ["is_summary_label", "may_name_a_cost", "names_a_cost", "names_a_counter"]


def _any_of(words: str) -> str:
    return f"(?:{'|'.join(words.split())})"


STATISTIC = _any_of(
    "totals? subtotals? sums? averages? avg ave means? median min minimum max maximum std stdev "
    "stddev sd standard.deviation variance count overall summe gesamt gesamtergebnis mittelwert "
    "durchschnitt somme moyenne suma promedio media média totale somma totaal gemiddelde "
    "итого всего сумма среднее 合计 总计 合計 平均 平均值 합계 평균 ∑"
)
SUMMARY = re.compile(rf"(?:\w+ )?{STATISTIC}(?: \w+){{0,4}}")

COUNTED = _any_of(
    "run case trial sample job row index idx test experiment exp sim simulation eval evaluation "
    "iteration iter design point task record entry replicate rep lauf versuch essai"
)
ORDINAL = _any_of("no nr num number nummer id index idx n°")
COUNTER = re.compile(
    rf"(?:{COUNTED} ?)?{ORDINAL}|{COUNTED}|(?:random |rng )?seed|unnamed 0|lfd nr|s no|"
)
CLOCK = _any_of("run running wall wall.?clock cpu gpu solve solver compute computation exec\\w*")
COST = re.compile(
    rf"(?:\w+ )?(?:{CLOCK} ?(?:time|seconds|secs?|minutes|hours)|elapsed|wall ?clock|laufzeit"
    r"|rechenzeit|time ?stamp|time taken|exit ?code|return ?code)(?: \w+){0,2}"
)
PERHAPS_COST = re.compile(
    r"\b"
    + _any_of(
        "\\w*time \\w*zeit duration dauer dur[ée]e temps tiempo took seconds secs? minutes mins "
        "hours hrs ms cpu wall memory mem iterations iters date started finished"
    )
    + r"\b"
)


def is_summary_label(text: str) -> bool:
    """Whether a cell says that its row sums up others, as ``Total`` and ``Mean value:`` do."""
    return 0 < len(text) < 50 and not text[0].isdigit() and bool(SUMMARY.fullmatch(_words(text)))


def names_a_counter(name: str) -> bool:
    """Whether a column's name is one for numbering the runs. So are ``#`` and no name at all."""
    return bool(COUNTER.fullmatch(_words(name)))


def names_a_cost(name: str) -> bool:
    """Whether a column's name surely describes the computation, as ``wall time`` does."""
    return bool(COST.fullmatch(_words(name)))


def may_name_a_cost(name: str) -> bool:
    """Whether a column's name may describe the computation or the model, as ``time`` does."""
    return bool(PERHAPS_COST.search(_words(name)))


def _words(text: str) -> str:
    """``text`` in lower case, without a unit, and with one space between its words."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", without_unit(text)))
    return " ".join(re.findall(r"(?:[^\W_]|[°∑])+", text.casefold()))
