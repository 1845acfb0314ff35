"""Pilot samples from a density alone, by adaptive tempered sequential Monte Carlo.

The particles move from a heavy-tailed reference q to the target p through q^(1 - beta) p^beta. The moves need no
gradient and take their scale from the population, so badly scaled and correlated targets need no tuning.
"""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from dqmc.errors import DqmcError, DqmcWarning

PARTICLES = 8192
KEPT_ESS = 0.7
MAX_STAGES = 400
MAX_SWEEPS = 60
MIXED_CORRELATION = 0.3
REFERENCE_SCALE = 3.0
PROPOSAL_DF = 8


def _log_reference(x: Tensor) -> Tensor:
    return -(x / REFERENCE_SCALE).square().log1p().sum(1)


class Population:
    """Particles (n, dim) in float64 with their target log-densities, and Metropolis moves at temperature `beta`."""

    def __init__(self, log_prob: Callable[[Tensor], Tensor], dim: int, generator: torch.Generator) -> None:
        self.log_prob, self.generator, self.beta = log_prob, generator, 0.0
        self.x = REFERENCE_SCALE * torch.tan(math.pi * (self._uniform(PARTICLES, dim) - 0.5))
        self.log_p = log_prob(self.x)
        self.step_sizes = {"crank_nicolson": 0.5, "differences": 1.7 / math.sqrt(dim), "coordinate": 1.0}

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64)

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator).double()

    def _others(self) -> Tensor:
        return self.x[torch.randperm(PARTICLES, generator=self.generator)]

    def raise_temperature(self) -> None:
        """Go as far as keeps KEPT_ESS of the living particles effective, and resample systematically."""
        gain = self.log_p - _log_reference(self.x)
        wanted = KEPT_ESS * int(gain.isfinite().sum())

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
        positions = (torch.arange(PARTICLES) + self._uniform(1)) / PARTICLES * cumulative[-1]
        chosen = torch.searchsorted(cumulative, positions)
        self.x, self.log_p = self.x[chosen], self.log_p[chosen]

    def mix(self) -> bool:
        """Sweep until the particles' ranks have forgotten where they were, and say whether they have."""

        def ranks() -> Tensor:
            features = torch.cat([self.x, self.log_p[:, None]], dim=1)
            sides = (features > features[:512].median(0).values).float()
            return (sides - sides.mean(0)) / sides.std(0).clamp(min=1e-6)

        start = ranks()
        for _ in range(MAX_SWEEPS):
            self.sweep()
            if (start * ranks()).mean(0).max() < MIXED_CORRELATION:
                return True
        return False

    def sweep(self) -> None:
        self._crank_nicolson()
        # Differential evolution. A whole difference between two particles jumps from one mode to another.
        difference, jump = self._others() - self._others(), self._uniform(PARTICLES, 1) < 0.2
        sizes = self.step_sizes["differences"] * self._normal(PARTICLES, 1).exp()
        self._metropolis("differences", self.x + torch.where(jump, 1.0, sizes) * difference, 0.2)
        # One coordinate at a time, which works where the others' scales are still far off.
        axis = torch.randint(self.x.shape[1], (PARTICLES, 1), generator=self.generator)
        move = self.step_sizes["coordinate"] * self._normal(PARTICLES, 1) * difference.gather(1, axis)
        self._metropolis("coordinate", self.x.scatter_add(1, axis, move), 0.35)

    def _crank_nicolson(self) -> None:
        """A move that is reversible for a Student t fitted to the particles: near such a target, it draws afresh."""
        dim, size = self.x.shape[1], self.step_sizes["crank_nicolson"]
        mean, spread = self.x.mean(0), self.x.std(0).clamp(min=1e-300)
        standard = (self.x - mean) / spread
        root = torch.linalg.cholesky(standard.T @ standard / PARTICLES + 1e-12 * torch.eye(dim))
        white = torch.linalg.solve_triangular(root.T, standard, upper=True, left=False)
        df = PROPOSAL_DF + dim
        radius = df + white.square().sum(1)
        chi_squared = 2 * torch._standard_gamma(torch.full_like(radius, (df + dim) / 2), self.generator)
        moved = math.sqrt(1 - size**2) * white + size * (radius / chi_squared).sqrt()[:, None] * self._normal(
            *white.shape
        )
        correction = (df + dim) / 2 * ((df + moved.square().sum(1)) / radius).log()
        self._metropolis("crank_nicolson", mean + spread * (moved @ root.T), 0.3, correction)
        self.step_sizes["crank_nicolson"] = min(self.step_sizes["crank_nicolson"], 1.0)

    def _metropolis(self, move: str, proposal: Tensor, wanted_rate: float, correction: Tensor | float = 0.0) -> None:
        log_p = self.log_prob(proposal)
        ratio = self.beta * (log_p - self.log_p) + correction
        if self.beta < 1:
            ratio += (1 - self.beta) * (_log_reference(proposal) - _log_reference(self.x))
        accepted = self._uniform(PARTICLES).log() < ratio
        self.x, self.log_p = torch.where(accepted[:, None], proposal, self.x), torch.where(accepted, log_p, self.log_p)
        self.step_sizes[move] *= math.exp(2 * (accepted.double().mean().item() - wanted_rate))


def tempered_samples(log_prob: Callable[[Tensor], Tensor], dim: int, count: int, generator: torch.Generator) -> Tensor:
    """At least `count` approximate draws (count, dim) from an unnormalized density on all of R^dim."""
    population = Population(log_prob, dim, generator)
    if (alive := int(population.log_p.isfinite().sum())) < 2 * dim + 2:
        raise DqmcError(
            f"log_prob is finite at only {alive} of {PARTICLES} starting points. Describe its support with "
            "constraints=, or shift the parameters so that it lies near the origin."
        )
    for _ in range(MAX_STAGES):
        population.raise_temperature()
        mixed = population.mix()
        if population.x.abs().median(0).values.max() > 1e15:
            break
        if population.beta == 1:
            if not mixed:
                warnings.warn(
                    "The pilot sampler mixes slowly on this density, so the model may fit it poorly. Check the ESS of "
                    "the estimate; a non-centred parameterization often helps.",
                    DqmcWarning,
                    stacklevel=2,
                )
            return _collect(population, count)
    raise DqmcError("The pilot sampler did not settle. Check that the density is proper, and that its sign is right.")


def _collect(population: Population, count: int) -> Tensor:
    rounds = []
    for _ in range(math.ceil(count / PARTICLES)):
        for _ in range(4):
            population.sweep()
        rounds.append(population.x)
    return torch.cat(rounds)
