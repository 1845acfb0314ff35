"""An estimate with its error bar and diagnostics."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from dqmc.devices import CPU
from dqmc.errors import DqmcError, check_choice
from dqmc.formatting import with_error
from dqmc.noise.rqmc import NoiseShare
from dqmc.structure import Labels

SHOWN_COMPONENTS = 6
# An allowance below this share of the standard error is left out.
NEGLIGIBLE = 0.02


@dataclass(frozen=True, repr=False)
class Result:
    """An estimate, its error bar, and what it took.

    `value`, `stderr` and `allowance` are floats for a scalar f, and float64 tensors of f's shape otherwise. A result
    prints as value ± error.

    Attributes:
        value: The estimate.
        stderr: The standard error, from the scatter of the replicates. None with only one.
        allowance: What is added to `stderr` for tails, jumps and rare differences, which that scatter misjudges.
            It is infinite where the points cannot bound the error.
        values: One estimate for each replicate.
        n: The points in a replicate. With several levels, the budget of a replicate, in full samples. For a score
            over cases, a replicate is a block of n cases.
        cost: Solver steps times samples, pilots included. Where the steps are unknown, a sample counts 1.
        network_calls: The same in calls of the network, which Heun's steps make two of. Gains are at equal calls.
        seed: The one that was given or chosen. Pass it to repeat the call.
        latent: The points, base and rotation that were used, in words.
        mirrored: Whether the points came in pairs z, -z.
        pilot_evaluations: The samples spent on choosing them, or on choosing levels.
        stopped_by: "tolerance" or "budget", when a tolerance chose n.
        names: The components' names, if f returned a dictionary.
        tail_index: The Pareto index of f's heaviest tail; None if no tail is heavy.
        ess: The effective sample size, as a fraction of the points; None without weights.
        log_normalizer: The log of the mean weight. For an unnormalized posterior, that is the log evidence.
        log_normalizer_stderr: Its error, with the allowance.
        pareto_k: The tail index of the weights. Above 0.7, the error bar is widened.
        largest_weight: Relative to the mean weight.
        folded_steps: The solver steps that were not one-to-one, if that was allowed.
        density_rounding: The step in which log_prob's values were rounded.
        stratified_share: The share of a model's own random numbers that came from RQMC points. None if it draws none,
            or if some could not be counted.
        unstratified: The sources of its other random numbers.
        levels: With several levels, each step count and its points in a replicate.
        step_bias: For each of the smaller step counts, a result for E f at that count minus E f at the full count.
            Empty with one level.
        doubt: Why the interval was widened, or what it assumes.
        limits: What the truth is known to lie between, such as 0 and 1 for an event. `interval` stays within them.
        is_flat: Which numbers had one value at every point. None if there are none.
        labels: The variables that f returned, by which `result["name"]` picks one.

    Examples:
        >>> result = dqmc.estimate(lambda z: z[:, 0].cos(), lambda z: z, latent_shape=1)
        >>> low, high = result.interval(0.95)
        >>> low < torch.e**-0.5 < high
        True
    """

    value: Any
    stderr: Any
    values: Tensor
    n: int
    ess: float | None = None
    log_normalizer: float | None = None
    log_normalizer_stderr: float | None = None
    pareto_k: float | None = None
    largest_weight: float | None = None
    folded_steps: tuple[int, ...] = ()
    stopped_by: str | None = None
    pilot_evaluations: int = 0
    latent: str = ""
    allowance: Any = 0.0
    tail_index: float | None = None
    cost: int = 0
    names: tuple[str, ...] | None = None
    density_rounding: float = 0.0
    stratified_share: float | None = None
    unstratified: tuple[str, ...] = ()
    levels: dict[int, int] | None = None
    step_bias: "dict[int, Result]" = field(default_factory=dict)
    doubt: str | None = None
    labels: Labels | None = None
    network_calls: int = 0
    mirrored: bool = False
    seed: int | None = None
    limits: tuple[Any, Any] | None = None
    is_flat: Tensor | None = None

    @classmethod
    def of(
        cls, value: Tensor, stderr: Tensor | None, error: Tensor | None, values: Tensor, n: int, **more: Any
    ) -> Self:
        """From tensors of f's shape, and `values` (replicates, ...). The allowance is error - stderr."""
        if stderr is not None and error is not None:
            is_notable = error > (1 + NEGLIGIBLE) * stderr
            more["allowance"] = _unwrapped(torch.where(is_notable, error - stderr, 0.0))
        return cls(_unwrapped(value), _unwrapped(stderr), values, n, **more)

    @classmethod
    def without_value(cls, n: int, replicates: int, **account: Any) -> Self:
        """The account of a run that drew members and estimated nothing: its cost, its points and its noise."""
        return cls(math.nan, None, torch.zeros(replicates, device=CPU), n, **account)

    def labelled(self, labels: Labels | None) -> "Result":
        """The same result, for components with these labels."""
        names = tuple(labels.names) if labels is not None and labels.are_named else self.names
        return replace(self, labels=labels, names=names)

    def __getitem__(self, name: str) -> "Result":
        """One of the named variables, in its own shape."""
        labels = self.labels
        if labels is None or not labels.are_named:
            raise DqmcError(f"This result has no named variables, such as {name!r}. Take its value instead.")
        check_choice("variable", name, labels.shapes)

        def of_variable(part: Any) -> Any:
            if part is None:
                return None
            whole = as_float64(part) + 0 * as_float64(self.value)  # in the value's shape, and with its mask
            return _unwrapped(labels.split(whole.flatten())[name])

        return replace(
            self,
            value=of_variable(self.value),
            stderr=of_variable(self.stderr),
            allowance=of_variable(self.allowance),
            values=labels.split(self.values.flatten(1))[name],
            step_bias={steps: replace(bias, labels=labels)[name] for steps, bias in self.step_bias.items()},
            limits=self.limits and (of_variable(self.limits[0]), of_variable(self.limits[1])),
            is_flat=None if self.is_flat is None else labels.split(self.is_flat.flatten())[name],
            names=None,
            labels=None,
        )

    @property
    def left_out(self) -> int:
        """How many components are NaN, since every sample or the truth is masked there."""
        return int(as_float64(self.value).isnan().sum())

    @property
    def replicates(self) -> int:
        """The number of independent randomizations."""
        return len(self.values)

    @property
    def error(self) -> Any:
        """`stderr + allowance`: the error that intervals, tables and files show."""
        return None if self.stderr is None else self.stderr + self.allowance

    @property
    def noise(self) -> str:
        """`stratified_share` and `unstratified` in words; empty for a transport that draws no noise of its own."""
        is_known = self.stratified_share is not None or self.unstratified
        return str(NoiseShare(self.stratified_share, self.unstratified)) if is_known else ""

    def with_noise(self, noise: NoiseShare) -> Self:
        """The same result, with this account of its random numbers."""
        return replace(self, stratified_share=noise.share, unstratified=noise.unstratified)

    def half_width(self, level: float = 0.95) -> Any:
        """`error` times the quantile of Student's t with one degree of freedom fewer than there are replicates."""
        if not 0 < level < 1:
            raise DqmcError(f"The level is a probability such as 0.95, not {level}.")
        if self.stderr is None:
            raise DqmcError(
                f"So few replicates give no error bar. Use at least {self.replicates + 1}, and preferably 16."
            )
        return t_quantile(self.replicates, level) * self.error

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """`value` minus and plus the half-width, within any `limits`, for each component of f on its own."""
        half_width = self.half_width(level)
        low, high = self.value - half_width, self.value + half_width
        if self.limits is None:
            return low, high
        floor, ceiling = map(as_float64, self.limits)
        return _unwrapped(as_float64(low).maximum(floor)), _unwrapped(as_float64(high).minimum(ceiling))

    def __repr__(self) -> str:
        parts = [self._values_in_words(), f"n={self.n} x {self.replicates}"]
        if self.ess is not None:
            parts.append(f"ess={self.ess:.3f}")
        if self.log_normalizer is not None:
            parts.append(f"log_normalizer={with_error(self.log_normalizer, self.log_normalizer_stderr)}")
        for name in ("pareto_k", "tail_index"):
            if getattr(self, name):
                parts.append(f"{name}={getattr(self, name):.2f}")
        for name in ("folded_steps", "stopped_by", "pilot_evaluations", "levels", "left_out"):
            if getattr(self, name):
                parts.append(f"{name}={getattr(self, name)!r}")
        if self.noise:
            parts.append(self.noise)
        return f"Result({', '.join(parts)})"

    def _values_in_words(self) -> str:
        """The first few components, each with its error."""
        flat = as_float64(self.value).flatten()
        values = flat[:SHOWN_COMPONENTS].tolist()
        errors = (
            [None] * len(values) if self.error is None else as_float64(self.error).flatten()[: len(values)].tolist()
        )
        cells = [with_error(value, error) for value, error in zip(values, errors, strict=True)]
        if isinstance(self.value, float):
            return cells[0]
        if self.names:
            cells = [f"{name}={cell}" for name, cell in zip(self.names, cells, strict=False)]
        if len(flat) > SHOWN_COMPONENTS:
            cells.append("...")
        return f"[{', '.join(cells)}]"


def t_quantile(replicates: int, level: float = 0.95) -> float:
    """Student's t for a two-sided interval, with one degree of freedom fewer than there are replicates."""
    from scipy.special import stdtrit

    return float(stdtrit(replicates - 1, (1 + level) / 2))


def as_float64(value: Any) -> Tensor:
    """A result's float or tensor, as a tensor."""
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


def _unwrapped(tensor: Tensor | None) -> Any:
    """A scalar as a float."""
    return tensor.item() if tensor is not None and tensor.ndim == 0 else tensor


# Norms and deviations of numbers of any size. A square overflows from 1e155 up, and is zero from 1e-162 down.
#
# Each function reduces the first axis: x (R, ...) gives (...).


def norm(values: Tensor) -> Tensor:
    """sqrt(sum x^2)."""
    scale = values.abs().amax(0)
    scaled = values / torch.where((scale > 0) & scale.isfinite(), scale, 1)
    return scale * scaled.square().sum(0).sqrt()


def root_mean_square(values: Tensor) -> Tensor:
    """sqrt(sum x^2 / R)."""
    return norm(values) / math.sqrt(len(values))


def standard_deviation(values: Tensor) -> Tensor:
    """sqrt(sum (x - mean x)^2 / (R - 1))."""
    return norm(values - values.mean(0)) / math.sqrt(len(values) - 1)


def standard_error(values: Tensor) -> Tensor:
    """Of the mean of R independent values: their standard deviation over sqrt(R)."""
    return standard_deviation(values) / math.sqrt(len(values))


def excess(larger: Tensor, smaller: Tensor) -> Tensor:
    """sqrt(larger^2 - smaller^2), or 0; elementwise."""
    return (larger - smaller).clamp(min=0).sqrt() * (larger + smaller).sqrt()
