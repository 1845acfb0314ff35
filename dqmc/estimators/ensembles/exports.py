"""An ensemble as a table, a figure, or other libraries' data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import DqmcError, check_choice, optional_module
from dqmc.estimators.ensembles.statistics import quantile_function
from dqmc.estimators.result import Result, as_float64
from dqmc.formatting import format_number, to_precision, with_error
from dqmc.labelled.labels import Labels
from dqmc.transport import Transport

MAX_ROWS = 200
MAX_CORNER = 12


@dataclass(frozen=True, repr=False)
class Summary:
    names: list[str]
    mean: Result
    std: Result
    low: Result
    high: Result
    level: float

    def __repr__(self) -> str:
        def cells(result: Result, most_digits: float = 0.0) -> list[str]:
            values = as_float64(result.value).flatten()[:MAX_ROWS]
            errors = as_float64(0.0 if result.error is None else result.error).flatten()[:MAX_ROWS].expand_as(values)
            errors = torch.maximum(errors, most_digits * as_float64(self.std.value).flatten()[:MAX_ROWS])
            return list(map(to_precision, values.tolist(), errors.tolist()))

        columns = {"": self.names[:MAX_ROWS], "mean": cells(self.mean)}
        if self.mean.error is not None:
            columns["error"] = [
                format_number(error, ".2g") for error in as_float64(self.mean.error).flatten()[:MAX_ROWS].tolist()
            ]
        tail = (1 - self.level) / 2
        ends = {"sd": self.std, f"{100 * tail:g}%": self.low, f"{100 * (1 - tail):g}%": self.high}
        columns |= {title: cells(result, 0.01) for title, result in ends.items()}
        widths = [max(map(len, [title, *column])) for title, column in columns.items()]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in [list(columns), *zip(*columns.values(), strict=True)]
        ]
        if len(self.names) > MAX_ROWS:
            lines.append(f"... and {len(self.names) - MAX_ROWS:,} more components")
        if self.mean.log_normalizer is not None:
            evidence = with_error(self.mean.log_normalizer, self.mean.log_normalizer_stderr)
            lines.append(f"log evidence {evidence}; effective sample size {self.mean.ess:.0%}")
        return "\n".join(lines)


def resampled(samples: Tensor, weights: Tensor | None, generator: torch.Generator) -> Tensor:
    """Systematic resampling within each replicate, in a random order."""
    replicates, n = samples.shape[:2]
    rows = torch.stack([torch.randperm(n, generator=generator, device="cpu") for _ in range(replicates)])
    if weights is not None:
        cumulative = weights.cumsum(1)
        offsets = torch.rand(replicates, 1, generator=generator, dtype=torch.float64, device="cpu")
        rows = torch.searchsorted(cumulative, (rows + offsets) / n * cumulative[:, -1:]).clamp(max=n - 1)
    return samples[torch.arange(replicates, device="cpu")[:, None], rows]


def to_xarray(samples: Tensor, weights: Tensor | None, transport: Transport, leading: tuple[str, str]) -> Any:
    named = (
        transport.named_parameters.shapes if transport.named_parameters else dict.fromkeys(transport.names or (), ())
    )
    dataset = (transport.labels or (Labels(named) if named else Labels.plain(samples.shape[2:]))).to_xarray(
        samples, leading
    )
    if weights is not None:
        dataset["importance_weight" if "weight" in dataset else "weight"] = (list(leading), weights.numpy())
    return dataset.assign_coords({name: np.arange(size) for name, size in zip(leading, samples.shape, strict=False)})


def to_arviz(posterior: Any) -> Any:
    arviz = optional_module("arviz", "arviz")
    if int(arviz.__version__.split(".")[0]) < 1:
        return arviz.InferenceData(posterior=posterior)
    return optional_module("xarray", "xarray").DataTree.from_dict({"posterior": posterior})


def corner(samples: Tensor, weights: Tensor, names: list[str], chosen: list[str] | None) -> Any:
    from matplotlib.figure import Figure

    chosen = names if chosen is None else chosen
    if not 0 < len(chosen) <= MAX_CORNER:
        raise DqmcError(
            f"A corner plot shows 1 to {MAX_CORNER} components, not {len(chosen):,}. Choose some with names=."
        )
    for name in chosen:
        check_choice("name", name, names)
    x, count = samples.reshape(len(samples), -1)[:, [names.index(name) for name in chosen]].double(), len(chosen)
    at = quantile_function(x[None], weights[None])
    limits = torch.stack([at(x.new_full((count,), level)) for level in (0.002, 0.998)], dim=1).tolist()
    bins = int(min(max(weights.square().sum().item() ** -0.33, 10), 40))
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
            pair, ranges = x[:, [column, row]].T.numpy(), [limits[column], limits[row]]
            panel.hist2d(*pair, bins, range=ranges, weights=weights.numpy(), cmap="Blues")
            panel.tick_params(labelleft=column == 0)
        panel.tick_params(labelsize=8)
        panel.set_xlabel(chosen[column] * (row == count - 1), parse_math=False)
        panel.set_ylabel(chosen[row] * (column == 0 < row), parse_math=False)
    return figure
