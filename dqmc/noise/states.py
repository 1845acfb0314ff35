"""Noise that Markov chains can move and importance sampling can shift.

A sample's noise is one standard normal vector z, whose parts are its draws. It is stored as a few seeds and factors,
whatever its steps and dimension, and each draw is made when the model asks for it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from dqmc.devices import chunk_values
from dqmc.noise.interface import Noise
from dqmc.precision import full_precision
from dqmc.samplers.pcg import shifted_right
from dqmc.samplers.points import DrawShape, size_of
from dqmc.samplers.streams import Seed, random_words, spawn
from dqmc.transfers import CPU, upload

# SplitMix64 (Steele, Lea and Flood, 2014), with its constants as signed numbers.
GOLDEN = 0x9E3779B97F4A7C15 - 2**64
MIXING = (30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, 1)
# Projections take at least this many values of the noise at a time.
MIN_PROJECTED = 2**22
ENDLESS = 2**62
TERM_TABLES = ("keys", "places", "factors", "starts", "stops")
# Vectors in the space of all the noise: for each draw's number, its part (vectors, size) of them.
Directions = Mapping[int, Tensor]


@dataclass(frozen=True)
class Timeline:
    """One sample's draws, laid end to end in the order in which the model makes them. `sizes` is by their numbers."""

    sizes: Mapping[int, int] = field(default_factory=dict)

    @cached_property
    def length(self) -> int:
        return sum(self.sizes.values())

    @cached_property
    def _starts(self) -> dict[int, int]:
        return dict(zip(self.sizes, accumulate(self.sizes.values(), initial=0), strict=False))

    def span(self, number: int) -> tuple[int, int]:
        """The positions of a draw's first and last values. A draw that is not listed comes after all others."""
        first = self._starts.get(number, self.length)
        return first, first + self.sizes.get(number, 1) - 1


@dataclass(frozen=True)
class States:
    """z = sum over terms of factor x e(key, place) x [start <= position < stop] + shifts @ directions.

    keys, places     (samples, terms): which seeded normal vector e a term is; see `_lattice_normals`
    factors          (samples, terms); 0 for the padding at the end of a row
    starts, stops    (samples, terms): the positions on the `timeline` at which a term counts
    shifts           (samples, directions)
    """

    keys: Tensor
    places: Tensor
    factors: Tensor
    starts: Tensor
    stops: Tensor
    shifts: Tensor
    directions: Directions = field(default_factory=dict)
    timeline: Timeline | None = None

    @classmethod
    def fresh(cls, sets: int, n: int, seed: Seed) -> "States":
        """Independent Latin hypercubes of n points, one after the other."""
        keys = random_words(seed, 0, 2 * sets).view(torch.int64).repeat_interleave(n)[:, None]
        spacing = 2**32 >> (n - 1).bit_length()
        places = (spacing * torch.arange(n, device=CPU)).int().repeat(sets)[:, None]
        factors = torch.ones(sets * n, 1, dtype=torch.float64, device=CPU)
        return cls(keys, places, factors, torch.zeros_like(keys), torch.full_like(keys, ENDLESS), factors[:, :0])

    @classmethod
    def joined(cls, parts: Sequence["States"]) -> "States":
        """All their samples. The last part's directions and timeline must suit the others."""

        def stacked(name: str) -> Tensor:
            tables = [getattr(part, name) for part in parts]
            width = max(table.shape[1] for table in tables)
            return torch.cat([pad(table, (0, width - table.shape[1])) for table in tables])

        tables: dict[str, Any] = {name: stacked(name) for name in (*TERM_TABLES, "shifts")}
        return replace(parts[-1], **tables)

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, rows: Tensor | slice) -> "States":
        chosen = replace(self, **{name: getattr(self, name)[rows] for name in (*TERM_TABLES, "shifts")})
        return chosen._with_terms(chosen.factors != 0)

    def where(self, is_chosen: Tensor, others: "States") -> "States":
        """Each row from these states if it `is_chosen`, and else from the `others`."""
        rows = torch.arange(len(self), device=CPU)
        return States.joined([others, self])[rows + len(self) * is_chosen]

    def shifted(self, shifts: Tensor, directions: Directions) -> "States":
        """With these shifts in place of its own."""
        return replace(self, shifts=shifts, directions=directions)

    def moved(self, step: float, innovations: "States") -> "States":
        """sqrt(1 - step^2) z + step e, the preconditioned Crank-Nicolson proposal, which keeps N(0, I)."""
        kept = math.sqrt(1 - step**2)
        shrunk = replace(self, factors=kept * self.factors, shifts=kept * self.shifts)
        return shrunk._plus(replace(innovations, factors=step * innovations.factors))

    def renewed(self, starts: Tensor, stops: Tensor, innovations: "States", timeline: Timeline) -> "States":
        """e at each sample's positions from `starts` to `stops`, and z elsewhere. That keeps N(0, I) too."""
        starts, stops = starts[:, None], stops[:, None]
        before = replace(self, stops=self.stops.minimum(starts), timeline=timeline)
        after = replace(self, starts=self.starts.maximum(stops))
        parts = before._plus(after)._plus(replace(innovations, starts=starts, stops=stops))
        return parts._with_terms((parts.factors != 0) & (parts.starts < parts.stops))

    def draw(self, number: int, dim: int, device: torch.device, dtype: torch.dtype) -> Tensor:
        """(samples, dim). Only the tables come from the host; the values are made on `device`."""
        z = self._sum_of_terms(number, dim, device, torch.promote_types(dtype, torch.float32))
        if (direction := self.directions.get(number)) is not None:
            shifts, direction = upload(self.shifts, device, torch.float32), upload(direction[:, :dim], device)
            with full_precision(device):  # this runs inside the model's own autocast, if it has one
                z[:, : direction.shape[1]] += shifts @ direction
        return z.to(dtype)

    def projections(self, directions: Directions, device: torch.device) -> Tensor:
        """z @ directions', (samples, directions), computed on `device` and returned on the CPU."""
        widest = max(direction.shape[1] for direction in directions.values())
        size = max(max(chunk_values(device), MIN_PROJECTED) // widest, 1)
        groups = [self[start : start + size] for start in range(0, len(self), size)]
        total = torch.zeros((), device=CPU)
        with full_precision(device):
            for number, direction in directions.items():
                u = upload(direction, device)
                total = total + torch.cat([group.draw(number, u.shape[1], device, u.dtype) @ u.T for group in groups])
        return total.cpu().double()

    def _plus(self, other: "States") -> "States":
        pairs = {name: [getattr(other, name), getattr(self, name)] for name in TERM_TABLES}
        tables: dict[str, Any] = {name: torch.cat(pair, 1) for name, pair in pairs.items()}
        return replace(self, **tables)

    def _with_terms(self, is_kept: Tensor) -> "States":
        """Only these terms, moved to the front of tables that are no wider than they need."""
        width = int(is_kept.sum(1).max()) if len(self) else 1
        order = (~is_kept).byte().argsort(dim=1, stable=True)[:, :width]
        tables = {name: getattr(self, name).gather(1, order) for name in TERM_TABLES}
        tables["factors"] *= is_kept.gather(1, order)
        return replace(self, **tables)

    def _sum_of_terms(self, number: int, dim: int, device: torch.device, dtype: torch.dtype) -> Tensor:
        terms, is_cut = self, False
        if self.timeline is not None:
            first, last = self.timeline.span(number)
            terms = self._with_terms((self.factors != 0) & (self.starts <= last) & (self.stops > first))
            is_cut = bool(((terms.factors != 0) & ((terms.starts > first) | (terms.stops <= last))).any())
        keys, which = terms.keys.unique(return_inverse=True)
        seeds, which, places = (upload(table, device) for table in (_mixed(keys + number), which, terms.places))
        factors = upload(terms.factors, device, dtype)[..., None]
        if is_cut:
            starts, stops = (upload(table, device)[..., None] for table in (terms.starts, terms.stops))
        parts = []
        for columns in torch.arange(dim, device=device).split(max(chunk_values(device) // which.numel(), 16)):
            normals = _lattice_normals(seeds, which, places, columns)
            if is_cut:
                positions = (first + columns).clamp(max=last)
                normals *= (starts <= positions) & (positions < stops)
            parts.append((factors * normals).sum(1))
        return torch.cat(parts, 1)


def _mixed(words: Tensor) -> Tensor:
    for shift, factor in MIXING:
        words = shifted_right(words, shift).bitwise_xor_(words).mul_(factor)
    return words


def _lattice_normals(seeds: Tensor, which: Tensor, places: Tensor, columns: Tensor) -> Tensor:
    """(samples, terms, columns) normals, for the `seeds[which]` and the `places`, both (samples, terms).

    A seed names a shifted lattice: in each column, u = frac(shift + place x step), with the shift and an odd step
    hashed from the seed. So any one point is exactly uniform, the places i / 2^k form a Latin hypercube, and a point is
    made without making the others. Numbers modulo 1 are int32, which wrap around.
    """
    words = _mixed(seeds[:, None] + GOLDEN * columns)
    steps, shifts = words.int() | 1, (words >> 32).int()
    cells = steps[which].mul_(places[..., None]).add_(shifts[which])
    midpoints = cells.bitwise_right_shift_(7).bitwise_or_(1).float().mul_(2.0**-24)  # 2 u - 1, exact in float32
    return midpoints.erfinv_().mul_(math.sqrt(2))


class StateNoise(Noise):
    """Rows `start` to `stop` of `states`. It notes the `sizes` of the draws that the model makes, in their order."""

    def __init__(self, states: States, seed: Seed, start: int, stop: int) -> None:
        super().__init__(stop - start, spawn(seed, start))
        self.states = states[start:stop]
        self.sizes: dict[int, int] = {}

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        self.sizes.setdefault(number, size_of(shape))
        return self.states.draw(number, size_of(shape), device, dtype)
