"""Orthogonal maps of the latent, z -> Q z.

They leave N(0, I) as it is, so they need no weight. Q sends the first axes, along which Sobol' points are best
stratified, to the directions that matter most.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dqmc.noise.interface import DerivedNoise, Noise
from dqmc.samplers.points import DrawShape
from dqmc.transfers import resident


@dataclass(frozen=True)
class Rotation:
    """Q = H_1 ... H_k, for the Householder reflections H_j = I - 2 v_j v_j'.

    `normals` holds the unit vectors v_j, (k, dim), so no dim x dim matrix is ever formed.
    """

    normals: Tensor

    @classmethod
    def onto(cls, directions: Tensor) -> "Rotation":
        """The Q with Q e_j = plus or minus d_j, for orthonormal rows d_j of `directions`, (k, dim).

        This is Householder's QR factorization: v_j is along a + sign(a_j) e_j, for a = H_(j-1) ... H_1 d_j.
        """
        reflected = directions.double().clone()
        normals = []
        for j in range(len(directions)):
            v = reflected[j].clone()
            v[j] += 1.0 if v[j] >= 0 else -1.0  # the sign that cannot cancel
            v /= v.norm()
            reflected -= 2 * (reflected @ v)[:, None] * v
            normals.append(v)
        return cls(torch.stack(normals))

    def __call__(self, z: Tensor) -> Tensor:
        """Q z for each row of `z`, (n, dim)."""
        for v in resident(self.normals, z.device, z.dtype).flip(0):
            z = torch.addr(z, z @ v, v, alpha=-2)  # z - 2 (z . v) v
        return z


class RotatedNoise(DerivedNoise):
    """Each member's latent z becomes Q z. Later draws are the parent's."""

    def __init__(self, noise: Noise, rotation: Rotation) -> None:
        super().__init__(noise)
        self.rotation = rotation

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        z = self.noise.draw(number, shape, device, dtype)
        if number != 0:
            return z
        latents = z.view(self.members, -1)
        return self.rotation(latents).view_as(z)
