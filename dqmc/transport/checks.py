"""Trials and audits that a model keeps the promises on which estimates rest."""

import math
from collections import Counter
from collections.abc import Callable

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.noise.interface import DerivedNoise, Noise
from dqmc.samplers.points import DrawShape
from dqmc.samplers.streams import FIRST_NON_NORMAL
from dqmc.transfers import CPU
from dqmc.transport.adapters import CALL_ERRORS
from dqmc.transport.texts import common_prefixes

Map = Callable[[Tensor], Tensor]
DIFFERENCE_STEPS = (2e-2, 6e-3, 2e-3)
NOTABLE_LOG_DET = 1e-3
# The relative rounding of a network: in float32, and in half precision or an accelerator's TF32.
FLOAT32_DIGITS, HALF_DIGITS = 2.0**-20, 2.0**-10
# Rounding can tip a choice, such as that of a token. Its probabilities are often computed in bfloat16.
CHOICE_DIGITS = 2.0**-7


class BatchDependence(DqmcError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "A sample changes with the other rows of its batch, so the estimate would depend on the batch size. Make "
            "the map treat each row on its own (no statistics or norms over the batch). For a plain function without "
            "weights, you can also pass the batch_size= that you mean."
        )


def trial_latents(count: int, shape: tuple[int, ...]) -> Tensor:
    return torch.randn(count, *shape, generator=torch.Generator().manual_seed(0), device="cpu", dtype=torch.float32)


def as_rows(x: Tensor) -> Tensor:
    return x.detach().cpu().double().reshape(len(x), -1).nan_to_num(0.0, 0.0, 0.0)


def tolerance_of(*dtypes: torch.dtype) -> float:
    """Some kernels differ in their last digits from call to call, and from row to row."""
    return max([1e-3, *(8 * torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point)])


def _allowed(samples: Tensor, dtype: torch.dtype) -> Tensor:
    """How far rounding may move one of these samples."""
    rows, is_reduced = as_rows(samples), torch.is_autocast_enabled(samples.device.type)
    scale = (rows - rows.mean(0)).norm(dim=1).max() if len(rows) > 1 else rows.norm()
    rounding = 4 * torch.finfo(samples.dtype).eps * rows.norm(dim=1).max() if samples.is_floating_point() else 0
    return max(tolerance_of(dtype, samples.dtype), 5e-2 * is_reduced) * scale + 2 * rounding


def are_alike(samples: Tensor, others: Tensor) -> bool:
    """Whether two batches differ only by rounding."""
    has_shape = samples.shape == others.shape
    return has_shape and bool(
        (as_rows(samples) - as_rows(others)).norm(dim=1).max() <= _allowed(samples, torch.float32)
    )


def check_rows(function: Map, shape: tuple[int, ...], dtype: torch.dtype, batch_size: int) -> None:
    """One latent must give one sample, in any call, at any position and beside any neighbours."""
    rows = min(batch_size, 3)
    a, b, c, d = trial_latents(4, shape)
    first = torch.stack([a, b, c][:rows])
    output = function(first)
    before, allowed = as_rows(output), _allowed(output, dtype)
    if rows > 1:
        twins = as_rows(function(torch.stack([b, b, 4 * d][:rows])))[:2]
        if (torch.cat([twins, as_rows(function(b[None]))]) - before[1]).norm(dim=1).max() <= allowed:
            return
    if (as_rows(function(first)) - before).norm() > allowed:
        raise DqmcError(
            "The map gave two different samples for one latent, so it draws noise of its own. Wrap it with "
            "dqmc.from_sampler, which stratifies that noise too, or make it deterministic."
        )
    if rows > 1 and (twins[0] - twins[1]).norm() > allowed:
        raise DqmcError(
            "A sample changes with its place among them in a batch, as with seeded noise, which would repeat in every "
            "replicate. Make the map a function of the latent alone."
        )
    if rows > 1:
        raise BatchDependence


class _LastMember(DerivedNoise):
    """The last row alone, with its normal draws scaled by 1 + `nudge`, and the others moved by `choice_nudge`."""

    def __init__(self, noise: Noise, nudge: float = 0.0, choice_nudge: float = 0.0) -> None:
        super().__init__(noise)
        self.rows, self.members, self.tally = 1, 1, Counter()
        self.nudge, self.choice_nudge, self.has_choices = nudge, choice_nudge, False

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        z = self.noise.draw(number, shape, device, dtype)[-1:]
        if number < FIRST_NON_NORMAL:
            return z * (1 + self.nudge)
        self.has_choices = True
        return z + self.choice_nudge


def differs_alone(generate: Callable[[Noise], Tensor], noise: Noise, samples: Tensor) -> bool:
    """The audit of a real batch: whether its last member comes out otherwise when made alone from its own noise.

    Kernels round by the batch size, and a long chain of steps can amplify that. A gap counts only if it is well beyond
    the effect of a change in the noise's last digits.
    """

    def distance(these: Tensor, those: Tensor) -> Tensor:
        a, b = map(as_rows, common_prefixes(these, those))
        return (a - b).norm() if a.shape == b.shape else torch.tensor(math.inf, device=CPU)

    member = _LastMember(noise)
    try:
        alone = generate(member)
    except CALL_ERRORS:  # it cannot make a single sample
        return False
    gap = distance(alone, samples[-1:])
    if gap <= _allowed(samples, torch.float32):
        return False
    nudge = FLOAT32_DIGITS if samples.device == CPU and samples.element_size() >= 4 else HALF_DIGITS
    for sign in (1, -1) if member.has_choices else (1,):
        nudged = generate(_LastMember(noise, nudge, sign * CHOICE_DIGITS))
        if gap <= 4 * distance(nudged, alone):
            return False
    return True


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
        offsets = step * torch.eye(dim, dtype=z.dtype, device=CPU)
        ahead, behind = (mapped(z.view(-1, 1, dim) + sign * offsets)[0] for sign in (1, -1))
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
