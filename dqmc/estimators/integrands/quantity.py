"""The user's f, as a checked function of a batch."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dqmc.errors import DqmcError, DqmcWarning
from dqmc.labelled.parameters import OfParameters
from dqmc.transport import Transport
from dqmc.transport.adapters import Candidate, LabelledAdapter
from dqmc.transport.rounding import SAFETY_FACTOR, TRIES, gap_between

# A product or a difference of two pixels or tokens can overflow these.
NARROW_INTEGERS = (torch.uint8, torch.int8, torch.int16)
# Between f on integers and on floats. Gaps within these are negligible, and wrapping around goes far beyond.
RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 1e-3, 1e-6


class Quantity(LabelledAdapter):
    """The adapter for f, from samples (n, ...) of `transport` to values (n, ...).

    f gets named variables as a dictionary, and labelled samples as xarray's objects if it fails on tensors and arrays.
    The first call also looks for two mistakes that would give a wrong answer with no error.
    """

    def __init__(self, function: Callable[..., Any], transport: Transport) -> None:
        self.transport = transport
        self._users_function = function
        if transport.named_parameters is not None:
            function = OfParameters(function, transport.named_parameters)
        super().__init__("f", function, transport.device)

    def candidates(self, x: Tensor) -> list[Candidate]:
        candidates = super().candidates(x)
        labels = self.transport.labels
        if labels is not None and labels.layouts:
            candidates.append(Candidate(self._with_xarray, on_host=True))
        return candidates

    def _with_xarray(self, x: Tensor) -> Any:
        """As a Dataset if the model named its variables, and else as a DataArray."""
        labels = self.transport.labels
        assert labels is not None
        dataset = labels.to_xarray(x.clone(), ("member",))
        if labels.are_named:
            return self._users_function(dataset)
        return self._users_function(next(iter(dataset.values())))

    def _first_call(self, x: Tensor) -> Tensor:
        values = super()._first_call(x)
        if self._has_broadcast_rows(x, values):
            raise DqmcError(
                f"f returned shape {tuple(values.shape)} for {len(x)} samples: inside it, an (n, 1) tensor has "
                "broadcast against an (n,) one. Squeeze the first."
            )
        if x.dtype in NARROW_INTEGERS and self._differs_on_floats(x, values):
            warnings.warn(
                f"The samples are {x.dtype}, and f gives other values for the same numbers as floats. Such integers "
                "wrap around in a product or a difference. Unless f needs them, return the samples as floats.",
                DqmcWarning,
                stacklevel=2,
            )
        return values

    def _has_broadcast_rows(self, x: Tensor, values: Tensor) -> bool:
        """Values (n, n, ...) may be right by coincidence. If so, a single sample gives n components too."""
        n = len(x)
        is_square = n > 1 and values.shape[:2] == (n, n)
        return is_square and self(x[:1]).shape[1:] != values.shape[1:]

    def _differs_on_floats(self, x: Tensor, values: Tensor) -> bool:
        try:
            on_floats = self(x.float())
        except Exception:  # f needs integers
            return False
        if on_floats.shape != values.shape:
            return True
        if torch.allclose(
            on_floats.cpu().double(), values.cpu().double(), RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE, equal_nan=True
        ):
            return False
        # The same call shows what f's kernels do by chance. A nudge could take an index out of its range.
        by_chance = (gap_between(self(x.float()), on_floats) for _ in range(TRIES))
        return all(gap_between(on_floats, values) > SAFETY_FACTOR * gap for gap in by_chance)
