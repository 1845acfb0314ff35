"""Trials on a few latents that a map keeps the promises on which estimates rest."""

from collections.abc import Callable

import torch
from torch import Tensor

from dqmc.errors import DqmcError

Map = Callable[[Tensor], Tensor]
DIFFERENCE_STEPS = (2e-2, 6e-3, 2e-3)
NOTABLE_LOG_DET = 1e-3


def trial_latents(count: int, shape: tuple[int, ...]) -> Tensor:
    return torch.randn(count, *shape, generator=torch.Generator().manual_seed(0), device="cpu", dtype=torch.float32)


def as_rows(x: Tensor) -> Tensor:
    return x.detach().cpu().double().reshape(len(x), -1).nan_to_num(0.0, 0.0, 0.0)


def tolerance_of(*dtypes: torch.dtype) -> float:
    """Some kernels differ in their last digits from call to call, and from row to row."""
    return max([1e-3, *(8 * torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point)])


def check_rows(function: Map, shape: tuple[int, ...], dtype: torch.dtype, batch_size: int) -> None:
    """One latent must give one sample, in any call, at any position and beside any neighbours."""
    rows = min(batch_size, 3)
    a, b, c, d = trial_latents(4, shape)
    first = torch.stack([a, b, c][:rows])
    output = function(first)
    before = as_rows(output)
    scale = (before - before.mean(0)).norm(dim=1).max() if rows > 1 else before.norm()
    rounding = 4 * torch.finfo(output.dtype).eps * before.norm() if output.is_floating_point() else 0
    allowed = (
        max(tolerance_of(dtype, output.dtype), 5e-2 * torch.is_autocast_enabled(output.device.type)) * scale + rounding
    )
    if rows > 1 and (as_rows(function(torch.stack([b, b, 2 * d][:rows])))[:2] - before[1]).norm(dim=1).max() <= allowed:
        return
    if (as_rows(function(first)) - before).norm() > allowed:
        raise DqmcError(
            "The map gave two different samples for one latent, so it draws noise of its own. Wrap it with "
            "dqmc.from_sampler, which spreads that noise too, or make it deterministic."
        )
    if rows > 1:
        raise DqmcError(
            "A sample changes with the other rows of its batch, or with its place among them, so the estimate would "
            "depend on the batch size. Make the map treat each row on its own (no batch statistics, no seeded noise), "
            "or pass batch_size=1."
        )


def check_log_det(function: Map, log_det: Map, shape: tuple[int, ...], dtype: torch.dtype, batch_size: int) -> None:
    """Compare `log_det` with finite differences of `function`, which see through no_grad, detach and NumPy.

    Only a gap that stays the same at three step sizes counts: curvature, rounding and kinks give gaps that do not.
    """
    dim = torch.Size(shape).numel()
    z = 1.2 * trial_latents(min(max(256 // dim, 2), 32), shape)

    def mapped(points: Tensor) -> tuple[Tensor, float]:
        x = torch.cat([function(part.view(-1, *shape)) for part in points.reshape(-1, dim).split(batch_size)])
        return as_rows(x).view(len(z), -1, dim), max(torch.finfo(x.dtype).eps, torch.finfo(dtype).eps)

    def log_volume(differences: Tensor) -> Tensor:
        return torch.linalg.slogdet(differences)[1]

    claimed = torch.cat([log_det(part) for part in z.split(batch_size)])
    centre, eps = mapped(z)
    gaps = []
    for step in DIFFERENCE_STEPS:
        ahead, behind = (mapped(z.view(-1, 1, dim) + sign * step * torch.eye(dim).to(z))[0] for sign in (1, -1))
        jacobian = (ahead - behind) / (2 * step)
        gaps.append(log_volume(jacobian) - claimed)
    kink = (log_volume(ahead - centre) - log_volume(centre - behind)).abs()
    inverse = torch.linalg.inv_ex(jacobian)[0]
    rounding = eps * (centre.abs() @ inverse.abs()).sum((1, 2)) / DIFFERENCE_STEPS[-1]
    gap, scatter = gaps[-1].abs(), torch.stack(gaps).amax(0) - torch.stack(gaps).amin(0)
    is_real = (gap > NOTABLE_LOG_DET + rounding) & (gap > 4 * scatter) & (gap > kink)
    if (is_real & claimed.isfinite()).any():
        raise DqmcError(
            f"The map's Jacobian disagrees with finite differences (by {gap[is_real].max():.2g} in the "
            "log-determinant), so importance weights would be wrong. Part of the map hides from autograd: remove "
            "no_grad, detach, .data or NumPy from it."
        )
