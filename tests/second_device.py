"""A simulated accelerator: it computes on the CPU, but keeps CUDA's rules and counts the work.

Its tensors may not be mixed with the CPU's or turned into arrays. `cholesky_ex` reports failure
only by NaN, and what CUDA refuses under deterministic algorithms is refused.

Importing this registers a backend for the whole process, so only `tests.device_calls` does.
"""

from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch.utils import backend_registration

aten = torch.ops.aten
CPU = torch.device("cpu")
FACTORIES = [
    *(aten.empty.memory_format, aten.empty_strided.default, aten.eye.default, aten.eye.m),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step),
    *(aten.linspace.default, aten.logspace.default),
    *(aten.tril_indices.default, aten.triu_indices.default),
]
COPIES = {"copy_", "_to_copy"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# These make the host wait, since it needs a value or a size.
READS = {"_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "_unique2"}
READS |= {"unique_dim", "unique_consecutive", "_linalg_check_errors"}
# Beside pointwise operations, these take a number from the CPU as a tensor without dimensions.
TAKE_SCALARS = {"fill_", "where", "masked_fill", "masked_fill_"}


class Backend(backend_registration._DummyBackendModule):
    def manual_seed(self, seed):
        pass


backend_registration._setup_privateuseone_for_python_backend("second", Backend())
torch.autograd.set_multithreading_enabled(False)
DEVICE = torch.device("second", 0)


@dataclass
class Hardware:
    """`counts` has the "operations", the "reads" by the host and the "uploads" from it."""

    has_float64: bool = True
    counts: Counter = field(default_factory=Counter)


hardware = Hardware()


@contextmanager
def simulated(has_float64=True):
    """Start counting anew, on a device like CUDA or, without float64, like Apple's MPS."""
    hardware.has_float64, hardware.counts = has_float64, Counter()
    try:
        yield hardware.counts
    finally:
        hardware.has_float64 = True


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if held.dtype == torch.float64 and not hardware.has_float64:
            raise TypeError("this device does not support float64")
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        tensor.held = held
        return tensor

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self):
        raise TypeError("a tensor on the device cannot become an array; use cpu() first")

    def __repr__(self):
        return f"OnDevice({self.held})"

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return execute(op, *args, **(kwargs or {}))


def mapped(function, value):
    """`function` of each tensor in nested lists. Torch's pytrees take far longer."""
    if isinstance(value, (list, tuple)):
        return type(value)([mapped(function, each) for each in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def execute(op, *args, **kwargs):
    name, tensors = op._opname, []

    def unwrapped(tensor):
        tensors.append(tensor)
        return tensor.held if type(tensor) is OnDevice else tensor

    plain_args = mapped(unwrapped, args)
    plain_kwargs = {k: CPU if k == "device" else mapped(unwrapped, v) for k, v in kwargs.items()}
    stays = kwargs.get("device") != CPU
    if name in COPIES:
        source = args[1] if name == "copy_" else args[0]
        stays = isinstance(args[0], OnDevice) if name == "copy_" else stays
        if stays != isinstance(source, OnDevice):
            hardware.counts["uploads" if stays else "reads"] += 1
    else:
        check_rules(op, name, args, tensors)
        masked = name in INDEXING and any(each.dtype == torch.bool for each in tensors[1:])
        hardware.counts["reads"] += name in READS or masked
    hardware.counts["operations"] += not op.is_view

    outputs = op(*plain_args, **plain_kwargs)
    if name == "linalg_cholesky_ex":
        outputs = failing_silently(*outputs)

    def wrapped(output):
        for tensor in () if op.is_view else tensors:
            if getattr(tensor, "held", tensor) is output:  # it was changed in place
                return reshaped_like(tensor, output)
        return OnDevice(output) if stays else output

    return mapped(wrapped, outputs)


def check_rules(op, name, args, tensors):
    on_host = [each for each in tensors if not isinstance(each, OnDevice)]
    if not on_host:
        mixed = False
    elif name in INDEXING:  # indices may come from the host, and so may one value
        mixed = not isinstance(args[0], OnDevice) or any(
            each is value and each.dim() for each in on_host for value in args[2:3]
        )
    elif torch.Tag.pointwise in op.tags or name in TAKE_SCALARS:
        written = name.endswith("_") and not isinstance(args[0], OnDevice)
        mixed = written or any(each.dim() for each in on_host)
    else:
        mixed = True
    if mixed:
        raise RuntimeError(f"{op} expected all tensors to be on the same device")
    real_sum = name in ("cumsum", "cumsum_") and args[0].is_floating_point()
    varies = real_sum or name in ("kthvalue", "histc", "put_") or op is aten.median.dim
    if varies and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{op} does not have a deterministic implementation")


def failing_silently(factor, failed):
    order = torch.arange(1, factor.shape[-1] + 1)
    lost = (failed[..., None] > 0) & (order >= failed[..., None])
    return factor.masked_fill_(lost[..., None, :] & lost[..., None], torch.nan), 0 * failed


def reshaped_like(tensor, held):
    """An operation in place may have given the values another shape, which the wrapper follows."""
    if (tensor.shape, tensor.stride()) != (held.shape, held.stride()):
        tensor.data = OnDevice(held)
    return tensor


library = torch.library.Library("aten", "IMPL")
for factory in [*FACTORIES, aten._local_scalar_dense.default]:  # new_tensor calls the last
    library.impl(factory, lambda *a, op=factory, **k: execute(op, *a, **k), "PrivateUse1")
library.impl(
    "_copy_from", lambda source, to, *_: execute(aten.copy_.default, to, source), "PrivateUse1"
)
