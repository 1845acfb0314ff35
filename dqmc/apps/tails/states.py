"""Noise that Markov chains can move and importance sampling can shift.

A sample's noise is one standard normal vector z, whose parts are its draws. Every move used for tails is linear in z
and in new normals, so z is stored as a short sum of seeded vectors, whatever its steps and dimension. Each draw is made
when the model asks for it.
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

from dqmc.devices import CPU, chunk_values, full_precision, upload
from dqmc.noise.rqmc import Noise
from dqmc.samplers.points import DrawShape, Seed, random_words, shifted_right, size_of, spawn

# Work is cut into chunks that suit the device, but no smaller than these, since each chunk has a fixed cost.
MIN_PROJECTED_VALUES = 2**22
MIN_CHUNK_COLUMNS = 16
# A position beyond the end of any timeline.
ENDLESS = 2**62
# The fields of `States` with a column for each term, and those with a row for each sample.
TERM_TABLES = ("keys", "indices", "factors", "starts", "stops")
SAMPLE_TABLES = (*TERM_TABLES, "shifts")

Directions = Mapping[int, Tensor]
"""Vectors in the space of all the noise: for each draw's number, its part (vectors, size) of them."""


@dataclass(frozen=True)
class Timeline:
    """One sample's draws, laid end to end in the order in which the model makes them. `sizes` is by their numbers."""

    sizes: Mapping[int, int] = field(default_factory=dict)

    @cached_property
    def length(self) -> int:
        """The dimension of z."""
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
    """The noise z of some samples. At position p of the `timeline`, a sample's value is

        z[p] = sum over terms of factor e(key, index)[p] 1(start <= p < stop)  +  (shifts @ directions)[p]

    Attributes:
        keys, indices: (samples, terms). They name a term's standard normal vector e; see `LatticeNormals`.
        factors: (samples, terms), and 0 for the padding at the end of a row.
        starts, stops: (samples, terms). The window of positions at which a term counts.
        shifts: (samples, directions).
        timeline: None until a renewal has cut a window.

    The tables stay on the CPU.
    """

    keys: Tensor
    indices: Tensor
    factors: Tensor
    starts: Tensor
    stops: Tensor
    shifts: Tensor
    directions: Directions = field(default_factory=dict)
    timeline: Timeline | None = None

    @classmethod
    def fresh(cls, sets: int, n: int, seed: Seed) -> "States":
        """`sets` independent Latin hypercubes of n points, one after the other. Each sample is one term, z = e."""
        key_of_set = random_words(seed, 0, 2 * sets).view(torch.int64)
        keys = key_of_set.repeat_interleave(n)[:, None]
        k = (n - 1).bit_length()  # the smallest Latin hypercube with 2^k >= n points
        indices = (2 ** (32 - k) * torch.arange(n, device=CPU)).int()
        return cls(
            keys=keys,
            indices=indices.repeat(sets)[:, None],
            factors=torch.ones(sets * n, 1, dtype=torch.float64, device=CPU),
            starts=torch.zeros_like(keys),
            stops=torch.full_like(keys, ENDLESS),
            shifts=torch.zeros(sets * n, 0, dtype=torch.float64, device=CPU),
        )

    @classmethod
    def joined(cls, parts: Sequence["States"]) -> "States":
        """All their samples. The last part's directions and timeline must suit the others."""
        tables: Any = {name: _padded_and_stacked([getattr(part, name) for part in parts]) for name in SAMPLE_TABLES}
        return replace(parts[-1], **tables)

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, rows: Tensor | slice) -> "States":
        chosen = replace(self, **{name: getattr(self, name)[rows] for name in SAMPLE_TABLES})
        return chosen._with_terms(chosen.factors != 0)

    def where(self, is_chosen: Tensor, others: "States") -> "States":
        """Each row from these states if it `is_chosen`, and else from the `others`: a Metropolis step's outcome."""
        both = States.joined([others, self])
        rows = torch.arange(len(self), device=CPU)
        return both[torch.where(is_chosen, rows + len(self), rows)]

    def shifted(self, shifts: Tensor, directions: Directions) -> "States":
        """With these shifts in place of its own."""
        return replace(self, shifts=shifts, directions=directions)

    def pcn_proposal(self, step: float, innovations: "States") -> "States":
        """The preconditioned Crank-Nicolson (pCN) proposal (Cotter and others, 2013), reversible for N(0, I):

            z' = rho z + step e,    rho = sqrt(1 - step^2)

        The `innovations` e are fresh states, one for each sample.
        """
        rho = math.sqrt(1 - step**2)
        rho_z = replace(self, factors=rho * self.factors, shifts=rho * self.shifts)
        step_e = replace(innovations, factors=step * innovations.factors)
        return rho_z._plus_terms_of(step_e)

    def renewal_proposal(self, starts: Tensor, stops: Tensor, innovations: "States", timeline: Timeline) -> "States":
        """The proposal that draws a window of the noise anew, which is reversible for N(0, I) too:

            z'[p] = e[p] if start <= p < stop, and else z[p]

        `starts` and `stops` are (samples,). A shift has no window, so these states must have none.
        """
        starts, stops = starts[:, None], stops[:, None]
        before = replace(self, stops=self.stops.minimum(starts), timeline=timeline)
        after = replace(self, starts=self.starts.maximum(stops))
        within = replace(innovations, starts=starts, stops=stops)
        proposal = before._plus_terms_of(after)._plus_terms_of(within)
        return proposal._with_terms((proposal.factors != 0) & (proposal.starts < proposal.stops))

    def draw(self, number: int, dim: int, device: torch.device, dtype: torch.dtype) -> Tensor:
        """That draw's part of z, (samples, dim). Only the tables come from the host; values are made on `device`."""
        z = self._sum_of_terms(number, dim, device, torch.promote_types(dtype, torch.float32))
        if number in self.directions:
            shifts = upload(self.shifts, device, torch.float32)
            directions = upload(self.directions[number][:, :dim], device)
            with full_precision(device):  # this runs inside the model's own autocast, if it has one
                z[:, : directions.shape[1]] += shifts @ directions
        return z.to(dtype)

    def projections(self, directions: Directions, device: torch.device) -> Tensor:
        """z . u for each direction u: (samples, directions), computed on `device` and returned on the CPU."""
        widest = max(part.shape[1] for part in directions.values())
        chunk_rows = max(max(chunk_values(device), MIN_PROJECTED_VALUES) // widest, 1)
        chunks = [self[start : start + chunk_rows] for start in range(0, len(self), chunk_rows)]
        total = torch.zeros((), device=CPU)
        with full_precision(device):
            for number, part in directions.items():
                u = upload(part, device)
                total = total + torch.cat([chunk.draw(number, u.shape[1], device, u.dtype) @ u.T for chunk in chunks])
        return total.cpu().double()

    def _plus_terms_of(self, other: "States") -> "States":
        """The sum of both states' terms, with the shifts and the timeline of these."""
        tables: Any = {name: torch.cat([getattr(other, name), getattr(self, name)], 1) for name in TERM_TABLES}
        return replace(self, **tables)

    def _with_terms(self, is_kept: Tensor) -> "States":
        """Only these terms, moved to the front of tables that are no wider than they need."""
        width = int(is_kept.sum(1).max()) if len(self) else 1
        kept_first = (~is_kept).byte().argsort(dim=1, stable=True)[:, :width]
        tables = {name: getattr(self, name).gather(1, kept_first) for name in TERM_TABLES}
        tables["factors"] *= is_kept.gather(1, kept_first)
        return replace(self, **tables)

    def _sum_of_terms(self, number: int, dim: int, device: torch.device, dtype: torch.dtype) -> Tensor:
        """That draw's part of z without the shifts, (samples, dim)."""
        terms = self
        needs_mask = False
        if self.timeline is not None:
            first, last = self.timeline.span(number)
            overlaps_draw = (self.starts <= last) & (self.stops > first)
            terms = self._with_terms((self.factors != 0) & overlaps_draw)
            ends_within_draw = (terms.starts > first) | (terms.stops <= last)
            needs_mask = bool(((terms.factors != 0) & ends_within_draw).any())

        normals = LatticeNormals(terms.keys, terms.indices, number, device)
        factors = upload(terms.factors, device, dtype)[..., None]
        if needs_mask:
            starts = upload(terms.starts, device)[..., None]
            stops = upload(terms.stops, device)[..., None]

        chunk_columns = max(chunk_values(device) // terms.keys.numel(), MIN_CHUNK_COLUMNS)
        chunks = []
        for columns in torch.arange(dim, device=device).split(chunk_columns):
            e = normals.at(columns)
            if needs_mask:
                positions = (first + columns).clamp(max=last)  # a draw may be longer than the timeline has it
                e *= (starts <= positions) & (positions < stops)
            chunks.append((factors * e).sum(1))
        return torch.cat(chunks, 1)


def _padded_and_stacked(tables: Sequence[Tensor]) -> Tensor:
    """The rows of all the tables, with zeros after those of the narrower ones."""
    width = max(table.shape[1] for table in tables)
    return torch.cat([pad(table, (0, width - table.shape[1])) for table in tables])


class StateNoise(Noise):
    """Rows `start` to `stop` of `states`. It records the `sizes` of the model's draws, which make a `Timeline`."""

    def __init__(self, states: States, seed: Seed, start: int, stop: int) -> None:
        super().__init__(stop - start, spawn(seed, start))
        self.states = states[start:stop]
        self.sizes: dict[int, int] = {}

    def draw(self, number: int, shape: DrawShape, device: torch.device, dtype: torch.dtype) -> Tensor:
        self.sizes.setdefault(number, size_of(shape))
        return self.states.draw(number, size_of(shape), device, dtype)


# Normal vectors of any length, each named by a key and an index, and made without making any other.
#
# A key names a randomly shifted rank-1 lattice. Its generating vector g, which is odd, and its shift D are hashed from
# the key, the draw's number and the column j. The point with index i is
#
#     u_j = ((D_j + i g_j) mod 2^32) / 2^32,    e_j = Phi^-1(u_j)
#
# The shift makes any one point uniform. An odd g_j permutes the multiples of 2^(32 - k), so the 2^k points with those
# indices form a Latin hypercube. The construction is dqmc's own: a Markov chain keeps some rows of a set and drops the
# others, so each row must be cheap to make alone.

# SplitMix64 (Steele, Lea and Flood, 2014), with its constants as signed numbers: the counter's increment, and the
# shift and factor of each round of its hash.
SPLITMIX_INCREMENT = 0x9E3779B97F4A7C15 - 2**64
SPLITMIX_ROUNDS = (30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, 1)
# u is rounded to the midpoint of one of 2^24 cells, for which 2 u - 1 is exact in float32.
FLOAT32_BITS = 24


class LatticeNormals:
    """Draw `number` of the vectors e(key, index), for `keys` (int64) and `indices` (int32), both (samples, terms)."""

    def __init__(self, keys: Tensor, indices: Tensor, number: int, device: torch.device) -> None:
        # Many terms share a lattice, which is hashed only once.
        distinct_keys, lattice_of_term = keys.unique(return_inverse=True)
        self._seeds = upload(_hashed(distinct_keys + number), device)
        self._lattice_of_term = upload(lattice_of_term, device)
        self._indices = upload(indices, device)

    def at(self, columns: Tensor) -> Tensor:
        """e_j for each j in `columns`: (samples, terms, columns), in float32."""
        words = _hashed(self._seeds[:, None] + SPLITMIX_INCREMENT * columns)
        generator = words.int() | 1
        shift = (words >> 32).int()
        # int32 wraps around, which is the mod 2^32. Read with its sign, a cell stands for 2^31 (2 u - 1).
        cells = generator[self._lattice_of_term].mul_(self._indices[..., None]).add_(shift[self._lattice_of_term])
        midpoints = cells.bitwise_right_shift_(31 - FLOAT32_BITS).bitwise_or_(1)
        centred = midpoints.float().mul_(2.0**-FLOAT32_BITS)
        return centred.erfinv_().mul_(math.sqrt(2))  # Phi^-1(u) = sqrt(2) erfinv(2 u - 1)


def _hashed(words: Tensor) -> Tensor:
    for shift, factor in SPLITMIX_ROUNDS:
        words = shifted_right(words, shift).bitwise_xor_(words).mul_(factor)
    return words
