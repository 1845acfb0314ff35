"""The user's f, as a checked function of a batch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dqmc.errors import DqmcError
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

    f gets what the model's own code returns, be that NumPy's or xarray's, since `x.var(axis=1)` runs on all three with
    different meanings. If it fails on that, it gets tensors, then arrays, then xarray's objects. Named variables come
    as a dictionary. Two mistakes that would give a wrong answer with no error are refused.
    """

    def __init__(self, function: Callable[..., Any], transport: Transport) -> None:
        self.transport = transport
        self._users_function = function
        if transport.named_parameters is not None:
            function = OfParameters(function, transport.named_parameters)
        super().__init__("f", function, transport.device)
        self._may_overflow = not transport.allows_overflow

    def __call__(self, x: Tensor) -> Tensor:
        values = super().__call__(x)
        if x.dtype in NARROW_INTEGERS and self._may_overflow and self._differs_on_floats(x, values):
            raise DqmcError(
                f"The samples are {x.dtype}, and f gives other values for the same numbers as floats. Such integers "
                "wrap around in a product or a difference, so convert them to floats first. If f means what it does, "
                "pass allow_overflow=True to from_sampler (in a command, task.allow_overflow=true), or begin f by "
                f"converting x to {x.dtype}."
            )
        return values

    def candidates(self, x: Tensor) -> list[Candidate]:
        candidates = super().candidates(x)
        if set(self.transport.libraries) - {"torch"}:
            candidates.insert(0, Candidate(self._as_returned, on_host=True))
        labels = self.transport.labels
        if labels is not None and labels.layouts:
            candidates.append(Candidate(self._with_xarray, on_host=True))
        return candidates

    def _as_returned(self, x: Tensor) -> Any:
        labels, libraries = self.transport.labels, self.transport.libraries
        if labels is None or set(libraries) == {"numpy"}:
            return self._with_numpy(x)
        try:
            if set(libraries) == {"xarray"}:
                return self._with_xarray(x)
            dataset = labels.to_xarray(x.clone(), ("member",)) if "xarray" in libraries else {}
            parts: dict[str, Any] = {}
            for (name, part), library in zip(labels.split(x.clone()).items(), libraries, strict=True):
                as_array = dataset[name] if library == "xarray" else part.detach().cpu().numpy()
                parts[name] = part if library == "torch" else as_array
            return self._users_function(parts)
        except KeyError as error:  # xarray's answer to an index that was meant for a tensor
            raise IndexError(*error.args) from error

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
            self._may_overflow = False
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
