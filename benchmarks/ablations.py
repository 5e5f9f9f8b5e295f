"""The variants of ``python -m benchmarks ablation``: the default, less one ingredient each."""

from dataclasses import replace

from torch_hbq import Method

__all__ = ["ABLATIONS"]

DEFAULT = Method.default()

ABLATIONS: dict[str, Method] = {
    "no splits": replace(DEFAULT, split_test=None),
}
