"""Users' log-densities, as checked functions of a batch."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from dqmc.devices import has_float64, widest_float
from dqmc.errors import DqmcError
from dqmc.estimators.uncertainty.rounding import NOTABLE_ROUNDING, rounding_of
from dqmc.labelled.parameters import OfParameters, Parameters
from dqmc.transfers import CPU
from dqmc.transport.adapters import CALL_ERRORS, Adapter, Convention, describe_sample

LogProb = Callable[[Any], Any]


def as_log_prob(target: LogProb | Distribution) -> LogProb:
    """A distribution's batch dimensions count as independent coordinates, and off its support the density is zero."""
    if isinstance(target, Distribution):
        return partial(_of_distribution, target)
    if not callable(target):
        raise DqmcError(f"log_prob must be a function or a torch distribution, not a {type(target).__name__}.")
    return target


def _of_distribution(target: Distribution, x: Tensor) -> Tensor:
    shape = target.batch_shape + target.event_shape
    if x[0].numel() != shape.numel():
        raise DqmcError(f"The distribution has {shape.numel()} dimensions, and the samples have {x[0].numel()}.")
    x, support = x.reshape(len(x), *shape), support_of(target)
    inside = x.new_ones(len(x), dtype=torch.bool) if support is None else support.check(x).view(len(x), -1).all(1)
    values = x.new_full((len(x),), -math.inf, dtype=widest_float(x.device))
    if x.is_cpu and not inside.any():
        return values
    try:
        found = target.log_prob(with_stand_ins(x, inside))
    except ValueError:  # the distribution refuses points off its support
        if inside.any():
            raise
        return values
    return found.to(values.dtype).view(len(x), -1).sum(1).where(inside, values)


def with_stand_ins(x: Tensor, is_usable: Tensor) -> Tensor:
    """`x` with a usable row in place of each other one. Leaving those out would make the host wait for their count."""
    rows = torch.where(is_usable, torch.arange(len(x), device=x.device), is_usable.int().argmax())
    return x.index_select(0, rows)


def support_of(distribution: Distribution) -> Any:
    try:
        return distribution.support
    except NotImplementedError:
        return None


class Density(Adapter):
    """Also tries the other precision, and one NumPy point at a time, as emcee and dynesty call a density."""

    last_convention = "Given one point"

    def __init__(self, function: LogProb, device: torch.device = CPU, parameters: Parameters | None = None) -> None:
        is_named = parameters is not None and getattr(function, "func", None) is not _of_distribution
        super().__init__(
            "log_prob", OfParameters(function, parameters) if parameters and is_named else function, device
        )

    def conventions(self, x: Tensor) -> dict[Convention, bool]:
        forms = super().conventions(x)
        other = torch.float32 if x.dtype == torch.float64 else torch.float64
        forms |= {partial(_converted, other, form): on_host for form, on_host in forms.items()}
        return forms | {self._point_by_point: True}

    def _point_by_point(self, x: Tensor) -> Any:
        values = (self.function(point) for point in x.detach().cpu().double().numpy().copy())
        firsts = (value[0] if isinstance(value, tuple | list) else value for value in values)  # emcee's blobs follow
        return [np.asarray(value).reshape(()) if np.size(value) == 1 else value for value in firsts]

    def check(self, values: Tensor, rows: int) -> None:
        if values.shape != (rows,):
            raise DqmcError(
                f"log_prob returned shape {tuple(values.shape)} for {rows} samples, and must return ({rows},). "
                "Sum or squeeze the other dimensions."
            )

    def _first_call(self, x: Tensor) -> Tensor:
        # A function of one point can mistake a batch for a point if the sizes agree, and then returns nonsense.
        values = super()._first_call(x if len(x) not in (1, x[0].numel()) else torch.cat([x, x[:1], x[:1], x[:1]]))
        values = values[: len(x)]
        found = values.detach().cpu().double()
        if rounding_of(found) > NOTABLE_ROUNDING / 8:
            values = self._sharpened(x, values)
        if len(x) > 2:
            self._check_rows(x, values.detach().cpu().double())
        return values

    def _sharpened(self, x: Tensor, coarse: Tensor) -> Tensor:
        """Most densities follow their argument's precision, so float64 samples cure a large float32 sum."""
        assert self.convention is not None
        try:
            values = self._through(finer := partial(_converted, torch.float64, self.convention), x)
        except CALL_ERRORS:
            return coarse
        self.convention = finer
        return values

    def _check_rows(self, x: Tensor, values: Tensor) -> None:
        def differs(rows: Tensor) -> bool:
            again, before = self(x[rows]).detach().cpu().double(), values[rows]
            return bool(((again - before).abs() > 1e-3 + 1e-5 * before.abs()).any())

        # Without its best rows, a batch shows a subtracted maximum too. A noisy density differs from call to call.
        others = values.nan_to_num(-math.inf).argsort(descending=True)[max(int(values.isfinite().sum()) // 2, 1) :][:2]
        if differs(others) and not differs(torch.arange(len(x), device="cpu")):
            raise DqmcError(
                "log_prob's value for a sample changes with the other rows of its batch, so the weights would be "
                "wrong. Do not normalize over the batch or subtract its maximum: dqmc works in log space."
            )


def _converted(dtype: torch.dtype, form: Convention, x: Tensor) -> Any:
    return form((x if has_float64(x.device) else x.cpu()).to(dtype))


def checked_densities(values: Tensor, x: Tensor, forgiven: Tensor | None = None) -> Tensor:
    """NaN and +inf are errors, except in the `forgiven` rows, where they become -inf."""
    if forgiven is not None:
        values = values.masked_fill(forgiven & ~(values < math.inf), -math.inf)
    invalid = ~(values < math.inf)
    if invalid.any():
        raise DqmcError(
            f"log_prob returned {values[invalid][0].item()} at {describe_sample(x.cpu()[invalid][0])}. Return "
            "-inf where the density is zero, or give dqmc.fit the parameters' constraints."
        )
    return values
