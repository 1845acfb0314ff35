"""An estimate with its error bar and diagnostics."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.averaging.rules import Estimator, replicate_means
from dqmc.estimators.averaging.sums import Sums
from dqmc.estimators.uncertainty.pareto import pareto_index
from dqmc.estimators.uncertainty.tails import judge_tails


@dataclass(frozen=True, repr=False)
class Result:
    """`value` and `stderr` are floats for a scalar f, and float64 tensors of f's shape otherwise.

    values                 one estimate for each replicate
    stderr                 from the spread of the replicates; None with only one
    allowance              what intervals add to stderr for a heavy tail or a jump of an unweighted f; usually 0
    tail_index             the Pareto index of f's heaviest tail; None if no tail is heavy
    ess                    the effective sample size as a fraction of the points; None without weights
    log_normalizer         the log of the mean weight: the evidence, for an unnormalized posterior
    pareto_k               the tail index of the weights; above 0.7, error bars are not to be trusted
    largest_weight         relative to the mean weight
    folded_steps           the solver steps that folded, if folds were allowed
    stopped_by             "tolerance" or "budget" when a tolerance chose n
    pilot_evaluations      samples spent on choosing the base and the rotation, on top of n * replicates
    latent                 that choice, in words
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

    @property
    def replicates(self) -> int:
        return len(self.values)

    def half_width(self, level: float = 0.95) -> Any:
        from scipy.special import stdtrit

        if not 0 < level < 1:
            raise DqmcError(f"The level is a probability such as 0.95, not {level}.")
        if self.stderr is None:
            raise DqmcError("One replicate gives no error bar. Use at least 2, and preferably 16.")
        return float(stdtrit(self.replicates - 1, (1 + level) / 2)) * (self.stderr + self.allowance)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The Student t interval over the replicates plus any `allowance`, for each component of f on its own."""
        half_width = self.half_width(level)
        return self.value - half_width, self.value + half_width

    def __repr__(self) -> str:
        means = [self.value] if isinstance(self.value, float) else self.value.flatten().tolist()
        errors: list[Any] = [None] * len(means)
        if self.stderr is not None:
            errors = [self.stderr] if isinstance(self.stderr, float) else self.stderr.flatten().tolist()
        shown = ", ".join(map(with_error, means[:6], errors)) + ", ..." * (len(means) > 6)
        parts = [shown if isinstance(self.value, float) else f"[{shown}]", f"n={self.n} x {self.replicates}"]
        if self.ess is not None and self.log_normalizer is not None:
            parts += [
                f"ess={self.ess:.3f}",
                f"log_normalizer={with_error(self.log_normalizer, self.log_normalizer_stderr)}",
            ]
        if self.pareto_k is not None:
            parts.append(f"pareto_k={self.pareto_k:.2f}")
        if self.tail_index is not None:
            parts.append(f"tail_index={self.tail_index:.2f}")
        for name in ("folded_steps", "stopped_by", "pilot_evaluations"):
            if getattr(self, name):
                parts.append(f"{name}={getattr(self, name)!r}")
        return f"Result({', '.join(parts)})"


def to_precision(value: float, error: float | None) -> str:
    """`value` down to the second digit of its `error`."""
    if not error or not value:
        return f"{value:.6g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(digits, 2), 15)}g}".rstrip(".")


def with_error(value: float, error: float | None) -> str:
    return to_precision(value, error) + ("" if error is None else f" ± {error:.2g}")


def summarize(replicates: list[Sums], estimator: Estimator, resolution: float) -> Result:
    """`resolution` is the relative rounding of the weights' arithmetic.

    A lattice can converge past it. Rounded constants are then the same error in every replicate, which their spread
    cannot show, so no weighted standard error is reported below it.
    """
    pooled, count = sum(replicates, Sums()), len(replicates)
    means, mean_weights = replicate_means(replicates, pooled)
    values, value, deviations = estimator.combine(means, mean_weights, pooled.log_unit)
    stderr = (deviations.square().sum(0) / (count * (count - 1))).sqrt() if count > 1 else None
    if not values.isfinite().all() or (stderr is not None and not stderr.isfinite().all()):
        raise DqmcError("The estimate overflowed. Rescale f.")
    diagnostics: dict[str, Any] = {}
    if estimator.weighted:
        mean_weight = mean_weights.mean().item()
        log_normalizer, log_normalizer_stderr = pooled.log_unit + math.log(mean_weight), None
        if stderr is not None:
            stderr = torch.maximum(stderr, resolution * value.abs())
            spread = mean_weights.std().item() / mean_weight / math.sqrt(count)
            log_normalizer_stderr = max(spread, resolution * (1 + abs(log_normalizer)))
        diagnostics = {
            "ess": pooled.ess,
            "log_normalizer": log_normalizer,
            "log_normalizer_stderr": log_normalizer_stderr,
            "pareto_k": pareto_index(pooled.tail, pooled.count),
            "largest_weight": 1 / mean_weight,
            "folded_steps": pooled.folded_steps,
        }
    elif stderr is not None and pooled.extremes is not None:
        extremes = [sums.extremes for sums in replicates if sums.extremes is not None]
        tails = judge_tails(extremes, pooled.count, values, stderr)
        diagnostics = {"allowance": _unwrapped(tails.allowance), "tail_index": tails.heaviest}
    return Result(_unwrapped(value), _unwrapped(stderr), values, replicates[0].count, **diagnostics)


def _unwrapped(tensor: Tensor | None) -> Any:
    return tensor.item() if tensor is not None and tensor.ndim == 0 else tensor
