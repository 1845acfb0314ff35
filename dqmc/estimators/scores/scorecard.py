"""The scores of many cases, with error bars."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import DqmcError, optional_module, suggestion
from dqmc.estimators.diagnostics import warn_all
from dqmc.estimators.plots.scorecard import scorecard_figure
from dqmc.estimators.result import Result, as_float64
from dqmc.estimators.scores.storing import read_scores, write_scores
from dqmc.estimators.scores.tally import Means, Tally, check_paired, have_same_thresholds
from dqmc.estimators.uncertainty.serial import over_cases
from dqmc.files import StrPath
from dqmc.formatting import with_error
from dqmc.labelled.labels import Labels

# Squares are averaged first, and roots and ratios come last.
DRAWN: dict[str, Callable[[Means], Tensor]] = {
    "rmse": lambda m: m["squared"].sqrt(),
    "mae": lambda m: m["absolute"],
    "crps": lambda m: m["crps"],
    "brier": lambda m: m["brier"],
}
OF_THE_MODEL: dict[str, Callable[[Means], Tensor]] = {
    "fair_crps": lambda m: m["fair_crps"],
    "spread": lambda m: m["variance"].sqrt(),
    "spread_skill": lambda m: (m["variance"] / (m["squared"] - m["noise"])).sqrt(),
    "rank_histogram": lambda m: m["ranks"],
}
# M independent members add variance / M to the squared error, and E|x - x'| / 2M to the CRPS.
WORTH: dict[str, Callable[[Means], Tensor]] = {
    "rmse": lambda m: m["variance"] / m["noise"],
    "crps": lambda m: (m["miss"] - m["fair_crps"]) / (m["crps"] - m["fair_crps"]),
}
# In per cent of the score of as many independent members.
IMPROVEMENT: dict[str, Callable[[Means], Tensor]] = {
    "rmse": lambda m: 100 * (1 - (m["squared"] / (m["squared"] - m["noise"] + m["variance"] / m["members"])).sqrt()),
    "crps": lambda m: 100 * (1 - m["crps"] / (m["fair_crps"] + (m["miss"] - m["fair_crps"]) / m["members"])),
}
SHOWN_ROWS = 40


class Scores(Mapping[str, Result]):
    """What `dqmc.score` found: a mapping from each score's name to a `Result`, whose error bar is over the cases.

    Its replicates are runs of about `n` consecutive cases.

    | key | of | is |
    |---|---|---|
    | `rmse`, `mae` | the members as drawn | the error of their mean |
    | `crps` | the members as drawn | the continuous ranked probability score |
    | `brier` | the members as drawn | the Brier score of exceeding each of `thresholds` |
    | `fair_crps` | the model | the CRPS of an endless ensemble |
    | `spread`, `spread_skill` | the model | its standard deviation, and that over the RMSE of an endless ensemble |
    | `rank_histogram` | the model | the share of truths at each rank among independent members |

    A value has an axis for the variables if they are named, then one for the thresholds or ranks, then the kept ones.
    `scores["rmse"]["t2m"]` picks a variable. `a - b` gives the paired differences of two runs on the same cases.

    Attributes:
        cases: Their number.
        left_out: The values, over all cases, that were masked or NaN.
        run: The `cost` and the `spread_share` of drawing the members.
    """

    def __init__(self, tally: Tally, run: Result, minus: Tally | None = None) -> None:
        self._tally, self._minus, self.run = tally, minus, run
        self.cases, self.left_out = tally.cases, tally.left_out
        both = [tally, minus or tally]
        self._formulas = DRAWN | (OF_THE_MODEL if min(each.groups for each in both) > 1 else {})
        if not any(tally.thresholds.values()) or not have_same_thresholds(*both):
            del self._formulas["brier"]
        if both[0].groups != both[1].groups:
            self._formulas.pop("rank_histogram", None)

    def __iter__(self) -> Iterator[str]:
        return iter(self._formulas)

    def __len__(self) -> int:
        return len(self._formulas)

    def __contains__(self, key: object) -> bool:
        return key in self._formulas

    def __getitem__(self, key: str) -> Result:
        if key not in self._formulas:
            needs = " It needs 2 or more replicates." if key in OF_THE_MODEL else ""
            if key in DRAWN:
                needs = " It needs the same thresholds= in both runs." if self._minus else " It needs thresholds=."
            raise KeyError(
                f"There is no score {key!r}.{needs or suggestion(key, self)} Choose from: {', '.join(self)}."
            )
        return self._result(key, self._formulas[key])

    @property
    def improvement(self) -> dict[str, Result]:
        """By how many per cent these members' `rmse` and `crps` are below those of as many independent ones."""
        return self._against_independent("improvement", IMPROVEMENT) if self._tally.members else {}

    @property
    def worth(self) -> dict[str, Result]:
        """How many independent members would forecast as well as these, by `rmse` and by `crps`.

        Many members add little to a few, so a large worth may be a small `improvement`.
        """
        return self._against_independent("worth", WORTH)

    def _against_independent(self, name: str, formulas: dict[str, Callable[[Means], Tensor]]) -> dict[str, Result]:
        has_pairs = self._minus is None and self._tally.groups > 1
        return {key: self._result(f"{name} in {key}", each) for key, each in formulas.items()} if has_pairs else {}

    def save(self, path: StrPath) -> None:
        """Write an .npz that `Scores.load` reads. It holds the sums of the cases, so differences can still be taken."""
        write_scores(Path(path).expanduser(), self._tally, self.run, self._minus)

    @classmethod
    def load(cls, path: StrPath) -> "Scores":
        """Read what `save` wrote, or the `arrays.npz` of a scores study. No code in the file is run."""
        return cls(*read_scores(Path(path).expanduser()))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._tally, self.run, self._minus)

    def _result(self, key: str, formula: Callable[[Means], Tensor]) -> Result:
        tally = self._tally
        found = {name: tally.figures(name, formula) for name in self._variables(key)}
        if self._minus is not None:
            found = {name: figures - self._minus.figures(name, formula) for name, figures in found.items()}
        parts = [figures.reshape(len(figures), -1) for figures in found.values()]
        each = [over_cases(part[0], part[1:], self.run.n, squared=True) for part in parts]
        shapes = {name: tuple(figures.shape[1:]) for name, figures in found.items()}
        shape = (
            (*[len(shapes)] * tally.are_named, *next(iter(shapes.values()))) if len({*shapes.values()}) == 1 else (-1,)
        )
        value, stderr, error = (
            None if getattr(each[0], name) is None else torch.cat([getattr(r, name) for r in each]).view(shape)
            for name in ("value", "stderr", "error")
        )
        assert value is not None
        values = torch.cat([r.values for r in each], dim=1).view(-1, *value.shape)
        doubt = next((f"{key}: {r.doubt}" for r in each if r.doubt), None)
        is_observed = torch.cat([tally.figures(name, lambda m: m["weight"])[0].flatten() for name in shapes]).isfinite()
        if key == "spread_skill" and (value.flatten().isnan() & is_observed).any():
            doubt = (
                "spread_skill is NaN where the mean's error is lost in the members' noise. Use more cases or members."
            )
        warn_all([doubt] if doubt else [])
        kept = {
            name: getattr(self.run, name) for name in ("cost", "network_calls", "latent", "spread_share", "unspread")
        }
        result = Result.of(value, stderr, error, values, self.cases // len(values), doubt=doubt, **kept)
        return result.labelled(Labels(shapes)) if tally.are_named else result

    def __sub__(self, other: "Scores") -> "Scores":
        if not isinstance(other, Scores) or self._minus or other._minus:
            raise DqmcError("A paired difference takes two results of dqmc.score.")
        ours, theirs = self._tally, other._tally.in_order_of(self._tally)
        check_paired(ours, theirs)
        cost, calls = self.run.cost + other.run.cost, self.run.network_calls + other.run.network_calls
        return Scores(ours, replace(self.run, cost=cost, network_calls=calls), theirs)

    def _variables(self, key: str) -> list[str]:
        return [name for name, thresholds in self._tally.thresholds.items() if thresholds or key != "brier"]

    def _axes(self, key: str, name: str) -> dict[str, list[Any]]:
        """The names and positions along the axes of one variable's score."""
        tally, kept = self._tally, self._tally.kept[name]
        axes: dict[str, list[Any]] = {"rank": list(range(tally.groups + 1))} if key == "rank_histogram" else {}
        if key == "brier":
            labels = tally.threshold_labels or tally.thresholds
            has_fields = any(isinstance(label, str) for own in labels.values() for label in own)
            axes["threshold"] = list(map(str, labels[name]) if has_fields else labels[name])
        for dim, size in kept.sizes.items():
            axes[dim] = list(kept.coords[dim].values if dim in kept.coords else np.arange(size))
        return axes

    def _by_variable(self, key: str, result: Result) -> dict[str, Result]:
        return {name: result[name] if result.labels else result for name in self._variables(key)}

    def rows(self, results: Mapping[str, Result] | None = None) -> list[dict[str, Any]]:
        """One plain record for each score, variable and position `at` its axes, with its 95% interval.

        `values` has the score for each run of consecutive cases.
        """
        rows = []
        for key, whole in (self if results is None else results).items():
            for name, result in self._by_variable(key, whole).items():
                axes, has_error = self._axes(key, name), result.stderr is not None
                figures = result.value, *((result.error, *result.interval()) if has_error else ())
                columns = zip(*(as_float64(part).flatten().tolist() for part in figures), strict=True)
                runs = result.values.reshape(result.replicates, -1).T.tolist()
                for at, numbers, values in zip(itertools.product(*axes.values()), columns, runs, strict=True):
                    row: dict[str, Any] = {"quantity": key, "variable": name if whole.labels else None}
                    row["at"] = dict(zip(axes, map(_plain, at), strict=True))
                    row |= dict(itertools.zip_longest(("mean", "stderr", "low", "high"), _finite(numbers)))
                    rows.append(row | {"values": _finite(values)})
        return rows

    def to_xarray(self) -> Any:
        """A Dataset with each score and its `_error`, along the kept dimensions and, if they are named, `variable`."""
        xarray = optional_module("xarray", "xarray")
        datasets = {name: xarray.Dataset() for name in self._tally.kept}
        for key, whole in self.items():
            for name, result in self._by_variable(key, whole).items():
                axes = self._axes(key, name)
                for title, part in ((key, result.value), (f"{key}_error", result.error)):
                    if part is not None:
                        array = as_float64(part).reshape([len(at) for at in axes.values()]).numpy()
                        datasets[name][title] = xarray.DataArray(array, axes, list(axes))
        if not self._tally.are_named:
            return next(iter(datasets.values()))
        return xarray.concat(datasets.values(), "variable", data_vars="all", join="outer").assign_coords(
            variable=list(datasets)
        )

    def plot(self) -> Any:
        """A matplotlib figure: each score with its 95% interval along the kept axes, and the rank histogram."""
        return scorecard_figure({"": self.rows()})

    def __repr__(self) -> str:
        kind, tally = "Paired differences" if self._minus else "Scores", self._tally
        notes = [
            f"{kind} over {self.cases:,} cases",
            self.run.noise,
            f"{self.left_out:,} values left out" * bool(self.left_out),
        ]
        if sum(x[0].numel() for x in tally.runs[0].values()) > SHOWN_ROWS:
            return f"{', '.join(filter(None, notes))}: {', '.join(self)}. See them with to_xarray() or plot()."
        lines = [
            (" ".join([row["quantity"], row["variable"] or "", *(f"{k}={v}" for k, v in row["at"].items())]), row)
            for row in self.rows({key: self[key] for key in self if key != "rank_histogram"})
        ]
        width = max(len(title) for title, _ in lines)
        cells = [
            f"{title:<{width}}  {'-' if row['mean'] is None else with_error(row['mean'], row['stderr'])}"
            for title, row in lines
        ]
        return "\n".join([", ".join(filter(None, notes)), *cells])


def _finite(numbers: Iterable[float]) -> list[float | None]:
    return [number if math.isfinite(number) else None for number in numbers]


def _plain(position: Any) -> Any:
    """A coordinate as JSON can hold it; a span of time in hours."""
    if isinstance(position, np.timedelta64):
        return float(position / np.timedelta64(1, "h"))
    value = position.item() if isinstance(position, np.number) else position
    return value if isinstance(value, int | float) else str(value)
