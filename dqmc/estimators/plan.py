"""How to estimate: the points, the estimator, the latent, and how many samples to spend."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

from torch import Tensor

from dqmc import limits
from dqmc.errors import DqmcError, check_choice, check_integer, check_positive, make_fields_plain
from dqmc.estimators.result import Result, as_float64
from dqmc.samplers import BlockedSobol, Cosine, Sampler
from dqmc.samplers.points import Purpose, is_extensible, spawn
from dqmc.samplers.randomization import Randomization, unmirrored
from dqmc.transport import Base, Gaussian

# The three estimators: from each replicate's means to an estimate, and the deviations that give its standard error.
#
# Below, a_r is replicate r's mean of w f, and b_r its mean of w. With RQMC points, `Plain` is the RQMC estimator of
# Chen and Yu's experiments, and `Importance` their ISRQMC ("Diffusion-ISRQMC estimator", in section 3).

# The square of a weight beyond exp(300) would soon leave float64, and no normalized density gives one.
MAX_LOG_WEIGHT = 300


class Combined(NamedTuple):
    """One estimate for each replicate (R, ...), the overall estimate (...), and each replicate's deviation (R, ...)."""

    values: Tensor
    value: Tensor
    deviations: Tensor


def _mean_of(values: Tensor) -> Combined:
    value = values.mean(0)
    return Combined(values, value, values - value)


class Estimator(ABC):
    """How replicates' means become an estimate. A `weighted` one needs a target density."""

    weighted: ClassVar[bool] = True

    @abstractmethod
    def combine(self, means: Tensor, mean_weights: Tensor, log_unit: float) -> Combined:
        """From a (R, ...) and b (R,), whose weights are in units of exp(`log_unit`)."""


@dataclass(frozen=True)
class Importance(Estimator):
    """The mean of w f: unbiased at any step count, for a normalized density."""

    def combine(self, means: Tensor, mean_weights: Tensor, log_unit: float) -> Combined:
        """exp(log_unit) mean(a)."""
        if abs(log_unit) > MAX_LOG_WEIGHT:
            raise DqmcError(
                f"The largest weight is exp({log_unit:.0f}), so log_prob is not normalized or the model misses the "
                "target. Use the self-normalized estimator (normalized=False)."
            )
        return _mean_of(means * math.exp(log_unit))


@dataclass(frozen=True)
class Plain(Estimator):
    """The mean of f, which keeps the bias of the model and the solver."""

    weighted: ClassVar[bool] = False

    def combine(self, means: Tensor, mean_weights: Tensor, log_unit: float) -> Combined:
        """mean(a), where every w is 1."""
        if log_unit or not mean_weights.allclose(mean_weights.new_ones(())):
            raise DqmcError("The noise has weights, which the plain estimator would get wrong. Use Importance().")
        return _mean_of(means)


@dataclass(frozen=True)
class SelfNormalized(Estimator):
    """sum w f / sum w, for a density known up to a constant.

    The sums run over all replicates, so that the ratio's bias shrinks as replicates are added, which the mean of
    their own ratios' would not.
    """

    def combine(self, means: Tensor, mean_weights: Tensor, log_unit: float) -> Combined:
        """mu = sum(a) / sum(b), with the delta method's deviations (a_r - mu b_r) / mean(b)."""
        if not mean_weights.all():
            raise DqmcError(
                "In one replicate every weight is zero or negligible, so its ratio is undefined. Raise n, or fit a "
                "model that is closer to the target."
            )
        a = means
        b = mean_weights.view(-1, *[1] * (a.ndim - 1))
        mu = a.sum(0) / b.sum()
        return Combined(a / b, mu, (a - mu * b) / b.mean())


ROTATIONS = ("none", "gradient", "jacobian", "auto")
DEFAULT_N = 4096
# With one number for control_steps, this many cheap samples come with each difference.
POINTS_PER_CORRECTION = 4


@dataclass(frozen=True)
class AutomaticBase(Gaussian):
    """The standard Gaussian, unless there are weights and a pilot shows that a wider one wins."""


@dataclass(frozen=True)
class AutomaticEstimator(Plain):
    """Self-normalized weights where a job's model is fitted to a density, and else none."""


@dataclass(frozen=True)
class AutomaticSampler(BlockedSobol):
    """Sobol' points in few dimensions and a Latin hypercube in many.

    A pilot may show that mirrored cosine points win, as on natural images, or with weights a lattice.
    """


@dataclass(frozen=True)
class Plan:
    """With a tolerance, `n` is where the doubling starts and `max_n` is the budget of each replicate.

    If only f's first `watched` components are the answer, the tolerance and the allowance are for those. The values
    of the run's first `kept` samples are kept, replicate after replicate.
    """

    sampler: Sampler
    estimator: Estimator
    n: int
    replicates: int
    seed: int = 0
    base: Base = field(default_factory=Gaussian)
    rotation: str = "none"
    control_steps: int | Sequence[int] | str | None = None
    batch_size: int | None = None
    abs_tol: float | None = None
    rel_tol: float | None = None
    max_n: int = 2**18
    allow_folds: bool = False
    watched: int | None = None
    kept: int = 0

    def __post_init__(self) -> None:
        make_fields_plain(self)
        limits.POINTS.check("n", self.n)
        limits.REPLICATES.check("replicates", self.replicates)
        check_integer("max_n", self.max_n)
        check_integer("seed", self.seed, minimum=0)
        check_choice("rotation", self.rotation, ROTATIONS)
        if self.batch_size is not None:
            check_integer("batch_size", self.batch_size)
        self._check_control_steps()
        self._check_tolerance()
        self._check_latent()

    def _check_control_steps(self) -> None:
        if isinstance(self.control_steps, str):
            check_choice("control_steps", self.control_steps, ["auto"])
        elif self.control_steps is not None:
            for steps in self.control_steps if isinstance(self.control_steps, Sequence) else [self.control_steps]:
                limits.STEPS.check("control_steps", steps)
        if self.control_steps and self.estimator.weighted:
            raise DqmcError("With importance weights few steps are exact already. Leave out control_steps.")
        if isinstance(self.control_steps, int) and self.n % POINTS_PER_CORRECTION:
            raise DqmcError(f"With control_steps, n must be a multiple of {POINTS_PER_CORRECTION}, not {self.n}.")

    def _check_tolerance(self) -> None:
        for name in ("abs_tol", "rel_tol"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        if self.has_tolerance and self.replicates < 2:
            raise DqmcError("A tolerance needs an error bar. Use at least 2 replicates, and preferably 16.")
        if self.has_tolerance and self.max_n < self.n:
            raise DqmcError(f"max_n ({self.max_n}) is below the starting n ({self.n}). Raise max_n or lower n.")

    def _check_latent(self) -> None:
        if isinstance(unmirrored(self.sampler), Cosine) and (self.estimator.weighted or self.rotation != "none"):
            raise DqmcError(
                "Cosine points are for images, without importance weights or a rotation. Use sampler=sobol, or mirror "
                'that: Mirrored("sobol") in Python, and sampler.of=sobol in a command.'
            )
        if self.base.needs_weights and not self.estimator.weighted:
            raise DqmcError(
                f"The base {self.base} is not the N(0, I) that the model was trained from, so the plain estimator "
                "would be wrong. Use importance weights, or the gaussian base."
            )

    @property
    def has_tolerance(self) -> bool:
        return self.abs_tol is not None or self.rel_tol is not None

    @property
    def has_levels(self) -> bool:
        """Whether a pilot shares the budget among several step counts."""
        return bool(self.control_steps) and not isinstance(self.control_steps, int)

    def replicate_points(self, replicate: int, n: int | None = None, smallest: int | None = None) -> Randomization:
        """One independent randomization of `n` points, by default the plan's. `smallest` is the shortest prefix used.

        A sampler whose points cannot be extended has a stream for each size, so that its sizes are independent.
        """
        n = n or self.n
        stream = spawn(self.seed, Purpose.REPLICATE, replicate)
        if is_extensible(self.sampler):
            return Randomization(self.sampler, n, stream, smallest)
        return Randomization(self.sampler, n, spawn(stream, n))

    def is_met_by(self, result: Result) -> bool:
        """Whether each component's 95% half-width is within the larger of abs_tol and rel_tol |value|.

        A number that has not moved is spared, if others of its array have. More points would not change it.
        """
        value = as_float64(result.value).flatten()[: self.watched]
        half_width = as_float64(result.half_width()).flatten()[: self.watched]
        is_known = ~value.isnan()
        if result.is_flat is not None:
            is_known &= ~result.is_flat.flatten()[: self.watched] | half_width.isinf()
        value, half_width = value[is_known], half_width[is_known]
        tolerance = ((self.rel_tol or 0) * value.abs()).clamp(min=self.abs_tol or 0)
        return bool((half_width <= tolerance).all())


# Cutting work into pieces, which a `Runner` may save and share among devices. The driver cuts a piece into batches.
#
# A piece's number names the file that a job resumes from, so these rules are part of the format of saved replicates.

Record = dict[str, Any]
"""What a piece leaves: plain data and tensors."""
Runner = Callable[[str, int, Callable[[int], Record]], list[Record]]
"""runner(stage, count, compute) is [compute(0), ..., compute(count - 1)]; it may store or share out that work."""

# Enough to keep 16 devices busy, and few enough files.
MAX_PIECES = 16
# A piece of a level has at least this many samples, so that its batches are not tiny.
MIN_LEVEL_PIECE = 64


@runtime_checkable
class Saving(Protocol):
    """A runner that saves its pieces in a `folder`, and shares them among its `ranks`."""

    folder: Path
    ranks: int

    @property
    def holds_replicates(self) -> bool:
        """Whether any work is saved that depends on the kind of points."""


def run_here(stage: str, count: int, compute: Callable[[int], Record]) -> list[Record]:
    """The runner that saves and shares nothing."""
    return list(map(compute, range(count)))


def split_rows(rows: range, size: int) -> list[range]:
    """Runs of `size` rows; the last may be shorter."""
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def column_chunks(columns: int, rows: int, max_values: int) -> list[slice]:
    """Runs of a table's columns that have at most `max_values` values each, or else one column."""
    size = max(max_values // rows, 1)
    return [slice(run.start, run.stop) for run in split_rows(range(columns), size)]


def pieces_across_replicates(rows: range, replicates: int, batch_size: int | None) -> list[range]:
    """For few rows of dear samples: a piece takes the same rows of every replicate, and fills at least a batch."""
    min_samples = max(MIN_LEVEL_PIECE, batch_size or 0)
    return split_rows(rows, max(len(rows) // MAX_PIECES, math.ceil(min_samples / replicates)))


def pieces_of_whole_batches(count: int, batch_size: int, ranks: int) -> list[range]:
    """Of `count` rows: a piece is some whole batches, and no more than one rank's share."""
    batches_each = math.ceil(count / batch_size / MAX_PIECES)
    return split_rows(range(count), min(batches_each * batch_size, math.ceil(count / ranks)))
