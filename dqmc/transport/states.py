"""Noise that can be moved and shifted, and is stored as a few numbers a sample, whatever its steps and dimension."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from dqmc.precision import full_precision
from dqmc.samplers.pcg import shifted_right
from dqmc.samplers.points import DrawShape, size_of
from dqmc.samplers.streams import Seed, random_words, spawn
from dqmc.transfers import CPU, upload
from dqmc.transport.devices import chunk_values
from dqmc.transport.noise import DerivedNoise, Noise

# SplitMix64 (Steele, Lea and Flood, 2014), with its constants as signed numbers.
GOLDEN = 0x9E3779B97F4A7C15 - 2**64
MIXING = (30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, 1)
# Projections take at least this many values of the noise at a time.
FEWEST_PROJECTED = 2**22
# For some of the draws, by number: one row for each of some directions in the space of all the noise.
Directions = Mapping[int, Tensor]


def _mixed(words: Tensor) -> Tensor:
    for shift, factor in MIXING:
        words = shifted_right(words, shift).bitwise_xor_(words).mul_(factor)
    return words


@dataclass(frozen=True)
class States:
    """Each sample's noise is a sum of seeded normal vectors, plus `offsets` (samples, routes) along `directions`.

    `keys`, `places` and `factors` are (samples, terms). A key names a shifted lattice: in each coordinate, the point at
    a place is frac(shift + place x step), with the shift and an odd step hashed from the key. So any one point is
    exactly uniform, the places i / 2^k form a Latin hypercube, and a point is made without making the others.
    """

    keys: Tensor
    places: Tensor
    factors: Tensor
    offsets: Tensor
    directions: Directions = field(default_factory=dict)

    @classmethod
    def fresh(cls, sets: int, n: int, seed: Seed) -> "States":
        """Independent sets of n even points, one after the other."""
        keys = random_words(seed, 0, 2 * sets).view(torch.int64).repeat_interleave(n)[:, None]
        places = (torch.arange(n, device=CPU) << 32 - (n - 1).bit_length()).int().repeat(sets)[:, None]
        factors = torch.ones(sets * n, 1, dtype=torch.float64, device=CPU)
        return cls(keys, places, factors, factors[:, :0])

    @classmethod
    def joined(cls, parts: Sequence["States"]) -> "States":
        def column(name: str) -> Tensor:
            tables = [getattr(part, name) for part in parts]
            return torch.cat([pad(table, (0, max(t.shape[1] for t in tables) - table.shape[1])) for table in tables])

        return cls(column("keys"), column("places"), column("factors"), column("offsets"), parts[-1].directions)

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, rows: Tensor | slice) -> "States":
        factors = self.factors[rows]
        terms = slice(int((factors != 0).sum(1).max()) if len(factors) else 1)
        keys, places = self.keys[rows][:, terms], self.places[rows][:, terms]
        return States(keys, places, factors[:, terms], self.offsets[rows], self.directions)

    def moved(self, step: float, by: "States") -> "States":
        """sqrt(1 - step^2) z + step e, which keeps N(0, I) in any dimension."""
        factors = torch.cat([step * by.factors, math.sqrt(1 - step**2) * self.factors], 1)
        keys, places = torch.cat([by.keys, self.keys], 1), torch.cat([by.places, self.places], 1)
        return replace(self, keys=keys, places=places, factors=factors)

    def draw(self, number: int, dim: int, device: torch.device, dtype: torch.dtype) -> Tensor:
        """(samples, dim). Only the tables come from the host; the values are made on `device`."""
        keys, which = self.keys.unique(return_inverse=True)
        starts, which, places = (upload(table, device) for table in (_mixed(keys + number), which, self.places))
        factors = upload(math.sqrt(2) * self.factors, device, torch.promote_types(dtype, torch.float32))
        parts = []
        for columns in torch.arange(dim, device=device).split(max(chunk_values(device) // which.numel(), 16)):
            words = _mixed(starts[:, None] + GOLDEN * columns)
            cells = (words.int() | 1)[which].mul_(places[..., None]).add_((words >> 32).int()[which])
            normals = cells.bitwise_right_shift_(7).bitwise_or_(1).float().mul_(2.0**-24).erfinv_()
            parts.append((factors[..., None] * normals).sum(1))
        z = torch.cat(parts, 1)
        if (direction := self.directions.get(number)) is not None:
            offsets, direction = upload(self.offsets, device, torch.float32), upload(direction[:, :dim], device)
            with full_precision(device):  # this runs inside the model's own autocast, if it has one
                z[:, : direction.shape[1]] += offsets @ direction
        return z.to(dtype)

    def along(self, directions: Directions, device: torch.device) -> Tensor:
        """The projections (samples, routes) of all the noise, computed on `device` and returned on the CPU."""
        widest = max(direction.shape[1] for direction in directions.values())
        size = max(max(chunk_values(device), FEWEST_PROJECTED) // widest, 1)
        groups = [self[start : start + size] for start in range(0, len(self), size)]
        total = torch.zeros((), device=CPU)
        with full_precision(device):
            for number, direction in directions.items():
                u = upload(direction, device)
                total = total + torch.cat([group.draw(number, u.shape[1], device, u.dtype) @ u.T for group in groups])
        return total.cpu().double()


class StateNoise(Noise):
    def __init__(self, states: States, seed: Seed, start: int, stop: int) -> None:
        super().__init__(stop - start, spawn(seed, start))
        self.states = states[start:stop]

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        return self.states.draw(number, size_of(shape), device, dtype)


class TracedNoise(DerivedNoise):
    """Its draws are the `leaves` of whatever is computed from them."""

    is_differentiable = True

    def __init__(self, noise: Noise) -> None:
        super().__init__(noise)
        self.leaves: dict[tuple[int, int], Tensor] = {}

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        dim = size_of(shape)
        if (number, dim) not in self.leaves:
            self.leaves[number, dim] = self.noise.draw(number, shape, device, dtype).requires_grad_()
        return self.leaves[number, dim].clone()
