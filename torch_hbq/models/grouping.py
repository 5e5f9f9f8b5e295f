"""Deciding which matrices of different sizes are worth padding into one batch."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

__all__ = ["MIDDLE", "Footprint", "batch_entries", "in_groups", "padded", "real_rows", "trimmed"]

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# Matrices are padded to a common size while that wastes fewer entries than this, which cost about
# as much as launching one more batch.
PADDING_ENTRIES = 20_000
# Entries per batch. On a CPU, larger batches fall out of the cache and lose to a loop.
CPU_BATCH_ENTRIES = 2**17
ACCELERATOR_BATCH_ENTRIES = 2**24
# Points are padded with this coordinate, at which every kernel is well behaved.
MIDDLE = 0.5


class Footprint(NamedTuple):
    """What decides an item's batch.

    Attributes:
        size: Its number of points, ``n``.
        device: Their device.
        kind: What else must be the same throughout a batch, such as the number of axes.
        matrices: In how many ``n x n`` matrices its padding would be paid for.
        queries: How many other points it is correlated with.
    """

    size: int
    device: torch.device
    kind: Hashable
    matrices: int = 1
    queries: int = 0

    @classmethod
    def of(cls, X: Tensor, *kind: Hashable, matrices: int = 1, queries: int = 0) -> Footprint:
        """The footprint of an item with ``n x d`` points."""
        size, dim = X.shape
        return cls(size, X.device, (dim, *kind), matrices, queries)


def batch_entries(device: torch.device) -> int:
    """How many matrix entries a batch should hold at most."""
    return CPU_BATCH_ENTRIES if device.type == "cpu" else ACCELERATOR_BATCH_ENTRIES


def in_groups(
    work: Callable[[list[Item]], Sequence[Answer]],
    items: Sequence[Item],
    footprint: Callable[[Item], Footprint],
) -> list[Answer]:
    """The answers of ``work`` for all items, which it gets in groups of like footprint."""
    if len(items) == 1:
        return list(work(list(items)))
    footprints = list(map(footprint, items))
    kinds: dict[Hashable, list[int]] = {}
    for index, own in enumerate(footprints):
        kinds.setdefault(own.kind, []).append(index)
    answers: dict[int, Answer] = {}
    for indices in kinds.values():
        for group in _groups(indices, footprints):
            answers.update(zip(group, work([items[index] for index in group]), strict=True))
    return [answers[index] for index in range(len(items))]


def _groups(indices: list[int], footprints: Sequence[Footprint]) -> Iterator[list[int]]:
    room = batch_entries(footprints[indices[0]].device)
    group: list[int] = []
    area = filled = waste = 0
    for index in sorted(indices, key=lambda each: -footprints[each].size):
        size, _, _, matrices, queries = footprints[index]
        waste += matrices * (area - size * size)
        if group and (waste > PADDING_ENTRIES or filled > room):
            yield group
            group = []
        if not group:
            area, filled, waste = size * size, 0, 0
        group.append(index)
        filled += max(area, size * queries)
    yield group


def padded(tensors: Sequence[Tensor], value: float = 0.0) -> Tensor:
    """Stack ``n x ...`` tensors, each filled up with ``value`` to the largest ``n``."""
    if len(tensors) == 1:
        return tensors[0].unsqueeze(0)
    return pad_sequence(list(tensors), batch_first=True, padding_value=value)


def real_rows(sizes: Sequence[int], device: torch.device) -> Tensor:
    """``b x n`` marks on the rows of `padded` that are no padding."""
    return torch.arange(max(sizes), device=device) < torch.tensor(sizes, device=device)[:, None]


def trimmed(tensor: Tensor, sizes: Sequence[int], copy: bool = False) -> list[Tensor]:
    """Undo `padded`. What is to last should be a ``copy``: a view keeps all rows alive."""
    full = tensor.shape[1]
    rows = [row if n == full else row[:n] for row, n in zip(tensor.unbind(), sizes, strict=True)]
    return [row.clone() for row in rows] if copy else rows
