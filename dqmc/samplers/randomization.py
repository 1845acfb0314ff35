"""One replicate's point sets: one for the latent, and one for each later draw of a model that adds noise."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from dqmc.devices import upload
from dqmc.errors import DqmcError, DqmcWarning, check_choice
from dqmc.samplers.cosine import Cosine, SimplexPoints, low_frequencies
from dqmc.samplers.latin import IID, Antithetic, Automatic, IndependentPoints, LatinHypercube, MirroredPoints, pairs_in
from dqmc.samplers.lattice import GENERATING_VECTOR, Lattice
from dqmc.samplers.points import (
    CALLS,
    CLASS_DRAW,
    FIRST_NON_NORMAL,
    LATER_DRAWS,
    LEADING,
    ROW_ORDER,
    Device,
    DrawShape,
    PointSet,
    Sampler,
    Seed,
    is_extensible,
    size_of,
    spawn,
    torch_generator,
)
from dqmc.samplers.sobol import MAX_DIM, BlockedSobol, Sobol

SHUFFLED_ROWS = 256
# A dropout mask can have more values than a named net has dimensions. Beyond this it gets a Latin hypercube.
MAX_NET_COLUMNS = min(MAX_DIM, len(GENERATING_VECTOR))
# Of a linear quantity's variance, hypercubes of 2, 4 and 8 calls leave 36%, 14% and 5.5%.
MIN_CALLS, ENOUGH_CALLS = 4, 8


class ShuffledPoints(PointSet):
    """The same points, in a random order within each run of `run` rows.

    Two nets with their rows in the same order share their leading digits, so the error of their interaction would
    never shrink.
    """

    def __init__(self, points: PointSet, run: int, seed: Seed) -> None:
        super().__init__(points.n, points.dim, points.device)
        self.points, self.run, self.seed = points, run, seed

    def cells(self, start: int, stop: int) -> Tensor:
        parts = []
        for first in range(start - start % self.run, stop, self.run):
            last = min(first + self.run, self.n)
            order = torch.randperm(last - first, generator=torch_generator(self.seed, first), device="cpu")
            rows = torch.cat([self.points.cells(*tile) for tile in self.points.tiles(first, last)])
            parts.append(rows[upload(order[max(start - first, 0) : stop - first], self.device)])
        return torch.cat(parts)


class Randomization:
    """`n` rows from `sampler`, of which every prefix of `smallest` times a power of two is balanced too.

    A later draw's points are made when they are asked for and not kept, so memory does not grow with the steps.
    """

    def __init__(self, sampler: Sampler, n: int, stream: Seed, smallest: int | None = None) -> None:
        self.sampler, self.n, self.stream, self.smallest = sampler, n, stream, smallest or n
        self._latents: dict[tuple[int, torch.device], PointSet] = {}
        self._leading: Randomization | None = None

    def thinned(self, factor: int, stream: Seed) -> "Randomization":
        """Independent sets with `factor` times fewer rows."""
        sampler, smallest = self.sampler, max(self.smallest // factor, 1)
        if isinstance(sampler, Automatic):
            sampler = Automatic((sampler.typical or self.n) // factor, smallest)
        return Randomization(sampler, self.n // factor, stream, smallest)

    def of_calls(self, size: int, offset: int = 0) -> "Randomization":
        """One row for each call of `size` samples. Calls that begin at an `offset` get rows of their own."""
        if size == 1:
            return self
        calls, stream = -(-self.n // size), spawn(self.stream, CALLS, size, offset)
        smallest = max(self.smallest // size, min(calls, MIN_CALLS))
        sampler: Sampler = Automatic(0, smallest)
        if isinstance(self.sampler, IID | Antithetic):
            sampler = self.sampler
        elif isinstance(self.sampler, Mirrored):
            sampler = Mirrored(Automatic(0, pairs_in(smallest)))
        return Randomization(sampler, calls, stream)

    def normal(self, draw: int, shape: DrawShape, rows: range, device: torch.device, dtype: torch.dtype) -> Tensor:
        """Those rows of a draw, as standard normals (rows, dim)."""
        if not dtype.is_floating_point:
            raise DqmcError(f"Normals need a floating-point dtype, not {dtype}.")
        points, cosine = self.points(draw, size_of(shape), device), unmirrored(self.sampler)
        if not isinstance(cosine, Cosine) or draw == CLASS_DRAW:
            return points.normal(rows.start, rows.stop, dtype)
        basis = low_frequencies(shape, cosine.leading)
        leading = self._leading_set(cosine).points(draw, basis.count, device)
        wide = torch.promote_types(dtype, torch.float32)
        z, w = (each.normal(rows.start, rows.stop, wide) for each in (points, leading))
        return basis.replaced(z, w).to(dtype)

    def _leading_set(self, cosine: Cosine) -> "Randomization":
        if self._leading is None:
            if isinstance(self.sampler, Mirrored):
                net: Sampler = Mirrored(cosine.leading_sampler(pairs_in(self.smallest)))
            else:
                net = cosine.leading_sampler(self.smallest)
            self._leading = Randomization(net, self.n, spawn(self.stream, LEADING), self.smallest)
        return self._leading

    def points(self, draw: int, dim: int, device: torch.device) -> PointSet:
        if draw:
            return self._new_points(draw, dim, device)
        if (dim, device) not in self._latents:
            self._latents[dim, device] = self._new_points(0, dim, device)
        return self._latents[dim, device]

    def _new_points(self, draw: int, dim: int, device: torch.device) -> PointSet:
        sampler = Automatic(0, self.smallest) if isinstance(self.sampler, Cosine) else self.sampler
        if isinstance(sampler, Mirrored):
            half = Randomization(sampler.of, pairs_in(self.n), self.stream, pairs_in(self.smallest))
            return MirroredPoints(self.n, half.points(draw, dim, device))
        if draw == 0:
            return sampler.points(self.n, dim, self.stream, device)
        sampler = sampler.for_added_noise() if isinstance(sampler, Automatic) else sampler
        stream = spawn(self.stream, LATER_DRAWS, draw, dim)  # two levels may ask for one draw in two sizes
        if draw >= FIRST_NON_NORMAL and isinstance(sampler, Sobol | Lattice) and dim > MAX_NET_COLUMNS:
            sampler = Automatic(0, self.smallest)
        if self.n & (self.n - 1):
            with warnings.catch_warnings(action="ignore", category=DqmcWarning):  # the latent's set has said it
                points = sampler.points(self.n, dim, stream, device)
        else:
            points = sampler.points(self.n, dim, stream, device)
        # These have no order of rows that two draws would share, or have pairs that must stay.
        if isinstance(points, IndependentPoints | SimplexPoints | MirroredPoints):
            return points
        return ShuffledPoints(points, min(self.smallest, SHUFFLED_ROWS), spawn(stream, ROW_ORDER))


# Any points together with their mirror images.

# Within one block, BlockedSobol gives exactly the points of Sobol, so the name "sobol" works in any dimension.
UNMIRRORED: dict[str, Sampler] = {
    "iid": IID(),
    "sobol": BlockedSobol(),
    "blocked": BlockedSobol(),
    "lattice": Lattice(),
    "lhs": LatinHypercube(),
    "cosine": Cosine(),
}


@dataclass(frozen=True, init=False)
class Mirrored:
    """n / 2 points `of` another kind, by name or as an object, each followed by its mirror image: z, then -z.

    A pair cancels all that is odd in the noise. What is even, such as a spread, gets only n / 2 points.
    """

    of: Sampler

    def __init__(self, of: str | Sampler = "cosine") -> None:
        if isinstance(of, str | type) or not hasattr(of, "points"):
            check_choice("sampler to mirror", of, UNMIRRORED)
        half = UNMIRRORED[of] if isinstance(of, str) else of
        if is_mirrored(half):
            raise DqmcError(f"{half} is mirrored already, so every point would come twice. Use it as it is.")
        object.__setattr__(self, "of", half)

    @property
    def extensible(self) -> bool:
        return is_extensible(self.of)

    def points(self, n: int, dim: int, seed: Seed, device: Device = "cpu") -> PointSet:
        return MirroredPoints(n, self.of.points(pairs_in(n), dim, seed, device))


def is_mirrored(sampler: Sampler) -> bool:
    return isinstance(sampler, Mirrored | Antithetic)


def unmirrored(sampler: Sampler) -> Sampler:
    return sampler.of if isinstance(sampler, Mirrored) else sampler
