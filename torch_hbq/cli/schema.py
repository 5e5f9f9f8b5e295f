"""The keys of a config for ``torch-hbq run``, ``ask`` and ``tell``."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from torch_hbq.cli.config import Table
from torch_hbq.cli.input_schema import Distributions, column_names, listed
from torch_hbq.cli.user_code import split_reference
from torch_hbq.support.names import VALUE, check_names, default_axes

MAX_WORKERS = 1024  # Each is a thread on this machine. More call for a cluster.


def _without_escapes(path: str) -> str:
    if any(character < " " for character in path):
        raise ValueError(
            f"a backslash between double quotes starts an escape, so this reads as {path!r}; "
            "write the path with / or between single quotes"
        )
    return path


Limits = Annotated[list[Annotated[float, Field(allow_inf_nan=True)]], BeforeValidator(listed)]
Names = Annotated[list[str], BeforeValidator(listed)]
PathText = Annotated[str, Field(min_length=1), AfterValidator(_without_escapes)]
MethodTable = Annotated[
    dict[str, Any],
    BeforeValidator(lambda value: {"preset": value} if isinstance(value, str) else value),
]


class ProblemTable(Table):
    """``[problem]``: an instance of a built-in family."""

    name: str
    seed: int = Field(default=0, ge=0)
    evidence: bool = False

    @model_validator(mode="after")
    def _has_a_likelihood(self) -> Self:
        if self.evidence and self.name != "sir":
            raise ValueError("evidence applies only to 'sir', which has a likelihood and a prior")
        return self


class UMBridgeTable(Table):
    """``[integrand.umbridge]``: a model on a UM-Bridge server."""

    url: str
    model: str = "forward"
    config: dict[str, Any] = Field(default_factory=dict)


class IntegrandTable(Table):
    """``[integrand]``: the user's own integrand, and its limits, distribution or prior.

    With no function, command or model it serves ``ask`` and ``tell`` only.
    """

    function: PathText | None = None
    command: list[str] | None = Field(default=None, min_length=1)
    umbridge: UMBridgeTable | None = None
    lower: Limits = Field(default_factory=list)
    upper: Limits = Field(default_factory=list)
    distribution: Distributions | None = None
    prior: Distributions | None = None
    start: Annotated[list[float] | list[list[float]], BeforeValidator(listed)] | None = None
    names: Names | None = None
    outputs: Names | None = Field(default=None, min_length=1)
    numpy: bool = False
    vectorized: bool = True
    timeout: float | None = Field(default=None, gt=0)
    retries: int = Field(default=0, ge=0)

    @property
    def dim(self) -> int:
        """The number of axes."""
        return len(self.lower) or sum(each.dim for each in self.prior or self.distribution or ())

    @property
    def axes(self) -> list[str]:
        """The names of the axes."""
        return (
            self.names
            or column_names(self.prior or self.distribution or ())
            or default_axes(self.dim)
        )

    @field_validator("command", mode="before")
    @classmethod
    def _is_no_shell_string(cls, value: Any) -> Any:
        if isinstance(value, str):
            raise ValueError(
                'should be a list such as ["./solver", "{x1}"], not one string; no shell is used'
            )
        if isinstance(value, list):
            return [str(item) if type(item) in (int, float) else item for item in value]
        return value

    @model_validator(mode="after")
    def _keys_fit_together(self) -> Self:
        given = self.model_fields_set
        if len(given & {"function", "command", "umbridge"}) > 1:
            raise ValueError("give only one of function, command and umbridge")
        region = given & {"lower", "upper", "distribution", "prior"}
        if region not in ({"lower", "upper"}, {"distribution"}, {"prior"}):
            raise ValueError("give either lower and upper, or a distribution, or a prior")
        if "start" in given and "prior" not in given:
            raise ValueError("start applies only to a prior")
        owners = {"function": ("numpy", "vectorized"), "command": ("retries",)}
        for owner, keys in owners.items():
            if owner not in given and (stray := given.intersection(keys)):
                raise ValueError(f"{min(stray)} applies only to a {owner}")
        if "timeout" in given and not given & {"command", "umbridge"}:
            raise ValueError("timeout applies only to a command or to umbridge")
        if self.names and column_names(self.prior or self.distribution or ()):
            raise ValueError("give either names, or a name in each entry of the distribution")
        if self.names is not None and len(self.names) != self.dim:
            raise ValueError(f"there are {len(self.names)} names for {self.dim} axes")
        check_names([*self.axes, *(self.outputs or [VALUE])])
        return self

    @field_validator("function")
    @classmethod
    def _names_a_file_and_a_function(cls, value: str) -> str:
        split_reference(value, "function")
        return value


class RunConfig(Table):
    """A whole config. `build_method` checks ``method``, because that takes importing torch."""

    budget: int = Field(default=256, ge=1)
    rtol: float = Field(default=0.0, ge=0)
    atol: float = Field(default=0.0, ge=0)
    seed: int = Field(default=0, ge=0)
    noise: float | Literal["fit"] | None = None
    checkpoint: PathText | None = None
    batch_size: int | None = Field(default=None, ge=1)
    workers: int = Field(default=1, ge=1, le=MAX_WORKERS)
    dask: str | None = Field(default=None, min_length=1)
    asynchronous: bool = False
    on_failure: Literal["raise", "missing", "zero"] = "raise"
    problem: ProblemTable | None = None
    integrand: IntegrandTable | None = None
    method: MethodTable = Field(default_factory=dict)

    def run_settings(self) -> dict[str, Any]:
        """The keys that go to an `Integrator` as they are."""
        return self.model_dump(include={"budget", "rtol", "atol", "seed", "noise", "on_failure"})

    def journal(self, path: Path) -> Path:
        """The journal of the config at ``path``: its ``checkpoint``, or else a file beside it."""
        return path.parent / os.path.expanduser(self.checkpoint or f"{path.stem}.journal")

    @field_validator("noise", mode="before")
    @classmethod
    def _is_a_deviation_or_fit(cls, value: Any) -> Any:
        if value != "fit" and not (type(value) in (int, float) and 0 <= value < math.inf):
            raise ValueError(f'should be a standard deviation or "fit", not {value!r}')
        return value

    @model_validator(mode="after")
    def _has_one_executor(self) -> Self:
        if self.dask is not None and "workers" in self.model_fields_set:
            raise ValueError("give workers (on this machine) or dask (a cluster), not both")
        if self.asynchronous and self.dask is None and self.workers == 1:
            raise ValueError("asynchronous needs dask, or more than one of workers")
        return self

    @model_validator(mode="after")
    def _has_one_target(self) -> Self:
        if (self.problem is None) == (self.integrand is None):
            raise ValueError(
                "give exactly one of the tables [problem] (built in) and [integrand] (your own)"
            )
        return self
