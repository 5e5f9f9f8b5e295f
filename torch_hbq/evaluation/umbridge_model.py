"""A model behind a UM-Bridge server as an integrand."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

from torch_hbq.evaluation.extras import import_extra
from torch_hbq.evaluation.simulator import Simulator, SimulatorError

__all__ = ["UMBridgeModel"]


class UMBridgeModel(Simulator):
    """Sends each point to a UM-Bridge server. It needs the ``umbridge`` extra.

    The coordinates fill the model's input vectors in order, and every entry of its output
    vectors is one integrand.

    Args:
        url: The server, such as ``"http://localhost:4242"``.
        name: The model's name on it.
        config: The options that are sent with every request.

    Attributes:
        dim: The number of coordinates that the model takes.

    Raises:
        SimulatorError: If the server does not answer, or cannot evaluate such a model.
    """

    def __init__(
        self, url: str, name: str = "forward", config: Mapping[str, Any] | None = None
    ) -> None:
        umbridge = import_extra("umbridge", "umbridge")
        self._config = dict(config or {})
        # The client raises plain `Exception`s.
        try:
            self._model = umbridge.HTTPModel(url.rstrip("/"), name)
            self._sizes: list[int] = self._model.get_input_sizes(self._config)
        except Exception as error:
            raise SimulatorError(f"cannot use the model {name!r} at {url}: {error}") from error
        if not self._model.supports_evaluate():
            raise SimulatorError(f"the model {name!r} at {url} does not support Evaluate")
        self.dim = sum(self._sizes)

    def __call__(self, point: Iterable[float]) -> list[float]:
        coordinates = [float(coordinate) for coordinate in point]
        if len(coordinates) != self.dim:
            raise ValueError(f"the model takes {self.dim} coordinates, got {len(coordinates)}")
        rest = iter(coordinates)
        try:
            outputs = self._model([list(islice(rest, size)) for size in self._sizes], self._config)
        except Exception as error:
            raise SimulatorError(f"{self._model.url} gave no value: {error}") from error
        return [value for vector in outputs for value in vector]
