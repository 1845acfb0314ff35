"""The reasons to doubt a result, each with its cure. "Checks and warnings" in docs/method.md lists them."""

import warnings

from dqmc.errors import DqmcWarning
from dqmc.estimators.integrands.integrand import fold_message
from dqmc.estimators.result import Result, as_float64
from dqmc.estimators.rules import Estimator, Importance
from dqmc.estimators.uncertainty.rounding import NOTABLE_ROUNDING
from dqmc.transport import Transport

# The effective sample size, as a fraction. A tiny run warns from a higher one, if it has few effective points.
LOW_ESS, LOW_ESS_OF_FEW, FEW_EFFECTIVE_POINTS = 0.2, 0.5, 10
# The threshold of Pareto-smoothed importance sampling for the weights' index k.
HEAVY_TAIL = 0.7
# The tail index ignores scale: on weights that are all close to their mean it fits only the wiggles.
NOTABLE_WEIGHT = 20.0
# A normalized density has a mean weight of 1. Its logarithm must be off by both of these to warn.
NOTABLE_LOG_MEAN, SIGNIFICANT_ERRORS = 0.01, 6
# Stands in for the standard error of that logarithm, where there is one replicate.
ASSUMED_ERROR = 0.1
# By the rung of a fitted model. Its base is wide already, and a wider one can still miss a far tail, but in silence.
CURES = {
    None: "Train longer, use more solver steps, or use a wider base with heavy tails (student_t) and check that the "
    "answer stays put as n grows. In high dimension, use the plain estimator.",
    "gaussian": "Fit again with rung='network', or in parameters with lighter tails; failing that, use NUTS. Another "
    "base may silence this warning without curing it.",
    "network": "Fit again with more train_steps, or in parameters with lighter tails; failing that, use NUTS. Another "
    "base may silence this warning without curing it.",
}
TAIL_OF_WEIGHTS = "The tail may also be that of the weights: see whether the answer stays put with base='student_t'."


def warn_all(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, DqmcWarning, stacklevel=3)


def diagnose(result: Result, estimator: Estimator, watched: int | None = None, rung: str | None = None) -> list[str]:
    """All warnings about an estimate, whose first `watched` components are the answer. `rung` is a fitted model's."""
    found = diagnose_error_bar(result, watched)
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
    return found + _diagnose_weights(result, estimator, CURES.get(rung, CURES["gaussian"]))


def diagnose_batches(model: Transport, batch_size: int, n: int) -> list[str]:
    """A model whose samples interact is stratified over its calls, so a replicate of one call gains nothing."""
    if not model.traits.interacts or n > batch_size:
        return []
    fact = f"A sample depends on the others in its call, or on their number. The result is for calls of {batch_size}."
    cure = "With one call a replicate this is ordinary Monte Carlo: pass the batch_size= that you mean, and a larger n."
    return [f"{fact} {cure}"]


def diagnose_error_bar(result: Result, watched: int | None = None) -> list[str]:
    """A heavy tail, or an error bar of 0."""
    found = []
    if result.doubt:
        is_weighted = result.ess is not None
        found.append(f"{result.doubt} {TAIL_OF_WEIGHTS}" if is_weighted else result.doubt)
    if result.stderr is None:
        return found
    is_zero = as_float64(result.error).flatten()[:watched] == 0
    if is_zero.any():
        which = f" in {int(is_zero.sum())} of f's {len(is_zero)} components" if len(is_zero) > 1 else ""
        exact = "a constant, and for what is odd in the mirrored noise" if result.mirrored else "a constant"
        found.append(
            f"All replicates agree exactly{which}, so the error bar is 0. That is right for {exact}; if f marks a "
            f"rare event, none of the {result.n * result.replicates:,} points has met it: raise n."
        )
    return found


def _diagnose_weights(result: Result, estimator: Estimator, cure: str) -> list[str]:
    """A rounded density, a folded step, collapsed or heavy-tailed weights, and a mean weight that is not 1."""
    if result.ess is None or result.log_normalizer is None:
        return []
    found = []
    if result.density_rounding > NOTABLE_ROUNDING:
        found.append(
            f"log_prob's values are rounded in steps of {result.density_rounding:.2g}, which biases the weights in a "
            "way that the error bar cannot show. Compute it in float64, or leave out its large constant."
        )
    if result.folded_steps:
        found.append(fold_message(frozenset(result.folded_steps)))
    effective = result.ess * result.n * result.replicates
    if result.ess < (LOW_ESS_OF_FEW if effective < FEW_EFFECTIVE_POINTS else LOW_ESS):
        found.append(
            f"The weights have collapsed: the effective sample size is {result.ess:.2%}, or {effective:.0f} points in "
            f"all, so the estimate and its error bar may both be wrong. {cure}"
        )
    if (result.pareto_k or 0) > HEAVY_TAIL and (result.largest_weight or 0) > NOTABLE_WEIGHT:
        found.append(
            f"The weights have a heavy tail (Pareto k = {result.pareto_k:.2f}, above {HEAVY_TAIL}), so the error bar "
            f"is too small. The model is narrower than the target. {cure}"
        )
    allowed = max(NOTABLE_LOG_MEAN, SIGNIFICANT_ERRORS * (result.log_normalizer_stderr or ASSUMED_ERROR))
    if isinstance(estimator, Importance) and abs(result.log_normalizer) > allowed:
        found.append(
            f"The mean weight is exp({result.log_normalizer:.3g}), not 1. Either log_prob is not normalized, and you "
            "need the self-normalized estimator, or the model misses part of the target and needs more training."
        )
    return found
