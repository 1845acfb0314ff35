"""Points far beyond a density's mass, where ordinary formulas overflow or raise. That counts as zero density."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dqmc.devices import is_out_of_memory
from dqmc.errors import DqmcError
from dqmc.estimators.integrands.densities import Density, checked_densities
from dqmc.noise.bases import Base
from dqmc.noise.defensive import Defensive
from dqmc.transfers import CPU, to_host, upload
from dqmc.transport.adapters import unvalidated_distributions

SPLIT_PARTS = 8
# A far point counts for nothing if its log-weight is this far below the largest. It then gets one that is lower still.
NEGLIGIBLE, NOTHING = 60.0, 200.0
# A standard normal lies this far beyond its typical radius less than once in a million draws.
FAR_RADIUS = 4.0


def far_rows(z: Tensor, log_q: Tensor, base: Base) -> Tensor:
    """Which of a base's latents z (n, dim) the model's own law, or the base's main part, would hardly have drawn."""
    is_far = z.norm(dim=1) > math.sqrt(z.shape[1]) + FAR_RADIUS
    return is_far | base.is_far(z, log_q) if isinstance(base, Defensive) else is_far


def forgiving(
    density: Callable[[Tensor], Tensor],
    x: Tensor,
    is_far: Tensor,
    on_failure: Callable[[Exception, Tensor], None] | None = None,
) -> Tensor:
    """log_prob at x, in float64 on the CPU. A batch that raises is split until the far points at fault are found."""
    try:
        values = density(x).cpu()
    except Exception as error:
        if isinstance(error, DqmcError) or is_out_of_memory(error) or not is_far.any():
            raise
        if len(x) == 1:
            if on_failure is not None:
                on_failure(error, x)
            return torch.full((1,), -math.inf, dtype=torch.float64, device=CPU)
        parts = zip(x.chunk(SPLIT_PARTS), is_far.chunk(SPLIT_PARTS), strict=True)
        return torch.cat([forgiving(density, *part, on_failure) for part in parts])
    return checked_densities(values.detach().double(), x, forgiven=is_far)


def with_far_points(
    density: Density, x: Tensor, log_det: Tensor, log_q: Tensor, is_far: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The samples, log |det| and log_prob of a batch whose latents have the log-density `log_q`, (n,).

    The best point stands in for each far one that counts for nothing, so that f never sees those. Their weights are
    tiny and not 0, which the error bar would take for an edge of the density's support.
    """
    is_finite, log_det = to_host(x.flatten(1).isfinite().all(1), log_det)
    is_far = is_far | ~is_finite
    log_pi = torch.full_like(log_q, -math.inf)
    # The near ones come first and alone, so that they settle how the density is called, and meet all its checks.
    if not is_far.all():
        log_pi[~is_far] = forgiving(density, x[upload(~is_far, x.device)], is_far[~is_far])
    if (usable := is_far & is_finite & log_det.isfinite()).any():
        with unvalidated_distributions(), np.errstate(all="ignore"):
            log_pi[usable] = forgiving(density, x[upload(usable, x.device)], is_far[usable])

    log_w = (log_pi + log_det - log_q).nan_to_num(-math.inf, -math.inf, -math.inf)
    best = log_w.argmax() if log_w.max() > -math.inf else is_finite.int().argmax()
    is_dropped = is_far & ~(log_w > log_w[best] - NEGLIGIBLE)
    rows = torch.arange(len(x), device=CPU).where(~is_dropped, best)
    log_det = log_det.where(~is_dropped, (log_det[best] - log_q[best]).nan_to_num(0.0, 0.0, 0.0) + log_q)
    x = x[upload(rows, x.device)]
    return x if is_finite.any() else torch.zeros_like(x), log_det, log_pi[rows] - NOTHING * is_dropped
