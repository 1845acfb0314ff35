"""Parts of the variance of a function x of the noise z, from groups of nine coupled samples.

Write x(z) = E x + the sum over sets u of coordinates of x_u(z), its ANOVA decomposition, and split x into its odd and
even parts o(z) = (x(z) - x(-z)) / 2 and e(z) = (x(z) + x(-z)) / 2. A group takes two independent noises a and b:

    a, b
    c                   b, with the low frequencies of a's latent
    a', b'              a and b, after swapping each coordinate between them with probability 1 / 2
    -a, -b, -a', -b'

Each of the nine is N(0, I), and a' and b' are independent too. Four identities then give four variances:

    odd             E o(a)^2                               = Var o
    even            E (e(a) - e(b))^2 / 2                  = Var e
    interactions    E (x(a) + x(b) - x(a') - x(b'))^2 / 4  = the sum over u of (1 - 2^(1 - |u|)) Var x_u
    rest            E (x(a) - x(c))^2 / 2                  = Var x - Var E[x | the latent's low frequencies]

In the third, x_u cancels if all of u was swapped or none of it was, so the main effects always do. The fourth is the
total effect of all the noise other than the low frequencies. The design of the group is dqmc's own.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.noise.interface import Noise
from dqmc.samplers import IID
from dqmc.samplers.cosine import DEFAULT_LEADING, low_frequencies
from dqmc.samplers.points import DrawShape, size_of
from dqmc.samplers.streams import UNSTRATIFIED, Seed, spawn

# The rows of a group. a, b and c come first, so that a pilot can stop after them.
GROUP = 9
A, B, C, A_SWAPPED, B_SWAPPED = range(5)
NEGATIVES = slice(5, GROUP)
# A group is made from three independent normal vectors: a, b, and one whose signs say what is swapped.
VECTORS_PER_GROUP = 3
# At most this share of a draw's frequencies counts as low.
MAX_LOW_SHARE = 1 / 8
# 1 - 2^(1 - |u|) at |u| = 3. Antithetic pairs gain over a Latin hypercube on the odd interactions, such as z_1 z_2 z_3,
# so the estimate is scaled to be exact at that order. It counts order 2 at 2 / 3, and high orders at up to 4 / 3.
THIRD_ORDER_SHARE = 3 / 4


class Variances(NamedTuple):
    """The module's four variances, each (components,). `interactions` is divided by THIRD_ORDER_SHARE."""

    odd: Tensor
    even: Tensor
    interactions: Tensor
    rest: Tensor

    @classmethod
    def of(cls, x: Tensor) -> "Variances":
        """From x, (groups, GROUP, components). Each expectation is a mean over all the rows that have its law."""
        plus = x[:, [A, B, A_SWAPPED, B_SWAPPED]]  # (groups, 4, components)
        minus = x[:, NEGATIVES]
        o = (plus - minus) / 2
        e = (plus + minus) / 2
        e_differences = e[:, 0::2] - e[:, 1::2]  # e(a) - e(b) and e(a') - e(b')
        swap_contrasts = torch.stack([_swap_contrast(plus), _swap_contrast(minus)], 1)
        return cls(
            odd=o.square().mean((0, 1)),
            even=e_differences.square().mean((0, 1)) / 2,
            interactions=swap_contrasts.square().mean((0, 1)) / 4 / THIRD_ORDER_SHARE,
            rest=(x[:, A] - x[:, C]).square().mean(0) / 2,
        )

    def pooled(self) -> "Variances":
        """Each summed over the components."""
        return Variances(*(part.sum() for part in self))


def _swap_contrast(x: Tensor) -> Tensor:
    """x(a) + x(b) - x(a') - x(b'), (groups, components), from those four as (groups, 4, components)."""
    return x[:, :2].sum(1) - x[:, 2:].sum(1)


class GroupNoise(Noise):
    """Rows `start` to `stop` of the groups, laid one after the other."""

    def __init__(self, stream: Seed, start: int, stop: int) -> None:
        super().__init__(stop - start, spawn(stream, UNSTRATIFIED, start))
        self.stream, self.start, self.stop = stream, start, stop

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        """(rows, size of the draw). Only the latent, which is draw 0, passes its low frequencies from a to c."""
        dim = size_of(shape)
        a, b, coins = self._independent_vectors(number, dim, device, torch.promote_types(dtype, torch.float32))
        is_swapped = coins > 0
        a_swapped = b.where(is_swapped, a)
        b_swapped = a.where(is_swapped, b)
        c = b
        if number == 0:
            basis = low_frequencies(shape, min(DEFAULT_LEADING, max(int(MAX_LOW_SHARE * dim), 1)))
            c = basis.replaced(b, basis.coordinates(a))
        groups = torch.stack([a, b, c, a_swapped, b_swapped, -a, -b, -a_swapped, -b_swapped], 1)
        offset = self.start % GROUP
        return groups.view(-1, dim)[offset : offset + self.rows].to(dtype)

    def _independent_vectors(self, number: int, dim: int, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
        """Three of (groups, dim), for all the groups that these rows touch."""
        start = VECTORS_PER_GROUP * (self.start // GROUP)
        stop = VECTORS_PER_GROUP * math.ceil(self.stop / GROUP)
        normals = IID().points(stop, dim, spawn(self.stream, number), device).normal(start, stop, dtype)
        return [vectors.contiguous() for vectors in normals.view(-1, VECTORS_PER_GROUP, dim).unbind(1)]
