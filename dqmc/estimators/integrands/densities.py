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
from dqmc.transport.adapters import CALL_ERRORS, Adapter, Candidate, Convention, describe_sample
from dqmc.transport.rounding import Nudge, Rounding

LogProb = Callable[[Any], Any]

# Values rounded in coarser steps are tried in float64. This is well below what a run warns of, since later batches may
# have larger values than the first.
MAX_ROUNDING = NOTABLE_ROUNDING / 8
# A gap between two log-densities of one sample is negligible within these. The first is 0.1% of a weight; the second
# allows for the rounding of a large float32 sum.
ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE = 1e-3, 1e-5
# The size of the batch that shows whether a row's value depends on the others.
RECHECKED_ROWS = 2


def as_log_prob(target: LogProb | Distribution) -> LogProb:
    """A distribution's batch dimensions count as independent coordinates, and off its support the density is zero."""
    if isinstance(target, Distribution):
        return partial(_of_distribution, target)
    if not callable(target):
        raise DqmcError(f"log_prob must be a function or a torch distribution, not a {type(target).__name__}.")
    return target


def _of_distribution(target: Distribution, x: Tensor) -> Tensor:
    """(n,) for samples x (n, ...): `target.log_prob` summed over its batch dimensions, or -inf off the support."""
    n = len(x)
    shape = target.batch_shape + target.event_shape
    if x[0].numel() != shape.numel():
        raise DqmcError(f"The distribution has {shape.numel()} dimensions, and the samples have {x[0].numel()}.")
    x = x.reshape(n, *shape)
    is_inside = _is_on_support(target, x)
    log_zero = x.new_full((n,), -math.inf, dtype=widest_float(x.device))
    if x.is_cpu and not is_inside.any():
        return log_zero
    try:
        terms = target.log_prob(with_stand_ins(x, is_inside))
    except ValueError:  # the distribution refuses points off its support
        if is_inside.any():
            raise
        return log_zero
    log_pi = terms.to(log_zero.dtype).view(n, -1).sum(1)
    return log_pi.where(is_inside, log_zero)


def _is_on_support(target: Distribution, x: Tensor) -> Tensor:
    support = support_of(target)
    if support is None:
        return x.new_ones(len(x), dtype=torch.bool)
    return support.check(x).view(len(x), -1).all(1)


def with_stand_ins(x: Tensor, is_usable: Tensor) -> Tensor:
    """`x` with a usable row in place of each other one. Leaving those out would make the host wait for their count."""
    own_row = torch.arange(len(x), device=x.device)
    first_usable_row = is_usable.int().argmax()
    return x.index_select(0, torch.where(is_usable, own_row, first_usable_row))


def support_of(distribution: Distribution) -> Any:
    """Its constraint, or None for a user's own distribution that declares none."""
    try:
        return distribution.support
    except NotImplementedError:
        return None


class Density(Adapter):
    """The adapter for log_prob, from samples (n, ...) to log-densities (n,).

    Beyond the usual calling conventions, it tries each in the other precision, and then one NumPy point at a time, as
    emcee and dynesty call a density. With `parameters`, a function gets the samples as a dictionary of those.

    `constant_step` is the step of its values if that was too coarse. float64 samples cure all but its own constants.
    """

    last_convention = "Given one point"
    constant_step = 0.0

    def __init__(self, function: LogProb, device: torch.device = CPU, parameters: Parameters | None = None) -> None:
        is_distribution = getattr(function, "func", None) is _of_distribution
        if parameters and not is_distribution:
            function = OfParameters(function, parameters)
        super().__init__("log_prob", function, device)

    def candidates(self, x: Tensor) -> list[Candidate]:
        usual = super().candidates(x)
        other_dtype = torch.float32 if x.dtype == torch.float64 else torch.float64
        converted = [Candidate(partial(_converted, other_dtype, each.convention), each.on_host) for each in usual]
        return [*usual, *converted, Candidate(self._point_by_point, on_host=True)]

    def _point_by_point(self, x: Tensor) -> list[Any]:
        values = []
        for point in x.detach().cpu().double().numpy().copy():
            value = self.function(point)
            if isinstance(value, tuple | list):  # emcee's blobs follow the log-density
                value = value[0]
            if np.size(value) == 1:
                value = np.asarray(value).reshape(())
            values.append(value)
        return values

    def check(self, values: Tensor, rows: int) -> None:
        if values.ndim == 0:
            raise DqmcError(
                f"log_prob returned one number for {rows} samples, and must return ({rows},). Sum over the last axis "
                "only, or wrap a function of one point in torch.vmap."
            )
        if values.shape != (rows,):
            raise DqmcError(
                f"log_prob returned shape {tuple(values.shape)} for {rows} samples, and must return ({rows},). "
                "Sum or squeeze the other dimensions."
            )

    def _through(self, convention: Convention, x: Tensor) -> Tensor:
        values = self.read(convention(x))
        if len(x) == 1 and values.ndim == 0:  # SciPy's distributions squeeze a batch of one
            values = values[None]
        self.check(values, len(x))
        return values

    def _first_call(self, x: Tensor) -> Tensor:
        """Find the calling convention, prefer float64 if the values are coarse, and check that rows are independent."""
        values = super()._first_call(_unlike_a_point(x))[: len(x)]
        if (step := rounding_of(_on_host(values))) > MAX_ROUNDING:
            # Most densities follow their argument's precision, so float64 samples cure a large float32 sum.
            assert self.convention is not None
            in_float64 = partial(_converted, torch.float64, self.convention)
            try:
                values = self._through(in_float64, x)
            except CALL_ERRORS:
                pass
            else:
                self.convention, self.constant_step = in_float64, step
        if len(x) > RECHECKED_ROWS:
            self._check_rows(x, _on_host(values))
        return values

    def _check_rows(self, x: Tensor, values: Tensor) -> None:
        """Refuse a density whose `values` (n,) change when some rows of `x` form a batch of their own."""

        def gap_at(rows: Tensor) -> float:
            before = values[rows]
            gaps = (_on_host(self(x[rows])) - before).abs()
            return gaps.where(gaps > ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * before.abs(), 0).max().item()

        # Rows from the middle of the ranking: without its best row, a batch shows a subtracted maximum too.
        ranking = values.nan_to_num(-math.inf).argsort(descending=True)
        middle = max(int(values.isfinite().sum()) // 2, 1)
        rows = ranking[middle : middle + RECHECKED_ROWS]
        gap = gap_at(rows)
        if not gap:
            return

        def again(nudge: Nudge) -> Tensor:
            """Those rows' values, in the batch and alone, about halfway to the best row, to stay on the support."""
            moved = x.detach().clone()
            moved[rows] = x[rows].lerp(x[ranking[:1]], 0.5 + nudge.size)
            return torch.cat([_on_host(self(moved))[rows], _on_host(self(moved[rows]))])

        is_noisy = gap_at(torch.arange(len(x), device="cpu")) > 0  # such a density differs for the same batch too
        if not is_noisy and not Rounding.of(again(Nudge()), again).reaches(gap):
            raise DqmcError(
                "log_prob's value for a sample changes with the other rows of its batch, so the weights would be "
                "wrong. Give each sum its axis. Do not normalize over the batch or subtract its maximum: dqmc works in "
                "log space."
            )


def _unlike_a_point(x: Tensor) -> Tensor:
    """`x`, with three more rows if it has 1 row or as many as a sample has values.

    A function of one point could take such a batch for a point, and return nonsense of the right shape.
    """
    if len(x) in (1, x[0].numel()):
        return torch.cat([x, x[:1], x[:1], x[:1]])
    return x


def _on_host(values: Tensor) -> Tensor:
    return values.detach().cpu().double()


def _converted(dtype: torch.dtype, convention: Convention, x: Tensor) -> Any:
    if not has_float64(x.device):
        x = x.cpu()
    return convention(x.to(dtype))


def checked_densities(values: Tensor, x: Tensor, forgiven: Tensor | None = None) -> Tensor:
    """The log-densities (n,) at `x`. NaN and +inf are errors, except in the `forgiven` rows, where they become -inf."""
    if forgiven is not None:
        values = values.masked_fill(forgiven & ~(values < math.inf), -math.inf)
    invalid = ~(values < math.inf)
    if invalid.any():
        raise DqmcError(
            f"log_prob returned {values[invalid][0].item()} at {describe_sample(x.cpu()[invalid][0])}. Return "
            "-inf where the density is zero, or give dqmc.fit the parameters' constraints."
        )
    return values
