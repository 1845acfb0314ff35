"""The mass that rounding loses where a density is infinite at a bound, as Beta(1/2, 1/2) is at 1.

A sample that would round onto a bound is moved to the nearest number inside, a distance u away. Its weight then has the
density there, in place of its own. For a density that goes as d^(a - 1) at a distance d from the bound, with 0 < a < 1,
the weights lose the share 1 - a of the mass within u. All replicates lose it alike, so no error bar shows it.

In the unconstrained value y, that pole is an exponential tail of rate a. So two points give a, and

    lost = (1 - a) p(y at the edge) / (a Z)

Both lie on the line through the highest known point, and Z is that line's mass by a Gaussian's formula. This is dqmc's
own check, and gives an order of magnitude.
"""

import math

import torch

from dqmc.apps.posteriors.assessing import Assessment
from dqmc.apps.posteriors.bijections import Edge
from dqmc.apps.posteriors.target import Target

# float32 samples become float64 if that saves this share of the mass, which is about the smallest error bar in 1-D.
MIN_SAVED = 1e-9
# A larger loss is refused. A smaller one leaves six digits of a probability or of the log evidence.
NOTABLE_LOSS = 1e-6
# In units of y: how far the two points lie apart, and how far they stay from float64's own rounding.
SPACING, FLOAT64_MARGIN = 2.0, 7.0
# A slower rate may be that of an improper density. A faster one is that of a finite density, which has a = 1.
MIN_RATE, MAX_RATE = 0.01, 0.99


def precision_and_losses(
    target: Target, assessment: Assessment, dtype: torch.dtype
) -> tuple[torch.dtype, dict[Edge, float]]:
    """The samples' type, which becomes float64 if that saves mass, and the losses that are still notable."""
    edges = list(zip(target.box.edges(dtype), target.box.edges(torch.float64), strict=True))
    if target.left < 4 * len(edges):  # two points in each precision
        return dtype, {}
    losses, float64_losses = {}, {}
    for edge, float64_edge in edges:
        lost = _lost(target, assessment, edge, float64_edge)
        if not lost:
            continue
        in_float64 = _lost(target, assessment, float64_edge, float64_edge) if lost > MIN_SAVED else lost
        losses[edge] = lost
        float64_losses[edge] = math.inf if in_float64 is None else in_float64  # log_prob itself rounds to float32
    if sum(losses.values()) - sum(float64_losses.values()) > MIN_SAVED:
        dtype, losses = torch.float64, float64_losses
    return dtype, {edge: lost for edge, lost in losses.items() if lost > NOTABLE_LOSS}


def _lost(target: Target, assessment: Assessment, edge: Edge, float64_edge: Edge) -> float | None:
    """The module's formula, at most 1. None if the density is zero or undefined that near to the bound."""
    depth = min(edge.depth, float64_edge.depth - FLOAT64_MARGIN)
    highest = assessment.log_densities.argmax()
    points = assessment.free[highest].repeat(2, 1)
    points[:, edge.axis] = edge.sign * points.new_tensor([depth, depth - SPACING])
    outer, inner = target(points).tolist()
    if not math.isfinite(outer + inner):
        return None
    a = max((inner - outer) / SPACING, MIN_RATE)
    if a > MAX_RATE:
        return 0.0

    y, w = assessment.free[:, edge.axis], assessment.weights
    variance = w @ (y - w @ y) ** 2
    log_z = assessment.log_densities[highest] + (2 * math.pi * variance).log() / 2
    log_p_at_edge = outer - a * (edge.depth - depth)
    log_lost = math.log((1 - a) / a) + log_p_at_edge - log_z.item()
    return math.exp(min(log_lost, 0.0))
