"""How to estimate: the points, the estimator, the latent, and how many samples to spend."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from dqmc import limits
from dqmc.errors import DqmcError, check_choice, check_integer, check_positive, make_fields_plain
from dqmc.estimators.result import Result, as_float64
from dqmc.estimators.rules import Estimator, Plain
from dqmc.samplers import BlockedSobol, Cosine, Sampler
from dqmc.samplers.mirrored import unmirrored
from dqmc.samplers.points import is_extensible
from dqmc.samplers.randomization import Randomization
from dqmc.samplers.streams import Purpose, spawn
from dqmc.transport import Base, Gaussian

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
