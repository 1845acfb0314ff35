"""Any points together with their mirror images."""

from dataclasses import dataclass

from dqmc.errors import DqmcError, check_choice
from dqmc.samplers.cosine import Cosine
from dqmc.samplers.independent import IID, Antithetic, MirroredPoints, pairs_in
from dqmc.samplers.latin import LatinHypercube
from dqmc.samplers.lattice import Lattice
from dqmc.samplers.points import Device, PointSet, Sampler, is_extensible
from dqmc.samplers.sobol import BlockedSobol
from dqmc.samplers.streams import Seed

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
