"""Running a Python file that a config names."""

from __future__ import annotations

import importlib.util
import sys
import traceback
from pathlib import Path
from types import ModuleType

from torch_hbq.cli.errors import ConfigError


def split_reference(reference: str, kind: str = "name") -> tuple[str, str]:
    """The file and the name in ``file.py:name``. Raises `ValueError` for any other form."""
    file, _, name = reference.rpartition(":")
    if not (file.endswith(".py") and name.isidentifier()):
        raise ValueError(f"should look like 'file.py:{kind}', not {reference!r}")
    return file, name


def import_file(path: Path, where: str, *, travels: bool) -> ModuleType:
    """Run the file at ``path`` as a module.

    Args:
        path: The file.
        where: The dotted key that names it, for messages.
        travels: Whether what it defines will be sent to other processes.
    """
    # The prefix keeps a file called, say, signal.py from replacing the module of that name.
    spec = importlib.util.spec_from_file_location(f"_torch_hbq_integrand_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise ConfigError(f"{where}: no file {path} (paths are relative to the config)")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f"{path.name}, line {lines[-1]}," if lines else path.name
        raise ConfigError(
            f"{where}: {place} raised {type(error).__name__} on import: {error}"
        ) from error
    if travels:
        # No worker could import it by name. Unlisted, its contents are pickled by value.
        del sys.modules[spec.name]
    return module
