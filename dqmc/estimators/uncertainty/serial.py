"""The error bar of a figure over cases in time order, whose neighbours are correlated.

Blocks of consecutive cases stand in for replicates. Their number grows like 0.4 T^(2/3) for T cases, the rule of
Lazarus, Lewis, Stock and Watson (2018). What correlation is left between the blocks is taken to be that of an AR(1)
series. Where longer blocks show more than that (`drift`), they give the error.
"""

import math

import torch
from torch import Tensor

from dqmc.estimators.result import Result
from dqmc.estimators.uncertainty.drift import drift_of, is_any_significant
from dqmc.estimators.uncertainty.error_bars import TailSummary, error_bar
from dqmc.estimators.uncertainty.scaling import standard_error

FEWEST_INDEPENDENT = 10
# Independent cases show a lag-one correlation of this many standard errors one time in twenty.
BY_CHANCE = 1.645


def over_cases(value: Tensor, without_each: Tensor, n: int, squared: bool) -> Result:
    """From a figure (components,), and the same without each case in turn (cases, components)."""
    count = len(without_each)
    if count < 2 or not len(value):
        return Result.of(value, None, None, value[None], n)
    effects = (count - 1) * (without_each.mean(0) - without_each)  # the jackknife's pseudo-values, less their mean
    is_known, effects = effects.isfinite().all(0), effects.nan_to_num(0.0, 0.0, 0.0)
    blocks = min(round(0.4 * count ** (2 / 3)) + 1, count) if count > 3 else count
    deviations = torch.stack([part.sum(0) * blocks / count for part in effects.tensor_split(blocks)])
    size = effects.abs().amax(0)
    series = (effects / size).nan_to_num(0.0)

    lagged = ((series[1:] * series[:-1]).sum(0) / series.square().sum(0)).nan_to_num(0.0)
    correlation = (lagged + (1 + 3 * lagged) / count).clamp(0, 1 - 2 / count)  # less its bias (Kendall, 1954)
    whole, block = _inflation(correlation, count), _inflation(correlation, count // blocks)
    stderr = standard_error(deviations) * (whole * (blocks - 1) / (blocks * block - whole)).clamp(min=1).sqrt()
    drift = drift_of(series, correlation, blocks)
    stderr = torch.maximum(stderr, size * drift.stderr)

    seen = TailSummary.in_members(effects, effects.new_full((count,), 1 / count), blocks).times(whole.sqrt())
    error, tail_index, doubt = error_bar(stderr, blocks, [seen], squared)
    if (varies := size > 0).any():  # land, or a threshold that is never reached, says nothing
        doubt = _doubt(count, lagged[varies], whole[varies], drift.p_value[varies]) or doubt
    stderr, error = (part.where(is_known, value * 0 + math.inf) for part in (stderr, error))
    return Result.of(value, stderr, error, value + deviations, n, tail_index=tail_index, doubt=doubt)


def _doubt(count: int, lagged: Tensor, inflation: Tensor, drift_p_values: Tensor) -> str | None:
    independent = count / inflation.median().item()
    # Of independent cases, the lag-one correlation has the mean -1 / T and the standard error sqrt(T - 2) / T.
    is_evident = count > 3 and count * lagged.median().item() + 1 > BY_CHANCE * math.sqrt(count - 2)
    if independent < FEWEST_INDEPENDENT and is_evident:
        return (
            f"Neighbouring cases are so alike that these {count} are worth about {independent:.0f} independent ones, "
            f"so the interval may not cover. Use {math.ceil(2 * FEWEST_INDEPENDENT / independent)} times as many."
        )
    if is_any_significant(drift_p_values):
        return (
            "The errors drift or cycle so slowly that these cases hold only a few of their ups and downs, so the "
            "interval may not cover. Score a period several times as long, and whole cycles such as years."
        )
    return None


def _inflation(correlation: Tensor, length: int) -> Tensor:
    """The variance of the mean of `length` values of an AR(1) series, over that of independent ones."""
    rest = 1 - correlation
    return (1 + correlation) / rest - 2 * correlation * (1 - correlation**length) / (length * rest**2)
