"""The ladder of models for a density, each tried only if the last one's importance weights are poor.

    gaussian   a Gaussian in unconstrained coordinates, which is the diffusion model of a zero network
    skewed     the same with each coordinate's skew and tails, and its dependence on one other, taken out
    network    a trained network on top, from the draws of an SMC pilot

This module has the first two rungs and the pilot. `network_rung` has the third.
"""

import math
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.apps.posteriors.assessing import Assessment, Points
from dqmc.apps.posteriors.examples import training_data
from dqmc.apps.posteriors.matching import EFFECTIVE_DIVISOR, ROUND_DIVISOR, Match, match_gaussian, match_skewed
from dqmc.apps.posteriors.peaks import Peak
from dqmc.apps.posteriors.problem import Problem
from dqmc.apps.posteriors.search import find_peaks
from dqmc.apps.posteriors.smc import tempered_draws
from dqmc.apps.posteriors.target import OutOfCalls
from dqmc.apps.posteriors.warping import fit_warp
from dqmc.apps.posteriors.whitening import Whitening
from dqmc.errors import DqmcError
from dqmc.samplers.streams import Purpose, Seed, spawn, torch_generator
from dqmc.training.batches import TrainingData
from dqmc.transfers import CPU

# An effective sample size (ESS) is a share of the points throughout, and `effective` is their number.
EXCELLENT_ESS = 0.9  # such a Gaussian needs no skewed fit
GOOD_ESS = 0.5  # such a model needs no further rung
MAX_UNCOVERED = 3e-4  # in both cases
MAX_UNCOVERED_AT_START = 0.2  # of a Gaussian whose points may start a skewed fit
# Below this effective sample size, the Gaussian is a worse start for the pilot than the peak is.
MIN_GUIDING_ESS = 0.02
PILOT_SHARE = 0.6
MAX_WARP_POINTS = 2**14
# Two peaks are separate modes if the log-density dips by this, at one of so many points on the line between them.
VALLEY_DEPTH, VALLEY_POINTS = 1.0, 17
MISSED_LOG_WEIGHT = 4  # a model misses a peak at which its log-weight is above this
NEGLIGIBLE_LOG_SHARE = -12  # unless the peak's share of the mass is below exp of this
# In standard deviations. A network has bridged 80, and its solver resolves nothing near this.
TOO_FAR = 1000
# The keys of the streams below the pilot's.
SEARCH, GAUSSIAN, SKEWED, SKEWED_FROM_DRAWS, NETWORK, ONE_TO_ONE_CHECK, DEFENCE = range(7)


class Candidate(NamedTuple):
    """A model without a network. `missed` is the number of modes that it leaves out."""

    rung: str
    coordinates: Whitening
    assessment: Assessment
    missed: int

    def __str__(self) -> str:
        name = "a Gaussian" if self.rung == "gaussian" else "a skewed Gaussian"
        if self.missed:
            return f"{name} misses {self.missed} of the modes"
        return f"{name} {in_words(self.assessment)}"


def suffices(assessment: Assessment, ess: float) -> bool:
    return assessment.ess >= ess and assessment.uncovered <= MAX_UNCOVERED


def in_words(assessment: Assessment) -> str:
    words = f"has an effective sample size of {assessment.ess:.0%}"
    if assessment.uncovered > MAX_UNCOVERED:
        words += f", and tails too light for {assessment.uncovered:.2%} of the mass"
    return words


class Ladder:
    """One fit's findings so far: the density's `peaks`, the models `tried`, and the pilot's `draws`, (count, dim)."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem, self.target = problem, problem.target()
        self.stream: Seed = spawn(seed, Purpose.PILOT)
        self.generator = torch_generator(seed, Purpose.DATA)
        self.peaks: list[Peak] = []
        self.tried: list[Candidate] = []
        self.draws: Tensor | None = None

    @property
    def best(self) -> Candidate | None:
        """Of the rungs that were asked for. One that misses no mode comes first."""
        allowed = [each for each in self.tried if self.problem.rung in (each.rung, "auto", "network")]
        return max(allowed, key=lambda each: (not each.missed, each.assessment.quality), default=None)

    def without_network(self) -> Candidate | None:
        """The model, if one without a network will do or must. Otherwise the pilot's draws are ready."""
        rung = self.problem.rung
        self.peaks = find_peaks(self.target, spawn(self.stream, SEARCH))
        with suppress(OutOfCalls):
            if self.peaks:
                self._add("gaussian", match_gaussian(self.target, self.peaks[0], spawn(self.stream, GAUSSIAN)))
            if rung == "gaussian" or self._is_done(EXCELLENT_ESS) or (rung == "auto" and self._has_remote_mode()):
                return self._best_or_refuse()
            if self.tried and not self._has_modes:
                self._try_skewed_from(self.tried[0].assessment)
            if self._is_done(GOOD_ESS):
                return self.best
        try:
            self.draws = self._run_pilot()
            if rung == "skewed" or (rung == "auto" and not self._has_modes):
                self._try_skewed_from_draws(self.draws)
        except OutOfCalls:
            if self.draws is None and (self.best is None or rung == "network"):
                raise
        if rung == "skewed" or self.draws is None or self._is_done(GOOD_ESS):
            return self._best_or_refuse()
        return None

    def _try_skewed_from(self, gaussian: Assessment) -> None:
        if gaussian.uncovered < MAX_UNCOVERED_AT_START:
            start = gaussian.points(effective=len(gaussian.free) / EFFECTIVE_DIVISOR)
            self._add("skewed", match_skewed(self.target, start, gaussian.points(), spawn(self.stream, SKEWED)))

    def _try_skewed_from_draws(self, draws: Tensor) -> None:
        free, weights = self._subsample(draws, min(self.target.left // ROUND_DIVISOR, MAX_WARP_POINTS))
        start = Points(free, weights, self.target(free))
        self._add("skewed", match_skewed(self.target, start, start, spawn(self.stream, SKEWED_FROM_DRAWS)))

    def _add(self, rung: str, match: Match | None) -> None:
        if match is None:
            return
        missed = sum(_misses(*match, peak) for peak in self.peaks) if self._has_modes else 0
        self.tried.append(Candidate(rung, *match, missed))

    def _is_done(self, ess: float) -> bool:
        best = self.best
        if self.problem.rung == "network" or best is None:
            return False
        return suffices(best.assessment, ess) and not best.missed

    def _best_or_refuse(self) -> Candidate:
        if self.best is None:
            raise DqmcError(f"No {self.problem.rung} model could be fitted. Leave out rung=, or raise max_evaluations.")
        return self.best

    @cached_property
    def _has_modes(self) -> bool:
        """Whether a valley parts the heaviest peak from another, which no warp can bridge."""
        along = torch.linspace(0, 1, VALLEY_POINTS, dtype=torch.float64, device=CPU)[:, None]
        for peak in self.peaks[1:]:
            values = self.target(torch.lerp(self.peaks[0].x, peak.x, along))
            if values.min() < min(values[0], values[-1]) - VALLEY_DEPTH:
                return True
        return False

    def _has_remote_mode(self) -> bool:
        """Whether a mode that the Gaussian misses lies beyond any network's reach."""
        if not self.tried or not self.tried[0].missed:
            return False
        gaussian = self.tried[0]
        heaviest, *others = self.peaks
        remote = [peak for peak in others if heaviest.distance_to(peak) > TOO_FAR]
        return any(_misses(gaussian.coordinates, gaussian.assessment, peak) for peak in remote)

    def _run_pilot(self) -> Tensor:
        """It starts at the peaks, and at the heaviest with the Gaussian's moments if those are worth anything."""
        starts = list(self.peaks)
        if self.tried and self.tried[0].assessment.ess >= MIN_GUIDING_ESS:
            gaussian = self.tried[0].coordinates
            mean = torch.tensor(gaussian.mean, dtype=torch.float64, device=CPU)
            starts[0] = Peak(mean, 0.0, mean.new_tensor(gaussian.matrix))
        calls = int(PILOT_SHARE * self.target.left)
        return tempered_draws(self.target, self.target.dim, calls, self.generator, starts)

    def some_of(self, draws: Tensor, count: int) -> Tensor:
        """Up to `count` rows, at random and without replacement."""
        return draws[torch.randperm(len(draws), generator=self.generator, device=CPU)[:count]]

    def _subsample(self, draws: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The same, with equal weights."""
        some = self.some_of(draws, count)
        return some, some.new_full((len(some),), 1 / len(some))

    def examples(self, draws: Tensor, description: str, coordinates: Whitening | None = None) -> TrainingData:
        """A network's training data, in coordinates that are fitted to the `draws` unless they are given."""
        if coordinates is None:
            warp = None if self._has_modes else fit_warp(*self._subsample(draws, MAX_WARP_POINTS))
            coordinates = Whitening.of(draws, self.problem.box, warp=warp)
        return training_data(self.problem, draws, None, coordinates, description, self.generator)

    def pilot_examples(self, coordinates: Whitening | None = None) -> TrainingData:
        """The same from the pilot, which runs now if it has not."""
        if self.draws is None:
            self.peaks = find_peaks(self.target, spawn(self.stream, SEARCH))
            self.draws = self._run_pilot()
        return self.examples(self.draws, f"{len(self.draws):,} pilot draws from the density", coordinates)


def _misses(coordinates: Whitening, assessment: Assessment, peak: Peak) -> bool:
    """Whether a peak that holds mass has a large weight p / (Z q), for the model's density q = N(y) / |det|."""
    y = coordinates.from_free(peak.x[None])
    _, log_det = coordinates.to_free(y)
    log_q = -(y.square().sum() + len(peak.x) * math.log(2 * math.pi)) / 2 - log_det
    log_weight = peak.value - assessment.log_normalizer - log_q.item()
    is_covered = log_weight < MISSED_LOG_WEIGHT  # false for NaN
    return not is_covered and peak.log_mass > assessment.log_normalizer + NEGLIGIBLE_LOG_SHARE
