"""One view of backpropagation, forward mode, and the transforms of `torch.func`.

A run decides on plain numbers, and its result is tied to the values afterwards. The transforms
offer no public way to step outside them, so this file alone uses their private interface.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from typing import Any, Self

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_pop_interpreter_stack
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

__all__ = ["CopiedWithoutGraph", "check_unbatched", "is_tracked", "is_transformed", "untracked"]


def is_tracked(tensor: Tensor) -> bool:
    """Whether any kind of differentiation would follow an operation on ``tensor``."""
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    transform = _functorch.peek_interpreter_stack()
    forward = transform is None or transform.key() == _functorch.TransformType.Jvp
    if forward and forward_ad._is_fwd_grad_enabled() and _has_tangent(tensor):
        return True
    if transform is None:
        return False
    if _functorch.maybe_get_level(tensor) == transform.level():
        tensor = _functorch.get_unwrapped(tensor)
    with temporarily_pop_interpreter_stack():
        return is_tracked(tensor)


def is_transformed(tensor: Tensor) -> bool:
    """Whether something other than ordinary backpropagation may follow ``tensor``."""
    return _functorch.peek_interpreter_stack() is not None or _has_tangent(tensor)


def _has_tangent(tensor: Tensor) -> bool:
    return forward_ad.unpack_dual(tensor).tangent is not None


@contextmanager
def untracked() -> Iterator[None]:
    """As `torch.no_grad`, but also for forward mode, and outside all transforms."""
    with ExitStack() as stack:
        while _functorch.peek_interpreter_stack() is not None:
            stack.enter_context(temporarily_pop_interpreter_stack())
        with torch.no_grad(), forward_ad._set_fwd_grad_enabled(False):
            yield


def check_unbatched(name: str, tensor: Tensor) -> None:
    """Raise if `torch.vmap` maps over the tensor called ``name``."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            raise RuntimeError(
                f"torch.vmap cannot map over {name}, since a run chooses its points by the values; "
                "pass all problems to integrate_batch, or return them as the outputs of one "
                "integrand, with shared=True"
            )
        tensor = _functorch.get_unwrapped(tensor)


class CopiedWithoutGraph:
    """Lets `copy.deepcopy` take an object whose tensors have a graph. The copy's have none."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        new = memo[id(self)] = object.__new__(type(self))
        with untracked(), _Detaching():
            vars(new).update(deepcopy(vars(self), memo))
        return new


class _Detaching(TorchFunctionMode):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))
