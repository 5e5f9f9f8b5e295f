"""Hierarchical Bayesian Quadrature: integrals of expensive functions, with error bars."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_hbq.api import from_data, integrate
    from torch_hbq.batch import BatchResult, integrate_batch
    from torch_hbq.box import Box
    from torch_hbq.distribution_integrator import DistributionIntegrator
    from torch_hbq.errors import IntegrandError
    from torch_hbq.evaluation.command import Command
    from torch_hbq.evaluation.journal import JournalError, JournalWriteError
    from torch_hbq.evaluation.umbridge_model import UMBridgeModel
    from torch_hbq.expectations import expectation, log_evidence
    from torch_hbq.fitted_model import integrate_model
    from torch_hbq.integrator import Integrator
    from torch_hbq.method import Method
    from torch_hbq.result import Result
    from torch_hbq.status import Status

__all__ = [
    "BatchResult",
    "Box",
    "Command",
    "DistributionIntegrator",
    "IntegrandError",
    "Integrator",
    "JournalError",
    "JournalWriteError",
    "Method",
    "Result",
    "Status",
    "UMBridgeModel",
    "expectation",
    "from_data",
    "integrate",
    "integrate_batch",
    "integrate_model",
    "log_evidence",
]

# Names are imported on first use, so that the command line's help does not wait for torch.
_HOMES = {
    "BatchResult": "batch",
    "Box": "box",
    "Command": "evaluation.command",
    "DistributionIntegrator": "distribution_integrator",
    "IntegrandError": "errors",
    "Integrator": "integrator",
    "JournalError": "evaluation.journal",
    "JournalWriteError": "evaluation.journal",
    "Method": "method",
    "Result": "result",
    "Status": "status",
    "UMBridgeModel": "evaluation.umbridge_model",
    "expectation": "expectations",
    "from_data": "api",
    "integrate": "api",
    "integrate_batch": "batch",
    "integrate_model": "fitted_model",
    "log_evidence": "expectations",
}
# The public modules. Every other one is internal.
_SUBMODULES = (
    "acquisition",
    "experiments",
    "kernels",
    "models",
    "plots",
    "problems",
    "recombination",
    "strategies",
    "testing",
    "warps",
)


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
