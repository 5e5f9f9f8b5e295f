"""Hierarchical Bayesian Quadrature: integrals of expensive functions, with error bars."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_hbq.api.batch import integrate_batch
    from torch_hbq.api.boxes import from_data, integrate
    from torch_hbq.api.expectations import expectation, log_evidence
    from torch_hbq.api.fitted_model import integrate_model
    from torch_hbq.api.loading import load
    from torch_hbq.api.probability import probability
    from torch_hbq.api.studies import quantile, sensitivity
    from torch_hbq.coordinates.box import Box
    from torch_hbq.coordinates.charts.distributions import GaussianCopula
    from torch_hbq.evaluation.command import Command
    from torch_hbq.evaluation.journal import JournalError, JournalWriteError
    from torch_hbq.evaluation.umbridge_model import UMBridgeModel
    from torch_hbq.run.batch_result import BatchResult
    from torch_hbq.run.distribution_integrator import DistributionIntegrator
    from torch_hbq.run.errors import IntegrandError
    from torch_hbq.run.integrator import Integrator
    from torch_hbq.run.method import Method
    from torch_hbq.run.result import Result
    from torch_hbq.support.status import Status

__all__ = [
    "BatchResult",
    "Box",
    "Command",
    "DistributionIntegrator",
    "GaussianCopula",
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
    "load",
    "log_evidence",
    "probability",
    "quantile",
    "sensitivity",
]

# Names are imported on first use, so that the command line's help does not wait for torch.
_HOMES = {
    "BatchResult": "run.batch_result",
    "Box": "coordinates.box",
    "Command": "evaluation.command",
    "DistributionIntegrator": "run.distribution_integrator",
    "GaussianCopula": "coordinates.charts.distributions",
    "IntegrandError": "run.errors",
    "Integrator": "run.integrator",
    "JournalError": "evaluation.journal",
    "JournalWriteError": "evaluation.journal",
    "Method": "run.method",
    "Result": "run.result",
    "Status": "support.status",
    "UMBridgeModel": "evaluation.umbridge_model",
    "expectation": "api.expectations",
    "from_data": "api.boxes",
    "integrate": "api.boxes",
    "integrate_batch": "api.batch",
    "integrate_model": "api.fitted_model",
    "load": "api.loading",
    "log_evidence": "api.expectations",
    "probability": "api.probability",
    "quantile": "api.studies",
    "sensitivity": "api.studies",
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
