"""Pilot draws from a density alone, by adaptive tempered sequential Monte Carlo.

The particles move from a heavy-tailed reference q to the target p through q^(1 - beta) p^beta. The moves need no
gradient and take their scale from the population, so badly scaled and correlated targets need no tuning.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.fitting.climbing import IMPROPER, Peak, dispersed, log_dispersed
from dqmc.fitting.target import OutOfCalls
from dqmc.samplers.streams import fresh_seed
from dqmc.transfers import CPU

MIN_PARTICLES, MAX_PARTICLES = 256, 8192
# The particles are as many as can each be evaluated this often.
CALLS_EACH = 300
CALLS_A_SWEEP = 3
TEMPERING_SHARE = 0.6
KEPT_ESS = 0.6
MIXED_CORRELATION = 0.4
PROPOSAL_DF = 8
DISPERSED_SHARE = 0.25


class Population:
    """Particles (n, dim) in float64 with their target log-densities, and Metropolis moves at temperature `beta`.

    The reference is a Student t at each known peak, and a wide Cauchy distribution for whatever they miss.
    """

    def __init__(
        self,
        log_prob: Callable[[Tensor], Tensor],
        dim: int,
        size: int,
        peaks: Sequence[Peak],
        generator: torch.Generator,
    ) -> None:
        self.log_prob, self.size, self.peaks, self.generator, self.beta = log_prob, size, peaks, generator, 0.0
        self.rng = np.random.default_rng(fresh_seed(generator))
        each = int((1 - DISPERSED_SHARE) * size / max(len(peaks), 1))
        self.counts = [size - each * len(peaks), *[each] * len(peaks)]
        radii = [(PROPOSAL_DF / self._chi_squared(PROPOSAL_DF, each)).sqrt()[:, None] for _ in peaks]
        near = [peak.x + r * self._normal(each, dim) @ peak.frame.T for peak, r in zip(peaks, radii, strict=True)]
        self.x = torch.cat([dispersed(self._uniform(self.counts[0], dim)), *near])
        self.log_p = log_prob(self.x)
        self.step_sizes = {"crank_nicolson": 0.5, "differences": 1.7 / math.sqrt(dim), "coordinate": 1.0}

    def _log_reference(self, x: Tensor) -> Tensor:
        dim, df = x.shape[1], PROPOSAL_DF
        constant = math.lgamma((df + dim) / 2) - math.lgamma(df / 2) - dim / 2 * math.log(df * math.pi)
        parts = [log_dispersed(x)]
        parts += [
            constant - peak.log_volume - (df + dim) / 2 * (peak.distance(x) ** 2 / df).log1p() for peak in self.peaks
        ]
        return (torch.stack(parts, 1) + x.new_tensor(self.counts).log()).logsumexp(1)

    def _chi_squared(self, df: float, count: int) -> Tensor:
        return torch.from_numpy(self.rng.chisquare(df, count))

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device=CPU)

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, device=CPU).double()

    def _others(self) -> Tensor:
        return self.x[torch.randperm(self.size, generator=self.generator, device=CPU)]

    def raise_temperature(self, kept: float) -> None:
        """Go as far as keeps this share of the living particles effective, and resample systematically."""
        gain = self.log_p - self._log_reference(self.x)
        wanted = kept * int(gain.isfinite().sum())

        def is_gentle(step: float) -> bool:
            return bool(1 / (step * gain).softmax(0).square().sum() >= wanted)

        step = 1 - self.beta
        if not is_gentle(step):
            low, high = math.log(1e-300), math.log(step)
            for _ in range(24):
                middle = (low + high) / 2
                low, high = (middle, high) if is_gentle(math.exp(middle)) else (low, middle)
            step = math.exp(low)
        self.beta = 1.0 if step == 1 - self.beta else self.beta + step
        cumulative = (step * gain).softmax(0).cumsum(0)
        positions = (torch.arange(self.size, device=CPU) + self._uniform(1)) / self.size * cumulative[-1]
        chosen = torch.searchsorted(cumulative, positions)
        self.x, self.log_p = self.x[chosen], self.log_p[chosen]

    def mix(self, most: int) -> tuple[bool, int]:
        """Sweep until the particles' ranks have forgotten where they were, and say whether and when they have."""

        def ranks() -> Tensor:
            features = torch.cat([self.x, self.log_p[:, None]], dim=1)
            sides = (features > features[:512].median(0).values).float()
            return (sides - sides.mean(0)) / sides.std(0).clamp(min=1e-6)

        start = ranks()
        for sweeps in range(1, most + 1):
            self.sweep()
            if (start * ranks()).mean(0).max() < MIXED_CORRELATION:
                return True, sweeps
        return False, most

    def sweep(self) -> None:
        self._crank_nicolson()
        # Differential evolution. A whole difference between two particles jumps from one mode to another.
        difference, jump = self._others() - self._others(), self._uniform(self.size, 1) < 0.2
        sizes = self.step_sizes["differences"] * self._normal(self.size, 1).exp()
        self._metropolis("differences", self.x + torch.where(jump, 1.0, sizes) * difference, 0.2)
        # One coordinate at a time, which works where the others' scales are still far off.
        axis = torch.randint(self.x.shape[1], (self.size, 1), generator=self.generator, device=CPU)
        move = self.step_sizes["coordinate"] * self._normal(self.size, 1) * difference.gather(1, axis)
        self._metropolis("coordinate", self.x.scatter_add(1, axis, move), 0.35)

    def _crank_nicolson(self) -> None:
        """A move that is reversible for a Student t fitted to the particles: near such a target, it draws afresh."""
        dim, size = self.x.shape[1], self.step_sizes["crank_nicolson"]
        mean, scale = self.x.mean(0), self.x.std(0).clamp(min=1e-300)
        standard = (self.x - mean) / scale
        root = torch.linalg.cholesky(standard.T @ standard / self.size + 1e-12 * torch.eye(dim, device=CPU))
        white = torch.linalg.solve_triangular(root.T, standard, upper=True, left=False)
        df = PROPOSAL_DF + dim
        radius = df + white.square().sum(1)
        chi_squared = self._chi_squared(df + dim, self.size)
        moved = math.sqrt(1 - size**2) * white + size * (radius / chi_squared).sqrt()[:, None] * self._normal(
            *white.shape
        )
        correction = (df + dim) / 2 * ((df + moved.square().sum(1)) / radius).log()
        self._metropolis("crank_nicolson", mean + scale * (moved @ root.T), 0.3, correction)
        self.step_sizes["crank_nicolson"] = min(self.step_sizes["crank_nicolson"], 1.0)

    def _metropolis(self, move: str, proposal: Tensor, wanted_rate: float, correction: Tensor | float = 0.0) -> None:
        log_p = self.log_prob(proposal)
        ratio = self.beta * (log_p - self.log_p) + correction
        if self.beta < 1:
            ratio += (1 - self.beta) * (self._log_reference(proposal) - self._log_reference(self.x))
        accepted = self._uniform(self.size).log() < ratio
        self.x, self.log_p = torch.where(accepted[:, None], proposal, self.x), torch.where(accepted, log_p, self.log_p)
        self.step_sizes[move] *= math.exp(2 * (accepted.double().mean().item() - wanted_rate))


def tempered_draws(
    log_prob: Callable[[Tensor], Tensor], dim: int, calls: int, generator: torch.Generator, peaks: Sequence[Peak] = ()
) -> Tensor:
    """Approximate draws (count, dim) from an unnormalized density on all of R^dim, in at most `calls` evaluations."""
    size = min(max(calls // CALLS_EACH, MIN_PARTICLES, 4 * dim), MAX_PARTICLES)
    sweeps = (calls // size - 1) // CALLS_A_SWEEP
    population = Population(log_prob, dim, size, peaks, generator)
    if (alive := int(population.log_p.isfinite().sum())) < 2 * dim + 2:
        raise DqmcError(
            f"log_prob is finite at only {alive} of {size} starting points. Describe its support with "
            "constraints=, or shift the parameters so that it lies near the origin."
        )
    left, has_mixed = int(TEMPERING_SHARE * sweeps), False
    while population.beta < 1:
        if population.x.abs().median(0).values.max() > 1e15:
            raise DqmcError(IMPROPER)
        if left <= -sweeps // 4:
            raise OutOfCalls(f"The SMC pilot did not reach the target in {calls:,} evaluations. Raise max_evaluations.")
        population.raise_temperature(KEPT_ESS if left > 0 else KEPT_ESS / 4)
        has_mixed, used = population.mix(max(left // 6, 1))
        left -= used
    rounds = [population.x]
    for _ in range(sweeps - int(TEMPERING_SHARE * sweeps) + left):
        population.sweep()
        rounds.append(population.x)
    return torch.cat(rounds if has_mixed else rounds[len(rounds) // 4 :])
