"""Pilot draws from a density alone, by adaptive tempered sequential Monte Carlo (SMC).

The particles move from a heavy-tailed reference q to the target p through q^(1 - beta) p^beta. The moves need no
gradient and take their scale from the population, so badly scaled and correlated targets need no tuning. The draws only
train or start a proposal, so they need not be exact, but they must reach all of the mass.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dqmc import limits
from dqmc.apps.posteriors.peaks import DIVERGED, IMPROPER, LogDensity, Peak, cauchy, log_cauchy
from dqmc.apps.posteriors.target import OutOfCalls, min_finite_points
from dqmc.devices import CPU
from dqmc.errors import DqmcError
from dqmc.samplers.points import fresh_seed

MIN_PARTICLES, MIN_PARTICLES_PER_DIMENSION, MAX_PARTICLES = 256, 4, 8192
# The particles are as many as can each be evaluated this often.
CALLS_EACH = 300
# This share of the sweeps is for tempering. One temperature takes at most one part in so many of what is left of it.
TEMPERING_SHARE, TEMPERATURE_DIVISOR = 0.6, 6
# Tempering may overrun by one part in this many of all the sweeps.
OVERRUN_DIVISOR = 4
KEPT_ESS = 0.6  # the effective share of the particles after a step in temperature
HURRIED_ESS = 0.15  # the same, once tempering has overrun
BISECTIONS = 24
MIXED_CORRELATION = 0.4
# A median is taken from this many particles.
MEDIAN_PARTICLES = 512
# Particles that had not mixed at beta = 1 drop one part in this many of the later sweeps.
BURN_IN_DIVISOR = 4
STUDENT_DF = 8
CAUCHY_SHARE = 0.25
# Each move's step size is tuned to accept this share, by factors of exp(GAIN (accepted - this)).
ACCEPTANCE = {"crank_nicolson": 0.3, "differences": 0.2, "coordinate": 0.35}
GAIN = 2
# The share of differential evolution's proposals that take a whole difference, and so jump from one mode to another.
JUMP_SHARE = 0.2
# Floors that keep a logarithm, a divisor and a Cholesky factor finite.
TINY, MIN_INDICATOR_STD, JITTER = 1e-300, 1e-6, 1e-12


class Particles:
    """`x` (size, dim) in float64, their log-densities `log_p` (size,), and Metropolis moves for the current `beta`.

    The reference q is a mixture: a wide Cauchy distribution, and a Student t at each known peak. `counts` has their
    numbers of particles.
    """

    def __init__(
        self, log_prob: LogDensity, dim: int, size: int, peaks: Sequence[Peak], generator: torch.Generator
    ) -> None:
        self.log_prob, self.dim, self.size, self.peaks = log_prob, dim, size, peaks
        self.generator = generator
        self.rng = np.random.default_rng(fresh_seed(generator))
        at_each_peak = int((1 - CAUCHY_SHARE) * size / max(len(peaks), 1))
        self.counts = [size - at_each_peak * len(peaks)] + [at_each_peak] * len(peaks)
        self.beta = 0.0
        self.x = self._draw_reference()
        self.log_p = log_prob(self.x)
        # The second is about 2.38 / sqrt(2 dim), the best scale of differential evolution on a Gaussian.
        self.step_sizes = {"crank_nicolson": 0.5, "differences": 1.7 / math.sqrt(dim), "coordinate": 1.0}

    def _draw_reference(self) -> Tensor:
        """A Student t is x + sqrt(df / chi2(df)) F z, for a peak's x and frame F."""
        at_peaks = []
        for peak, count in zip(self.peaks, self.counts[1:], strict=True):
            radius = (STUDENT_DF / self._chi_squared(STUDENT_DF, count)).sqrt()
            at_peaks.append(peak.x + radius[:, None] * self._normal(count, self.dim) @ peak.frame.T)
        return torch.cat([cauchy(self._uniform(self.counts[0], self.dim)), *at_peaks])

    def _log_reference(self, x: Tensor) -> Tensor:
        """log q, (n,), up to a constant. A Student t is c (1 + r^2 / df)^(-(df + dim) / 2) / |det F| at distance r."""
        dim, df = self.dim, STUDENT_DF
        log_c = math.lgamma((df + dim) / 2) - math.lgamma(df / 2) - dim / 2 * math.log(df * math.pi)
        parts = [log_cauchy(x)]
        for peak in self.peaks:
            parts.append(log_c - peak.log_volume - (df + dim) / 2 * (peak.distance(x) ** 2 / df).log1p())
        return (torch.stack(parts, 1) + x.new_tensor(self.counts).log()).logsumexp(1)

    def raise_beta(self, kept_ess: float) -> None:
        """By the largest step whose weights (p / q)^step keep that effective share, and resample systematically."""
        log_ratio = self.log_p - self._log_reference(self.x)
        remaining = 1 - self.beta
        step = _largest_step(log_ratio, kept_ess, remaining)
        self.beta = 1.0 if step == remaining else self.beta + step
        cumulative = (step * log_ratio).softmax(0).cumsum(0)
        positions = (torch.arange(self.size, device=CPU) + self._uniform(1)) / self.size * cumulative[-1]
        chosen = torch.searchsorted(cumulative, positions)
        self.x, self.log_p = self.x[chosen], self.log_p[chosen]

    def mix(self, max_sweeps: int) -> tuple[bool, int]:
        """Sweep until the particles have forgotten their sides of each median. Whether they have, and the sweeps."""
        start = self._sides()
        for sweeps in range(1, max_sweeps + 1):
            self.sweep()
            correlations = (start * self._sides()).mean(0)
            if correlations.max() < MIXED_CORRELATION:
                return True, sweeps
        return False, max_sweeps

    def _sides(self) -> Tensor:
        """Whether each coordinate and log p is above its median, standardized: (size, dim + 1)."""
        features = torch.cat([self.x, self.log_p[:, None]], dim=1)
        is_above = (features > features[:MEDIAN_PARTICLES].median(0).values).float()
        return (is_above - is_above.mean(0)) / is_above.std(0).clamp(min=MIN_INDICATOR_STD)

    def sweep(self) -> None:
        """One move of each kind. The last two take their scale from the difference of two random particles."""
        self._crank_nicolson()
        difference = self._shuffled() - self._shuffled()
        self._differential_evolution(difference)
        self._one_coordinate(difference)

    def _crank_nicolson(self) -> None:
        """A pCN move that is reversible for a Student t fitted to the particles. Near such a target, it draws afresh.

        It has df = STUDENT_DF + dim, and t(y) proportional to (df + |y|^2)^(-(df + dim) / 2) for the whitened particles
        y. The move draws the t's scale given y, and is pCN for the Gaussian of that scale. With s the step size:

            y' = sqrt(1 - s^2) y + s sqrt((df + |y|^2) / chi2(df + dim)) z,    Hastings ratio = t(y) / t(y')
        """
        dim, s = self.dim, self.step_sizes["crank_nicolson"]
        mean, std = self.x.mean(0), self.x.std(0).clamp(min=TINY)
        standardized = (self.x - mean) / std
        correlation = standardized.T @ standardized / self.size
        root = torch.linalg.cholesky(correlation + JITTER * torch.eye(dim, device=CPU))
        y = torch.linalg.solve_triangular(root.T, standardized, upper=True, left=False)

        df = STUDENT_DF + dim
        offset_square = df + y.square().sum(1)
        radius = (offset_square / self._chi_squared(df + dim, self.size)).sqrt()
        proposed = math.sqrt(1 - s**2) * y + s * radius[:, None] * self._normal(self.size, dim)
        log_hastings = (df + dim) / 2 * ((df + proposed.square().sum(1)) / offset_square).log()
        self._metropolis("crank_nicolson", mean + std * (proposed @ root.T), log_hastings)
        self.step_sizes["crank_nicolson"] = min(self.step_sizes["crank_nicolson"], 1.0)

    def _differential_evolution(self, difference: Tensor) -> None:
        """x' = x + gamma difference (ter Braak, 2006), with gamma log-normal around the step size, or 1 in a jump."""
        is_jump = self._uniform(self.size, 1) < JUMP_SHARE
        gamma = self.step_sizes["differences"] * self._normal(self.size, 1).exp()
        self._metropolis("differences", self.x + torch.where(is_jump, 1.0, gamma) * difference)

    def _one_coordinate(self, difference: Tensor) -> None:
        """x'_j = x_j + s z difference_j for a random j, which works where the others' scales are still far off."""
        j = torch.randint(self.dim, (self.size, 1), generator=self.generator, device=CPU)
        change = self.step_sizes["coordinate"] * self._normal(self.size, 1) * difference.gather(1, j)
        self._metropolis("coordinate", self.x.scatter_add(1, j, change))

    def _metropolis(self, move: str, proposal: Tensor, log_hastings: Tensor | float = 0.0) -> None:
        """Accept with the probability (p' / p)^beta (q' / q)^(1 - beta) times the Hastings ratio. Tune the `move`."""
        log_p = self.log_prob(proposal)
        log_ratio = self.beta * (log_p - self.log_p) + log_hastings
        if self.beta < 1:
            log_ratio += (1 - self.beta) * (self._log_reference(proposal) - self._log_reference(self.x))
        is_accepted = self._uniform(self.size).log() < log_ratio
        self.x = torch.where(is_accepted[:, None], proposal, self.x)
        self.log_p = torch.where(is_accepted, log_p, self.log_p)
        self.step_sizes[move] *= math.exp(GAIN * (is_accepted.double().mean().item() - ACCEPTANCE[move]))

    def _chi_squared(self, df: float, count: int) -> Tensor:
        return torch.from_numpy(self.rng.chisquare(df, count))

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device=CPU)

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, device=CPU).double()

    def _shuffled(self) -> Tensor:
        return self.x[torch.randperm(self.size, generator=self.generator, device=CPU)]


def _largest_step(log_ratio: Tensor, kept_ess: float, limit: float) -> float:
    """Up to `limit`, such that w = softmax(step log_ratio) keeps that share of the points with p > 0 effective."""
    wanted = kept_ess * int(log_ratio.isfinite().sum())

    def keeps_enough(step: float) -> bool:
        w = (step * log_ratio).softmax(0)
        return bool(1 / w.square().sum() >= wanted)

    if keeps_enough(limit):
        return limit
    low, high = math.log(TINY), math.log(limit)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        if keeps_enough(math.exp(middle)):
            low = middle
        else:
            high = middle
    return math.exp(low)


def tempered_draws(
    log_prob: LogDensity, dim: int, calls: int, generator: torch.Generator, peaks: Sequence[Peak] = ()
) -> Tensor:
    """Approximate draws (count, dim) from an unnormalized density on all of R^dim, in at most `calls` evaluations.

    The sweeps that tempering leaves over run at beta = 1, and the particles after each are draws.
    """
    size = min(max(calls // CALLS_EACH, MIN_PARTICLES, MIN_PARTICLES_PER_DIMENSION * dim), MAX_PARTICLES)
    sweeps = (calls // size - 1) // len(ACCEPTANCE)
    needed = sweeps * size * dim * torch.float64.itemsize
    limits.check_memory(f"The pilot's {sweeps * size:,} draws", needed, "Lower max_evaluations.")
    particles = Particles(log_prob, dim, size, peaks, generator)
    finite = int(particles.log_p.isfinite().sum())
    if finite < min_finite_points(dim):
        raise DqmcError(
            f"log_prob is finite at only {finite} of {size} starting points. Describe its support with "
            "constraints=, or shift the parameters so that it lies near the origin."
        )

    planned = int(TEMPERING_SHARE * sweeps)
    max_overrun = math.ceil(sweeps / OVERRUN_DIVISOR)
    used, has_mixed = 0, False
    while particles.beta < 1:
        if particles.x.abs().median(0).values.max() > DIVERGED:
            raise DqmcError(IMPROPER)
        if used >= planned + max_overrun:
            raise OutOfCalls(f"The SMC pilot did not reach the target in {calls:,} evaluations. Raise max_evaluations.")
        particles.raise_beta(KEPT_ESS if used < planned else HURRIED_ESS)
        has_mixed, taken = particles.mix(max((planned - used) // TEMPERATURE_DIVISOR, 1))
        used += taken

    draws = [particles.x]
    for _ in range(sweeps - used):
        particles.sweep()
        draws.append(particles.x)
    burn_in = 0 if has_mixed else len(draws) // BURN_IN_DIVISOR
    return torch.cat(draws[burn_in:])
