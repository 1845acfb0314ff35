"""The corner plot of weighted samples."""

from typing import Any

import numpy as np
from torch import Tensor

from dqmc.errors import DqmcError, check_choice

MAX_COMPONENTS = 12
# The axes end at these quantiles, so that one far sample does not squeeze the rest into a bin.
LIMIT_LEVELS = (0.002, 0.998)
# A histogram gets about the cube root of the effective sample size in bins.
BINS_EXPONENT, MIN_BINS, MAX_BINS = 0.33, 10, 40


def chosen_columns(names: list[str], chosen: list[str] | None) -> list[int]:
    """The places among `names` of those to plot, which by default are all."""
    chosen = names if chosen is None else chosen
    if not 0 < len(chosen) <= MAX_COMPONENTS:
        raise DqmcError(
            f"A corner plot shows 1 to {MAX_COMPONENTS} components, not {len(chosen):,}. Choose some with names=."
        )
    for name in chosen:
        check_choice("name", name, names)
    return [names.index(name) for name in chosen]


def corner(x: Tensor, weights: Tensor, names: list[str], limits: list[list[float]]) -> Any:
    """Histograms of each column of x (samples, components) and of each pair, for weights that sum to 1."""
    from matplotlib.figure import Figure

    count = len(names)
    effective_samples = 1 / weights.square().sum().item()
    bins = int(min(max(effective_samples**BINS_EXPONENT, MIN_BINS), MAX_BINS))
    figure = Figure(figsize=(1.7 * count + 0.9, 1.7 * count + 0.7), layout="constrained")
    panels = figure.subplots(count, count, sharex="col", squeeze=False)
    for (row, column), panel in np.ndenumerate(panels):
        if column > row:
            panel.set_axis_off()
            continue
        if column == row:
            panel.hist(x[:, row].numpy(), bins, range=limits[row], weights=weights.numpy(), color="#0072B2")
            panel.set_yticks([])
        else:
            pair = x[:, [column, row]].T.numpy()
            panel.hist2d(*pair, bins, range=[limits[column], limits[row]], weights=weights.numpy(), cmap="Blues")
            panel.tick_params(labelleft=column == 0)
        panel.tick_params(labelsize=8)
        if row == count - 1:
            panel.set_xlabel(names[column], parse_math=False)
        if column == 0 and row > 0:
            panel.set_ylabel(names[row], parse_math=False)
    return figure
