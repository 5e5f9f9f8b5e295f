"""The keys of a config for ``torch-hbq run``."""

from __future__ import annotations

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from torch_hbq.cli.config import Table

Limits = Annotated[
    list[Annotated[float, Field(allow_inf_nan=True)]],
    BeforeValidator(lambda value: value if isinstance(value, list) else [value]),
]
MethodTable = Annotated[
    dict[str, Any],
    BeforeValidator(lambda value: {"preset": value} if isinstance(value, str) else value),
]


class ProblemTable(Table):
    """``[problem]``: an instance of a built-in family."""

    name: str
    seed: int = Field(default=0, ge=0)


class IntegrandTable(Table):
    """``[integrand]``: the user's own function and its limits, which `integrate` checks."""

    function: str
    lower: Limits
    upper: Limits
    numpy: bool = False
    vectorized: bool = True

    @field_validator("function")
    @classmethod
    def _names_a_file_and_a_function(cls, value: str) -> str:
        file, _, name = value.rpartition(":")
        if not (file.endswith(".py") and name.isidentifier()):
            raise ValueError(f"should look like 'file.py:function', not {value!r}")
        return value


class RunConfig(Table):
    """A whole config. `build_method` checks ``method``, because that takes importing torch."""

    budget: int = Field(default=256, ge=1)
    rtol: float = Field(default=0.0, ge=0)
    atol: float = Field(default=0.0, ge=0)
    seed: int = Field(default=0, ge=0)
    problem: ProblemTable | None = None
    integrand: IntegrandTable | None = None
    method: MethodTable = Field(default_factory=dict)

    @model_validator(mode="after")
    def _has_one_target(self) -> Self:
        if (self.problem is None) == (self.integrand is None):
            raise ValueError(
                "give exactly one of the tables [problem] (built in) and [integrand] (your own)"
            )
        return self
