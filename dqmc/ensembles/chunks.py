"""A statistic of a whole field, a few components at a time and in units in which squares stay finite."""

from collections.abc import Callable

import torch
from torch import Tensor

from dqmc.ensembles.statistics import Statistic
from dqmc.ensembles.verification import centred
from dqmc.estimators.pieces import column_chunks
from dqmc.estimators.uncertainty.influence import TailSummary

# A statistic makes several float64 copies of its members. This keeps each within 16 MiB.
MAX_CHUNK_VALUES = 2**21


def in_chunks(
    statistic: Callable[..., Statistic],
    x: Tensor,
    w: Tensor,
    y: Tensor | None,
    is_missing: Tensor,
    *,
    power: int,
    wants_tails: bool,
    has_edge: bool,
) -> tuple[Statistic, TailSummary | None]:
    """`statistic(x, w)`, or `statistic(x, w, y)` with a truth y (C,), of members x (R, n, C).

    The statistic has the units of x to this `power`. Components that are missing (C,) are computed as zeros.
    The members' influences are as large as x, so only a summary of their tails is returned, and only if it is wanted.
    """
    replicates = len(x)
    values, pseudo_values, stderrs, errors, tails = [], [], [], [], []
    for columns in column_chunks(x.shape[2], w.numel(), MAX_CHUNK_VALUES):
        chunk = x[..., columns].double().where(~is_missing[columns], 0.0)
        unit = _power_of_two_above(chunk.abs().amax((0, 1)))
        if y is None:
            found = statistic(chunk / unit, w)
        else:
            found = statistic(chunk / unit, w, y[columns].nan_to_num(0.0) / unit)
        scale = unit**power
        values.append(found.value * scale)
        pseudo_values.append(found.pseudo_values * scale)
        stderrs.append(found.stderr * scale)
        errors.append((found.stderr if found.error is None else found.error) * scale)
        if wants_tails and found.influence is not None:
            influence = centred(found.influence, w).flatten(0, 1)
            tails.append(TailSummary.in_members(influence, w.flatten(), replicates, has_edge).times(scale))
    whole = Statistic(torch.cat(values), torch.cat(pseudo_values, dim=1), torch.cat(stderrs), error=torch.cat(errors))
    return whole, TailSummary.joined(tails) if tails else None


def _power_of_two_above(size: Tensor) -> Tensor:
    """Dividing by a power of two rounds nothing."""
    return torch.ldexp(torch.ones_like(size), torch.frexp(size).exponent)
