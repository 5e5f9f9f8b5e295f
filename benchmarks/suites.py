"""Which families are run at which budgets."""

from __future__ import annotations

from collections.abc import Sequence

from benchmarks.unseen import DRAWS
from torch_hbq.problems import FAMILIES, GENZ_FAMILIES

__all__ = ["SUITES", "Suite", "select"]

Suite = dict[str, tuple[int, ...]]

LOW_DIM_BUDGETS = (128, 512)
HIGH_DIM_BUDGETS = (1024,)


def _suite(names: Sequence[str]) -> Suite:
    return {n: LOW_DIM_BUDGETS if FAMILIES[n].dim <= 2 else HIGH_DIM_BUDGETS for n in names}


_MAIN = {
    **_suite([f"{family}_2d" for family in GENZ_FAMILIES]),
    **_suite(["pde_1d", "cusp_1d", "chirp_1d"]),
    **_suite(["two_scales_2d", "oblique_kink_2d", "wave_packet_2d"]),
    "sir_2d": (100, 400),
    **_suite(["corner_peak_3d", "product_peak_3d", "continuous_3d"]),
    **_suite(["corner_peak_5d", "gaussian_5d"]),
}
# Every other family, but for more dimensions of Genz's and the single instance of "sir".
_FURTHER = _suite(
    [n for n, family in FAMILIES.items() if n not in (*_MAIN, "sir") and "genz" not in family.tags]
)
_FURTHER["ball_3d"] = (800,)
_UNSEEN: Suite = {name: (128, 384) if name.endswith("2d") else (512,) for name in DRAWS}
SUITES = {"main": _MAIN, "further": _FURTHER, "unseen": _UNSEEN}


def select(suite: Suite, families: Sequence[str], max_budget: int) -> Suite:
    """The cells up to ``max_budget`` whose name contains one of ``families``, if any are given."""
    return {
        name: kept
        for name, budgets in suite.items()
        if not families or any(part in name for part in families)
        if (kept := tuple(budget for budget in budgets if budget <= max_budget))
    }
