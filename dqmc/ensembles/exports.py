"""An ensemble as a table, as a corner plot, or as other libraries' data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.ensembles.statistics import quantile_function
from dqmc.errors import DqmcError, check_choice, optional_module
from dqmc.estimators.result import Result, as_float64
from dqmc.formatting import format_number, to_precision, with_error
from dqmc.structure import Labels
from dqmc.transport import Transport

# A printed summary ends after this many components.
MAX_ROWS = 200
# A spread or a quantile is printed as if its error were at least this share of the spread.
MIN_ERROR_IN_SPREADS = 0.01

MAX_COMPONENTS = 12
# The axes end at these quantiles, so that one far sample does not squeeze the rest into a bin.
LIMIT_LEVELS = (0.002, 0.998)
# A histogram gets about the cube root of the effective sample size in bins.
BINS_EXPONENT, MIN_BINS, MAX_BINS = 0.33, 10, 40


@dataclass(frozen=True, repr=False)
class Summary:
    """What `Ensemble.summary` returns. `low` and `high` are the ends of the credible interval of this `level`."""

    names: list[str]
    mean: Result
    std: Result
    low: Result
    high: Result
    level: float

    def __repr__(self) -> str:
        columns = {"": self.names[:MAX_ROWS], "mean": self._cells(self.mean, 0.0)}
        if self.mean.error is not None:
            columns["error"] = [format_number(error, ".2g") for error in _shown(self.mean.error).tolist()]
        outside = (1 - self.level) / 2
        columns["sd"] = self._cells(self.std, MIN_ERROR_IN_SPREADS)
        columns[f"{100 * outside:g}%"] = self._cells(self.low, MIN_ERROR_IN_SPREADS)
        columns[f"{100 * (1 - outside):g}%"] = self._cells(self.high, MIN_ERROR_IN_SPREADS)
        lines = _aligned(columns)
        if len(self.names) > MAX_ROWS:
            lines.append(f"... and {len(self.names) - MAX_ROWS:,} more components")
        if self.high.doubt:
            lines.append(f"The last two columns have no error bar. {self.high.doubt}")
        if self.mean.log_normalizer is not None:
            evidence = with_error(self.mean.log_normalizer, self.mean.log_normalizer_stderr)
            lines.append(f"log evidence {evidence}; effective sample size {self.mean.ess:.0%}")
        return "\n".join(lines)

    def _cells(self, result: Result, min_error_in_spreads: float) -> list[str]:
        """Each value, with the digits that its error supports."""
        values = _shown(result.value)
        errors = _shown(0.0 if result.error is None else result.error).expand_as(values)
        errors = torch.maximum(errors, min_error_in_spreads * _shown(self.std.value))
        return list(map(to_precision, values.tolist(), errors.tolist()))


def _shown(numbers: Any) -> Tensor:
    return as_float64(numbers).flatten()[:MAX_ROWS]


def _aligned(columns: dict[str, list[str]]) -> list[str]:
    """The lines of a table, with its first column flush left and the others flush right."""
    padded: list[list[str]] = []
    for title, cells in columns.items():
        width = max(map(len, [title, *cells]))
        pad = str.rjust if padded else str.ljust
        padded.append([pad(cell, width) for cell in (title, *cells)])
    return ["  ".join(row) for row in zip(*padded, strict=True)]


def resampled(samples: Tensor, weights: Tensor | None, generator: torch.Generator) -> Tensor:
    """Systematic resampling of samples (replicates, n, ...) within each replicate, in a random order.

    With one uniform u for a replicate, draw i is the member where its cumulative weight passes the share (i + u) / n.
    """
    replicates, n = samples.shape[:2]
    rows = torch.stack([torch.randperm(n, generator=generator, device="cpu") for _ in range(replicates)])
    if weights is not None:
        cumulative = weights.cumsum(1)
        u = torch.rand(replicates, 1, generator=generator, dtype=torch.float64, device="cpu")
        rows = torch.searchsorted(cumulative, (rows + u) / n * cumulative[:, -1:]).clamp(max=n - 1)
    return samples[torch.arange(replicates, device="cpu")[:, None], rows]


def to_xarray(samples: Tensor, weights: Tensor | None, transport: Transport, leading: tuple[str, str]) -> Any:
    """A Dataset of samples (replicates, n, ...), whose first two dimensions get the `leading` names."""
    dataset = _labels_of(transport, samples.shape[2:]).to_xarray(samples, leading)
    if weights is not None:
        name = "importance_weight" if "weight" in dataset else "weight"
        dataset[name] = (list(leading), weights.numpy())
    return dataset.assign_coords({name: np.arange(size) for name, size in zip(leading, samples.shape, strict=False)})


def _labels_of(transport: Transport, shape: torch.Size) -> Labels:
    """The model's own, or else one variable for each named parameter or component, or else one for all."""
    if transport.output.labels:
        return transport.output.labels
    if transport.output.parameters:
        return Labels(transport.output.parameters.shapes)
    if transport.names:
        return Labels(dict.fromkeys(transport.names, ()))
    return Labels.plain(shape)


def to_arviz(posterior: Any) -> Any:
    """The container that the installed ArviZ reads: an InferenceData before its version 1, and a DataTree since."""
    arviz = optional_module("arviz", "arviz")
    if int(arviz.__version__.split(".")[0]) < 1:
        return arviz.InferenceData(posterior=posterior)
    return optional_module("xarray", "xarray").DataTree.from_dict({"posterior": posterior})


# The corner plot of weighted samples.


def corner(samples: Tensor, w: Tensor, all_names: list[str], names: list[str]) -> Any:
    """Histograms of the components with these `names`, and of each pair. The weights w (replicates, n) sum to 1."""
    from matplotlib.figure import Figure

    count = len(names)
    if not 0 < count <= MAX_COMPONENTS:
        raise DqmcError(
            f"A corner plot shows 1 to {MAX_COMPONENTS} components, not {count:,}. Choose some with names=."
        )
    for name in names:
        check_choice("name", name, all_names)
    x = samples.reshape(*w.shape, -1)[..., [all_names.index(name) for name in names]].double()
    quantile_at = quantile_function(x, w)
    limits = torch.stack([quantile_at(x.new_full((count,), level)) for level in LIMIT_LEVELS], dim=1).tolist()
    x, weights = x.flatten(0, 1), w.flatten()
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
