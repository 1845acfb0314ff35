"""An ensemble as a table, or as other libraries' data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import optional_module
from dqmc.estimators.result import Result, as_float64
from dqmc.formatting import format_number, to_precision, with_error
from dqmc.labelled.labels import Labels
from dqmc.transport import Transport

MAX_ROWS = 200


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
