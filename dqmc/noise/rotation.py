"""Orthogonal maps of the latent, which leave N(0, I) as it is and move what matters to the first coordinates."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dqmc.noise.interface import DerivedNoise, Noise
from dqmc.samplers.points import DrawShape
from dqmc.transfers import resident


@dataclass(frozen=True)
class Rotation:
    """A product of k Householder reflections, stored as their unit normals (k, dim): never a dim x dim matrix."""

    normals: Tensor

    @classmethod
    def onto(cls, directions: Tensor) -> "Rotation":
        """The map that sends axis j to plus or minus `directions[j]`, for orthonormal rows (k, dim)."""
        remaining, normals = directions.double().clone(), []
        for axis in range(len(directions)):
            normal = remaining[axis].clone()
            normal[axis] += 1.0 if normal[axis] >= 0 else -1.0  # the sign that cannot cancel
            normal /= normal.norm()
            remaining -= 2 * (remaining @ normal)[:, None] * normal
            normals.append(normal)
        return cls(torch.stack(normals))

    def __call__(self, z: Tensor) -> Tensor:
        """Rotate the rows of `z`, (n, dim)."""
        for normal in resident(self.normals, z.device, z.dtype).flip(0):
            z = torch.addr(z, z @ normal, normal, alpha=-2)
        return z


class RotatedNoise(DerivedNoise):
    """The latent is turned, which leaves N(0, I) as it is."""

    def __init__(self, noise: Noise, rotation: Rotation) -> None:
        super().__init__(noise)
        self.rotation = rotation

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        z, self.log_weight = self.noise.draw(number, shape, device, dtype), self.noise.log_weight
        return z if number else self.rotation(z.view(self.members, -1)).view_as(z)
