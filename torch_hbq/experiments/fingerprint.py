"""A digest of an object's settings and code that is the same in every process."""

from __future__ import annotations

import dataclasses
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Set
from functools import cache, cached_property, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn

__all__ = ["fingerprint"]

PACKAGE = Path(__file__).parents[1]
# No method runs the code in these parts of the package, so editing them repeats none of its trials.
OUTER_PARTS = ("cli", "experiments", "plots", "problems")
LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def fingerprint(value: Any) -> str:
    """A digest that changes with anything that ``value`` holds or runs.

    The user's functions and classes count by their code and by the globals that it names, this
    package by its source files, and other libraries by name and version. Data that a function
    reads from a file when it is called cannot be seen.
    """
    digest = hashlib.sha256()
    for token in _tokens(value, {}):
        digest.update(repr(token).encode())
    return digest.hexdigest()


def _tokens(value: Any, seen: dict[int, tuple[int, Any]]) -> Iterator[Any]:
    if value is None or isinstance(value, (bool, int, float, complex, str, bytes)):
        yield value
    elif not isinstance(value, (tuple, frozenset)) and id(value) in seen:
        yield ("again", seen[id(value)][0])
    else:
        if not isinstance(value, (tuple, frozenset)):  # Python may or may not share equal ones.
            seen[id(value)] = len(seen), value  # The reference keeps the id from being reused.
        yield ("begin", type(value).__name__)
        for part in _parts(value):
            yield from _tokens(part, seen)
        yield ("end",)


def _parts(value: Any) -> list[Any]:
    """What decides how ``value`` behaves."""
    if isinstance(value, Tensor):
        value = value.detach().cpu().numpy()
    if isinstance(value, (np.ndarray, np.generic)):
        content = value.tolist() if value.dtype.hasobject else value.tobytes()
        return [str(value.dtype), value.shape, content]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, Set):
        return sorted(map(fingerprint, value))
    if isinstance(value, (list, tuple)):
        return list(value)
    if isinstance(value, (ModuleType, FunctionType, type)):
        return _definition(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, (property, cached_property)):
        return [value.fget if isinstance(value, property) else value.func]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if dataclasses.is_dataclass(value):
        return [type(value), *(getattr(value, f.name, None) for f in dataclasses.fields(value))]
    return [type(value), getattr(value, "__name__", None), _state(value)]


def _state(value: Any) -> Any:
    if isinstance(value, nn.Module):
        # Hooks are filed under a count of all that the process has registered.
        return {k: list(v.values()) if k.endswith("_hooks") else v for k, v in vars(value).items()}
    try:
        return value.__reduce_ex__(2)[1:3]
    except Exception:  # It cannot be pickled, as a lock or an open file cannot.
        return getattr(value, "__dict__", None)


def _definition(value: ModuleType | FunctionType | type) -> list[Any]:
    home = value.__name__ if isinstance(value, ModuleType) else str(value.__module__)
    name = getattr(value, "__qualname__", home)
    top, _, rest = home.partition(".")
    bound = [_closure(value), value.__defaults__] if isinstance(value, FunctionType) else []
    if top == PACKAGE.name:
        return [name, _source_digest(rest), bound]
    module = sys.modules.get(home)
    file = getattr(module, "__file__", None) or ""
    if home != "__main__" and (top in sys.stdlib_module_names or file.startswith(LIBRARY_FOLDERS)):
        wrapped = getattr(value, "__wrapped__", None)
        return [home, name, str(getattr(sys.modules.get(top), "__version__", "")), wrapped]
    if isinstance(value, ModuleType):
        return [name, Path(file).read_bytes() if Path(file).is_file() else None]
    if isinstance(value, type):
        members = {k: v for k, v in vars(value).items() if _is_behaviour(k, v)}
        return [name, value.__bases__, members]
    names = sorted(_names(value.__code__) & value.__globals__.keys())
    named = [value.__globals__[each] for each in names]
    return [name, value.__code__, bound, value.__kwdefaults__, named]


def _is_behaviour(name: str, member: Any) -> bool:
    return inspect.isfunction(member) or not name.startswith(("__", "_abc_"))


def _closure(function: FunctionType) -> list[Any]:
    return [cell.cell_contents for cell in function.__closure__ or ()]


def _names(code: CodeType) -> set[str]:
    nested = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*nested)


@cache
def _source_digest(module: str) -> str:
    """Of the files that decide what a module of this package, such as ``kernels.rbf``, does."""
    part = module.partition(".")[0]
    digest = hashlib.sha256()
    for path in sorted(PACKAGE.rglob("*.py")):
        steps = path.relative_to(PACKAGE).with_suffix("").parts
        if part == "problems":
            relevant = steps[0] == part
        elif part in OUTER_PARTS:
            relevant = ".".join(steps) == module
        else:
            relevant = steps[0] not in OUTER_PARTS
        if relevant:
            digest.update(path.read_bytes())
    return digest.hexdigest()
