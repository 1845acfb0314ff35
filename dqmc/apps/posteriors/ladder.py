"""The ladder of models for a density, each tried only if the last one's importance weights are poor.

gaussian   a Gaussian in unconstrained coordinates, which is the diffusion model of a zero network
skewed     the same with each coordinate's skew and tails, and its dependence on one other, taken out
network    a trained network on top, from the draws of an SMC pilot
"""

import dataclasses
import math
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.apps.posteriors.matching import (
    EFFECTIVE_DIVISOR,
    ROUND_DIVISOR,
    Match,
    fit_warp,
    match_gaussian,
    match_skewed,
)
from dqmc.apps.posteriors.peaks import Peak
from dqmc.apps.posteriors.problem import Problem
from dqmc.apps.posteriors.search import find_peaks
from dqmc.apps.posteriors.smc import tempered_draws
from dqmc.apps.posteriors.target import Assessment, Model, OutOfCalls, Points, Target, assess, power_of_two_below
from dqmc.apps.posteriors.whitening import Whitening
from dqmc.devices import CPU
from dqmc.errors import DqmcError
from dqmc.samplers import BlockedSobol
from dqmc.samplers.points import Purpose, Seed, spawn, torch_generator
from dqmc.training.batches import TensorExamples, TrainingData
from dqmc.training.checkpoint import Checkpoint, TrainedTransport, Trainer
from dqmc.training.specs import ModelSpec, describe
from dqmc.transport.flow import Coordinates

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

VALIDATION_DIVISOR = 8
MIN_RESAMPLED = 2**15
# float32 must resolve a parameter's standard deviation this finely, or the samples come in float64.
RESOLUTION = 1e-4
# So they do if float32 could not hold their squares.
FLOAT32_RANGE = 1e17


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


# The last rung: a network trained on the pilot's draws, and again on its own weighted samples while that helps.

MAX_REFITS = 2
# An assessment has about this many values, within these numbers of points.
ASSESSED_VALUES, MIN_POINTS, MAX_POINTS = 2**15, 1024, 4096
# It takes at most one part in so many of the calls that are left, and needs more than so many points a dimension.
ASSESSMENT_DIVISOR, MIN_POINTS_PER_DIMENSION = 3, 4
# A refit draws this many times an assessment's points, and tempers their weights until one in so many is effective.
REFIT_FACTOR, REFIT_DIVISOR = 8, 20
# A batch holds about this many values of Jacobians.
JACOBIAN_VALUES, MIN_BATCH = 2**20, 4
MAX_STEPS = 48
# The keys of a refit's two streams.
ASSESSMENT, REFIT_DRAWS = 0, 1


class Network(NamedTuple):
    """The best network's checkpoint, its assessment if the budget allowed one, and the refits that were made."""

    content: Checkpoint
    assessment: Assessment | None
    refits: int


def fit_network(ladder: Ladder, train: Trainer) -> Network:
    target, seed = ladder.target, spawn(ladder.stream, NETWORK)
    count = min(max(ASSESSED_VALUES // target.dim, MIN_POINTS), MAX_POINTS)
    content = train(ladder.pilot_examples(), 0)
    assessment = _assess(content, target, count, spawn(seed, 0, ASSESSMENT))
    refits = 0
    while assessment is not None and not suffices(assessment, GOOD_ESS) and refits < MAX_REFITS:
        own = _assess(content, target, REFIT_FACTOR * count, spawn(seed, refits, REFIT_DRAWS))
        if own is None or target.left < ASSESSMENT_DIVISOR * count:
            break
        refits += 1
        draws = _refit_draws(ladder, own)
        description = f"{len(draws):,} draws, half of them an earlier model's, by weight"
        refitted = train(ladder.examples(draws, description), refits)
        reassessment = _assess(refitted, target, count, spawn(seed, refits, ASSESSMENT))
        if reassessment is None or reassessment.quality < assessment.quality:
            break
        content, assessment = refitted, reassessment
    return Network(_one_to_one(content, count, spawn(ladder.stream, ONE_TO_ONE_CHECK)), assessment, refits)


def _refit_draws(ladder: Ladder, own: Assessment) -> Tensor:
    """The network's own, resampled by weight, and up to as many of the pilot's, which knows of modes that it lost."""
    assert ladder.draws is not None
    count = len(own.free)
    from_pilot = ladder.some_of(ladder.draws, count)
    rows = resampled(own.tempered(count / REFIT_DIVISOR), count, ladder.generator)
    return torch.cat([from_pilot, own.free[rows]])


def _flow(content: Checkpoint) -> TrainedTransport:
    return TrainedTransport(ModelSpec(**content["model"]), content["weights"], {}, trust=True)


def _batches(latents: Tensor) -> tuple[Tensor, ...]:
    return latents.split(max(JACOBIAN_VALUES // latents.shape[1] ** 2, MIN_BATCH))


def _assess(content: Checkpoint, target: Target, wanted_count: int, seed: Seed) -> Assessment | None:
    """None also if the calls that are left are too few."""
    count = power_of_two_below(min(wanted_count, target.left / ASSESSMENT_DIVISOR))
    if count <= MIN_POINTS_PER_DIMENSION * target.dim:
        return None
    return assess(target, model_of(content)[0], count, seed)


def model_of(content: Checkpoint) -> tuple[Model, Whitening]:
    """A checkpoint's map from latents to unconstrained values, and the coordinates that are its last part."""
    flow = _flow(content)
    coordinates = flow.coordinates
    assert isinstance(coordinates, Whitening)
    # The target takes unconstrained values, so the flow must stop short of its coordinates.
    flow.coordinates, flow.dtype = Coordinates(), torch.float64

    def model(latents: Tensor) -> tuple[Tensor, Tensor]:
        parts = [flow.with_log_det(z) for z in _batches(latents)]
        free, log_det = coordinates.to_free(torch.cat([part.samples for part in parts]))
        return free, log_det + torch.cat([part.log_det for part in parts])

    return model, coordinates


def _one_to_one(content: Checkpoint, count: int, seed: Seed) -> Checkpoint:
    """With more solver steps, if a step's determinant turns negative as far out as a wide base may reach."""
    flow = _flow(content)
    # The start of a whole Sobol' set, since a warning about the size would be of no use to the user.
    points = BlockedSobol().points(power_of_two_below(2 * count - 1), flow.dim, seed)
    width = min(1 + 2 / flow.dim, 2)
    batches = _batches(width * points.normal(0, count))

    def folds(steps: int) -> bool:
        return any(flow.using(steps=steps).with_log_det(z).folded_steps for z in batches)

    steps = flow.solver.steps
    while 2 * steps <= MAX_STEPS and folds(steps):
        steps *= 2
    solver = describe(flow.using(steps=steps).solver)
    return content | {"model": content["model"] | {"solver": solver}}


# Unconstrained draws as a network's training data.


def resampled(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Rows in proportion to their weights, by systematic resampling, in a random order."""
    cumulative = weights.cumsum(0)
    strata = torch.randperm(count, generator=generator, device=CPU)
    positions = (strata + torch.rand((), generator=generator, device=CPU).double()) / count
    return torch.searchsorted(cumulative, positions * cumulative[-1]).clamp(max=len(weights) - 1)


def without_examples(problem: Problem, coordinates: Whitening, description: str) -> TrainingData:
    """All that a model knows of the problem, apart from its network."""
    axes = torch.eye(problem.dim, dtype=torch.float64, device=CPU)
    typical = coordinates.decode(torch.cat([torch.zeros_like(axes[:1]), axes]))  # the centre, and a step on each axis
    centre = typical[0]
    std = (typical[1:] - centre).norm(dim=0)
    is_fine = problem.draws is None and ((std > 0) & (std < RESOLUTION * centre.abs())).any()
    sizes = typical.abs().amax(0)
    is_extreme = ((sizes > FLOAT32_RANGE) | ((sizes > 0) & (sizes < 1 / FLOAT32_RANGE))).any()
    dtype = "float64" if problem.dtype == torch.float64 or is_fine or is_extreme else "float32"
    shapes = problem.parameters and {name: list(shape) for name, shape in problem.parameters.shapes.items()}
    nothing = TensorExamples(typical[:0])
    return TrainingData(nothing, nothing, description, coordinates, problem.names, dtype, shapes or None)


def of_draws(problem: Problem, generator: torch.Generator) -> TrainingData:
    draws = problem.draws
    assert draws is not None
    free = problem.box.encode(draws.values.double())
    if not free.isfinite().all():
        row, column = (~free.isfinite()).nonzero()[0].tolist()
        # A block has fewer unconstrained values than columns, so they no longer match.
        value = "a value" if problem.box.blocks else f"{draws.values[row, column].item():g} in column {column + 1},"
        raise DqmcError(f"Sample {row + 1} has {value} on or outside its constraint.")
    description = f"{len(free):,} {'samples' if draws.weights is None else 'weighted samples'}"
    if draws.notes:
        description += f" (without {'; '.join(draws.notes)})"
    coordinates = Whitening.of(free, problem.box, draws.weights)
    return training_data(problem, free, draws.weights, coordinates, description, generator)


def training_data(
    problem: Problem,
    free: Tensor,
    weights: Tensor | None,
    coordinates: Whitening,
    description: str,
    generator: torch.Generator,
) -> TrainingData:
    order = torch.randperm(len(free), generator=generator, device=CPU)
    held = len(order) // VALIDATION_DIVISOR
    parts = [order[held:], order[:held]]
    if weights is not None:  # after the split, so that no draw is in both parts
        parts = [rows[resampled(weights[rows], max(len(rows), MIN_RESAMPLED), generator)] for rows in parts]
    x = problem.box.inside(problem.box.decode(free))
    train, validation = (TensorExamples(x[rows]) for rows in parts)
    return dataclasses.replace(without_examples(problem, coordinates, description), train=train, validation=validation)
