"""The scores of many cases, with error bars."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqmc.errors import DqmcError, optional_module, suggestion
from dqmc.estimators.doubts import warn_of
from dqmc.estimators.result import Result, as_float64, with_error
from dqmc.estimators.scores.case_sums import SUMS, Scoring
from dqmc.estimators.scores.figure import scorecard_figure
from dqmc.estimators.uncertainty.serial import over_cases
from dqmc.transport.labels import Labels

Means = dict[str, Tensor]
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
# Neighbouring cases are added up once there are more of them than this, or more than this many values.
MOST_RUNS, FEWEST_RUNS, MOST_VALUES = 1024, 32, 2**22
SHOWN_ROWS = 40


@dataclass
class Tally:
    """The accumulator of cases: their sums by variable, for runs of `length` consecutive ones."""

    labels: Labels
    scoring: Scoring
    groups: int
    runs: list[dict[str, Tensor]] = field(default_factory=list)
    length: int = 1
    cases: int = 0
    left_out: int = 0
    # Depends on every truth and on their order.
    signature: float = 0.0

    def add(self, case: Mapping[str, Any]) -> None:
        sums = case["sums"]
        if self.runs and {name: x.shape for name, x in sums.items()} != {n: x.shape for n, x in self.runs[0].items()}:
            raise DqmcError(
                f"Case {self.cases} differs from the first in its variables or kept sizes. Make them agree."
            )
        self.runs.append(_added(self.runs.pop(), sums) if self.cases % self.length else sums)
        self.cases, self.left_out = self.cases + 1, self.left_out + case["left_out"]
        self.signature += case["truth"] * math.sqrt(self.cases)
        most = min(max(MOST_VALUES // sum(x.numel() for x in sums.values()), FEWEST_RUNS), MOST_RUNS)
        if len(self.runs) >= most and not self.cases % (2 * self.length):
            self.runs, self.length = list(map(_added, self.runs[::2], self.runs[1::2])), 2 * self.length

    def figures(self, name: str, formula: Callable[[Means], Tensor]) -> Tensor:
        """For all cases, and below that without each run."""
        runs = torch.stack([run[name] for run in self.runs])
        sums = torch.cat([runs.sum(0, keepdim=True), runs.sum(0) - runs])
        means = sums / sums[:, :1]
        events = {"brier": means[:, len(SUMS) : -self.groups - 1], "ranks": means[:, -self.groups - 1 :]}
        return formula(dict(zip(SUMS, means.unbind(1), strict=False)) | events)


def _added(first: dict[str, Tensor], second: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: first[name] + second[name] for name in first}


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
        thresholds = [[each.scoring.thresholds_of(name) for name in tally.labels.shapes] for each in both]
        if not all(thresholds[0]) or thresholds[0] != thresholds[1]:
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
            needs = (
                " It needs thresholds=." if key in DRAWN else " It needs 2 or more replicates." * (key in OF_THE_MODEL)
            )
            raise KeyError(
                f"There is no score {key!r}.{needs or suggestion(key, self)} Choose from: {', '.join(self)}."
            )
        return self._result(key, self._formulas[key])

    @property
    def worth(self) -> dict[str, Result]:
        """How many independent members would forecast as well as these, by `rmse` and by `crps`."""
        has_pairs = self._minus is None and self._tally.groups > 1
        return {key: self._result(f"worth in {key}", formula) for key, formula in WORTH.items()} if has_pairs else {}

    def _result(self, key: str, formula: Callable[[Means], Tensor]) -> Result:
        labels, tally = self._tally.labels, self._tally
        found = {name: tally.figures(name, formula) for name in labels.shapes}
        if self._minus is not None:
            found = {name: figures - self._minus.figures(name, formula) for name, figures in found.items()}
        parts = [figures.reshape(len(figures), -1) for figures in found.values()]
        each = [over_cases(part[0], part[1:], self.run.n, squared=True) for part in parts]
        shapes = {name: tuple(figures.shape[1:]) for name, figures in found.items()}
        shape = (
            (*[len(shapes)] * labels.are_named, *next(iter(shapes.values()))) if len({*shapes.values()}) == 1 else (-1,)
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
        warn_of([doubt] if doubt else [])
        kept = {
            name: getattr(self.run, name) for name in ("cost", "network_calls", "latent", "spread_share", "unspread")
        }
        result = Result.of(value, stderr, error, values, self.cases // len(values), doubt=doubt, **kept)
        return result.labelled(Labels(shapes)) if labels.are_named else result

    def __sub__(self, other: "Scores") -> "Scores":
        if not isinstance(other, Scores) or self._minus or other._minus:
            raise DqmcError("A paired difference takes two results of dqmc.score.")
        ours, theirs = self._tally, other._tally
        layouts = [(t.cases, t.length, {name: x.shape[1:] for name, x in t.runs[0].items()}) for t in (ours, theirs)]
        if layouts[0] != layouts[1] or not math.isclose(ours.signature, theirs.signature, rel_tol=1e-6, abs_tol=1e-9):
            raise DqmcError("Paired differences need the same cases in the same order, and the same keep=.")
        cost, calls = self.run.cost + other.run.cost, self.run.network_calls + other.run.network_calls
        return Scores(ours, replace(self.run, cost=cost, network_calls=calls), theirs)

    def _axes(self, key: str, name: str) -> dict[str, list[Any]]:
        """The names and positions along the axes of one variable's score."""
        labels, scoring = self._tally.labels, self._tally.scoring
        axes: dict[str, list[Any]] = {"rank": list(range(self._tally.groups + 1))} if key == "rank_histogram" else {}
        axes |= {"threshold": scoring.thresholds_of(name)} if key == "brier" else {}
        for axis in scoring.kept_axes(labels)[name]:
            dim = labels.dims[name][axis] if name in labels.dims else f"axis_{axis}"
            axes[dim] = list(np.asarray(labels.coords.get(dim, range(labels.shapes[name][axis]))))
        return axes

    def _by_variable(self, result: Result) -> dict[str, Result]:
        return {name: result[name] if result.labels else result for name in self._tally.labels.shapes}

    def rows(self, results: Mapping[str, Result] | None = None) -> list[dict[str, Any]]:
        """One plain record for each score, variable and position `at` its axes, with its 95% interval.

        `values` has the score for each run of consecutive cases.
        """
        rows = []
        for key, whole in (self if results is None else results).items():
            for name, result in self._by_variable(whole).items():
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
        datasets = {name: xarray.Dataset() for name in self._tally.labels.shapes}
        for key, whole in self.items():
            for name, result in self._by_variable(whole).items():
                axes = self._axes(key, name)
                for title, part in ((key, result.value), (f"{key}_error", result.error)):
                    if part is not None:
                        array = as_float64(part).reshape([len(at) for at in axes.values()]).numpy()
                        datasets[name][title] = xarray.DataArray(array, axes, list(axes))
        if not self._tally.labels.are_named:
            return next(iter(datasets.values()))
        return xarray.concat(datasets.values(), "variable", join="outer").assign_coords(variable=list(datasets))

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
