"""Many integrals at once."""

from torch_hbq.batch.api import integrate_batch
from torch_hbq.batch.result import BatchResult

__all__ = ["BatchResult", "integrate_batch"]
