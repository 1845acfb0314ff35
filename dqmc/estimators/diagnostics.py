"""Why an interval is wide, and what would narrow it. "Checks and warnings" in docs/method.md has the list."""

import math
import warnings

import numpy as np

from dqmc.errors import DqmcWarning
from dqmc.estimators.integrands.integrand import fold_message
from dqmc.estimators.result import Result, as_float64
from dqmc.estimators.rules import Estimator, Importance
from dqmc.estimators.uncertainty.rounding import NOTABLE_ROUNDING
from dqmc.estimators.uncertainty.weights import has_collapsed, has_heavy_tail, missing_mass, misweighted
from dqmc.transport import Transport

# Below this effective sample size, as a fraction, a better model would save most of the work.
LOW_ESS = 0.2
MAX_NAMED = 3
USUAL_CURE = (
    "Train longer, use more solver steps, or use a wider base with heavy tails (student_t) and check that the answer "
    "stays put as n grows. In high dimension, use the plain estimator."
)
OPEN_TAIL = (
    "The values have a heavy tail, and no point has shown where it ends. Raise n, or use dqmc.tail if they mark a "
    "rare event. If it stays so, their mean may not exist: use a quantile."
)


def warn_all(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, DqmcWarning, stacklevel=3)


def diagnose(result: Result, estimator: Estimator, watched: int | None = None, cure: str | None = None) -> list[str]:
    """All warnings about an estimate, whose first `watched` components are the answer. `cure` is for its weights."""
    found = _diagnose_weights(result, estimator, cure or USUAL_CURE)
    if not (isinstance(estimator, Importance) and missing_mass(result) == math.inf):
        found += diagnose_error_bar(result, watched)
    if result.stopped_by == "budget":
        found.append(
            f"The budget ran out at n = {result.n} before the interval was as narrow as asked. Raise max_n or loosen "
            "the tolerance."
        )
    if result.stratified_share == 0:
        sources = ", ".join(result.unstratified) or "it drew none"
        found.append(
            f"None of the model's noise could be stratified ({sources}), so this is ordinary Monte Carlo. Only "
            "PyTorch's random operations are stratified, over the samples of a call or over the calls of a replicate."
        )
    return found


def diagnose_batches(model: Transport, batch_size: int, n: int) -> list[str]:
    """A model whose samples interact is stratified over its calls, so a replicate of one call gains nothing."""
    if not model.traits.interacts or n > batch_size:
        return []
    fact = f"A sample depends on the others in its call, or on their number. The result is for calls of {batch_size}."
    cure = "With one call a replicate this is ordinary Monte Carlo: pass the batch_size= that you mean, and a larger n."
    return [f"{fact} {cure}"]


def diagnose_error_bar(result: Result, watched: int | None = None, cause: str | None = None) -> list[str]:
    """Which values have an infinite error that their weights do not explain. A statistic may know the `cause`."""
    if result.stderr is None or misweighted(result).share == math.inf:
        return []
    is_infinite = as_float64(result.error).flatten()[:watched].isinf()
    is_flat = is_infinite & (False if result.is_flat is None else result.is_flat.flatten()[:watched])
    never_moved = (
        f"It had one value at all {result.n * result.replicates:,} points, which says nothing of its size in a rare "
        "event. Raise n or use dqmc.tail. If it marks an event, return booleans, and its probability gets a bound. If "
        "it is a constant, leave it out."
    )
    return [
        f"The error of {_named(result, where.nonzero().flatten().tolist())} is infinite. {why}"
        for where, why in ((is_flat, never_moved), (is_infinite & ~is_flat, cause or OPEN_TAIL))
        if where.any()
    ]


def _named(result: Result, components: list[int]) -> str:
    """Such as "rain[3, 4], rain[3, 5]", from places in the flat value."""
    shape = as_float64(result.value).shape
    if result.names and components[-1] < len(result.names):
        names = [result.names[index] for index in components[:MAX_NAMED]]
    else:
        names = [f"value{list(map(int, np.unravel_index(index, shape))) or ''}" for index in components[:MAX_NAMED]]
    more = len(components) - len(names)
    return ", ".join(names) + (f" and {more:,} more" if more else "") if shape else "this value"


def _diagnose_weights(result: Result, estimator: Estimator, cure: str) -> list[str]:
    """A rounded density, a folded step, uneven or heavy-tailed weights, and a mean weight that is not 1."""
    if result.ess is None or result.log_normalizer is None:
        return []
    found = []
    widened = "infinite" if misweighted(result).share == math.inf else "widened"
    if result.density_rounding > NOTABLE_ROUNDING:
        found.append(
            f"log_prob's values are rounded in steps of {result.density_rounding:.2g}, so the error bar is {widened}. "
            "Compute it in float64, or leave out its large constant."
        )
    if result.folded_steps:
        found.append(fold_message(frozenset(result.folded_steps)))
    effective = f"{result.ess:.2%}, or {result.ess * result.n * result.replicates:,.0f} points in all"
    if has_heavy_tail(result):
        found.append(
            f"The weights have a heavy tail (Pareto k = {result.pareto_k:.2f}) and an effective sample size of "
            f"{effective}, so the error bar is {widened}. The model is narrower than the target. {cure}"
        )
    elif has_collapsed(result) or result.ess < LOW_ESS:
        consequence = "infinite" if has_collapsed(result) else "wide"
        found.append(
            f"The weights have collapsed: the effective sample size is {effective}, so the error bar is "
            f"{consequence}. {cure}"
        )
    if isinstance(estimator, Importance) and missing_mass(result) == math.inf:
        found.append(
            f"The mean weight is exp({result.log_normalizer:.3g}), not 1, so the error bar is infinite. Either "
            "log_prob is not normalized, and you need the self-normalized estimator (normalized=False), or the "
            "model misses part of the target and needs more training."
        )
    return found
