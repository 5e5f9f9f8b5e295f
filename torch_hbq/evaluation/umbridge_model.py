"""A model behind a UM-Bridge server as an integrand."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

from torch_hbq.evaluation.extras import import_extra
from torch_hbq.evaluation.simulator import (
    MismatchError,
    Simulator,
    SimulatorError,
    UnavailableError,
)
from torch_hbq.support.validation import check_number

__all__ = ["UMBridgeModel"]

# Python's server writes numbers that are not finite as Python does, which is not JSON.
BARE_WORD = re.compile(r"(?<=[\[,\s])(-?)(inf|nan)(?=\s*[,\]])")
SHOWN_CHARACTERS = 300


class UMBridgeModel(Simulator):
    """Sends each point to a UM-Bridge server. It needs the ``umbridge`` extra.

    The coordinates fill the model's input vectors in order, and every entry of its output
    vectors is one integrand.

    Args:
        url: The server, such as ``"http://localhost:4242"``.
        name: The model's name on it.
        config: The options that are sent with every request.
        timeout: The seconds to wait for an answer. The server is not told to stop.

    Attributes:
        dim: The number of coordinates that the model takes.

    Raises:
        RuntimeError: If the server does not answer, or cannot evaluate such a model.
    """

    def __init__(
        self,
        url: str,
        name: str = "forward",
        config: Mapping[str, Any] | None = None,
        *,
        timeout: float | None = None,
    ) -> None:
        umbridge = import_extra("umbridge", "umbridge")
        self._config, self._url, self._name = dict(config or {}), url.rstrip("/"), name
        self._timeout = None if timeout is None else check_number("timeout", timeout, above=0)
        # The client raises plain `Exception`s.
        try:
            # The client would wait for ever on a server that hangs.
            import_extra("requests", "umbridge").get(f"{self._url}/Info", timeout=self._timeout)
            model = umbridge.HTTPModel(self._url, name)
            self._sizes: list[int] = model.get_input_sizes(self._config)
        except Exception as error:
            raise SimulatorError(f"cannot use the model {name!r} at {url}: {error}") from error
        if not model.supports_evaluate():
            raise SimulatorError(f"the model {name!r} at {url} does not support Evaluate")
        self.dim = sum(self._sizes)

    def __call__(self, point: Iterable[float]) -> list[float]:
        coordinates = [float(coordinate) for coordinate in point]
        if len(coordinates) != self.dim:
            raise MismatchError(f"the model takes {self.dim} coordinates, got {len(coordinates)}")
        rest = iter(coordinates)
        text = self._evaluate([list(islice(rest, size)) for size in self._sizes])
        try:
            return _values(text)
        except (ValueError, TypeError, KeyError) as error:
            raise SimulatorError(f"{self._url} gave no value: {text[:SHOWN_CHARACTERS]}") from error

    def describe(self) -> str:
        # The address is left out, since on a cluster it changes with every job.
        return f"the UM-Bridge model {self._name} with {json.dumps(self._config, sort_keys=True)}"

    def _evaluate(self, inputs: list[list[float]]) -> str:
        """The server's answer. The library's client has no time-out, and cannot read infinities."""
        requests = import_extra("requests", "umbridge")
        request = {"name": self._name, "input": inputs, "config": self._config}
        try:
            return str(
                requests.post(f"{self._url}/Evaluate", json=request, timeout=self._timeout).text
            )
        except requests.ReadTimeout:
            raise SimulatorError(f"{self._url} took longer than {self._timeout:g} s") from None
        except requests.RequestException as error:
            raise UnavailableError(f"{self._url} gave no value: {error}") from error


def _values(answer: str) -> list[float]:
    spelt = BARE_WORD.sub(lambda word: f"{word[1]}Infinity" if word[2] == "inf" else "NaN", answer)
    # The C++ server writes null for any number that is not finite.
    vectors = json.loads(spelt)["output"]
    return [math.nan if value is None else float(value) for vector in vectors for value in vector]
