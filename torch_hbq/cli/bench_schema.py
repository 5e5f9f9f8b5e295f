"""The keys of a config for ``torch-hbq bench``."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import Field, field_validator

from torch_hbq.cli.config import Table


class QuickTable(Table):
    """``[quick]``: what ``--quick`` cuts the experiment down to."""

    trials: int = Field(default=2, ge=1)
    max_budget: int = Field(default=128, ge=1)


class FigureTable(Table):
    """``[figure]``: the statistics on its axes."""

    x: str = "budget"
    y: str = "error"


class BenchConfig(Table):
    """A whole config. `build_experiment` checks the names, because that takes importing torch."""

    problems: list[str] = Field(min_length=1)
    budgets: list[Annotated[int, Field(ge=1)]] = Field(min_length=1)
    trials: int = Field(default=10, ge=1)
    first_seed: int = Field(default=0, ge=0)
    rtol: float = Field(default=0.0, ge=0)
    atol: float = Field(default=0.0, ge=0)
    delay: float = Field(default=0.0, ge=0)
    statistics: list[str] | None = None
    baseline: str | None = None
    methods: dict[str, Any] = Field(min_length=1)
    figure: FigureTable = FigureTable()
    quick: QuickTable = QuickTable()

    @field_validator("methods", mode="before")
    @classmethod
    def _label_by_name(cls, value: Any) -> Any:
        if isinstance(value, list) and all(isinstance(name, str) for name in value):
            return {name: name for name in value}
        return value
