"""The reasons to doubt a result, each with its cure."""

import warnings

from dqmc.errors import DqmcWarning
from dqmc.estimators.integrands.integrand import fold_message
from dqmc.estimators.result import Result, as_float64
from dqmc.estimators.rules import Estimator, Importance
from dqmc.estimators.uncertainty.rounding import NOTABLE_ROUNDING
from dqmc.transport import Transport

LOW_ESS = 0.2
FEW_EFFECTIVE_POINTS = 10
HEAVY_TAIL = 0.7
# The tail index ignores scale: on weights that are all close to their mean it fits only the wiggles.
NOTABLE_WEIGHT = 20.0
# By the rung of a fitted model. Its base is wide already, and a wider one can still miss a far tail, but in silence.
CURES = {
    None: "Train longer, use more solver steps, or use a wider base with heavy tails (student_t) and check that the "
    "answer stays put as n grows. In high dimension, use the plain estimator.",
    "gaussian": "Fit again with rung='network', or in parameters with lighter tails; failing that, use NUTS. Another "
    "base may silence this warning without curing it.",
    "network": "Fit again with more train_steps, or in parameters with lighter tails; failing that, use NUTS. Another "
    "base may silence this warning without curing it.",
}


def warn_all(found: list[str]) -> None:
    for doubt in found:
        warnings.warn(doubt, DqmcWarning, stacklevel=3)


def diagnose_batches(model: Transport, batch_size: int, n: int) -> list[str]:
    if not model.traits.interacts:
        return []
    cure = "With one call a replicate this is ordinary Monte Carlo: pass the batch_size= that you mean, and a larger n."
    said = f"A sample depends on the others in its call, or on their number. The result is for calls of {batch_size}."
    return [f"{said} {cure}" if n <= batch_size else said]


def diagnose_error_bar(result: Result, watched: int | None = None) -> list[str]:
    found = [result.doubt] if result.doubt else []
    if result.stderr is not None and (flat := as_float64(result.error).flatten()[:watched] == 0).any():
        which = f" in {int(flat.sum())} of f's {flat.numel()} components" * (flat.numel() > 1)
        exact = "a constant, and for what is odd in the mirrored noise" if result.mirrored else "a constant"
        found.append(
            f"All replicates agree exactly{which}, so the error bar is 0. That is right for {exact}; if f marks a "
            f"rare event, none of the {result.n * result.replicates:,} points has met it: raise n."
        )
    return found


def diagnose(result: Result, estimator: Estimator, watched: int | None = None, rung: str | None = None) -> list[str]:
    found = diagnose_error_bar(result, watched)
    if result.stopped_by == "budget":
        found.append(
            f"The budget ran out at n = {result.n} before the interval was as narrow as asked. Raise max_n or loosen "
            "the tolerance."
        )
    if result.stratified_share == 0:
        found.append(
            f"None of the model's noise could be stratified ({', '.join(result.unstratified) or 'it drew none'}), so "
            "this is ordinary Monte Carlo. Only PyTorch's random operations are stratified, over the samples of a call "
            "or over the calls of a replicate."
        )
    if result.ess is None or result.log_normalizer is None:
        return found
    if result.density_rounding > NOTABLE_ROUNDING:
        found.append(
            f"log_prob's values are rounded in steps of {result.density_rounding:.2g}, which biases the weights in a "
            "way that the error bar cannot show. Compute it in float64, or leave out its large constant."
        )
    if result.folded_steps:
        found.append(fold_message(frozenset(result.folded_steps)))
    cure = CURES.get(rung, CURES["gaussian"])
    effective = result.ess * result.n * result.replicates
    if result.ess < LOW_ESS or (effective < FEW_EFFECTIVE_POINTS and result.ess < 0.5):
        found.append(
            f"The weights have collapsed: the effective sample size is {result.ess:.2%}, or {effective:.0f} points in "
            f"all, so the estimate and its error bar may both be wrong. {cure}"
        )
    if (result.pareto_k or 0) > HEAVY_TAIL and (result.largest_weight or 0) > NOTABLE_WEIGHT:
        found.append(
            f"The weights have a heavy tail (Pareto k = {result.pareto_k:.2f}, above {HEAVY_TAIL}), so the error bar "
            f"is too small. The model is narrower than the target. {cure}"
        )
    off_by = abs(result.log_normalizer)
    if isinstance(estimator, Importance) and off_by > max(0.01, 6 * (result.log_normalizer_stderr or 0.1)):
        found.append(
            f"The mean weight is exp({result.log_normalizer:.3g}), not 1. Either log_prob is not normalized, and you "
            "need the self-normalized estimator, or the model misses part of the target and needs more training."
        )
    return found
