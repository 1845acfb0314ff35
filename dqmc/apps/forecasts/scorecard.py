"""The scores of many cases, with error bars."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.forecasts.formulas import IMPROVEMENT, SCORES, WORTH, Formula
from dqmc.apps.forecasts.serial import over_cases
from dqmc.apps.forecasts.storing import read_scores, write_scores
from dqmc.apps.forecasts.sums import BlockSums, check_paired, concentration, have_same_thresholds
from dqmc.errors import DqmcError, optional_module, suggestion
from dqmc.estimators.estimation import warn_all
from dqmc.estimators.influence import RULE_OF_THREE
from dqmc.estimators.result import Result, as_float64, t_quantile
from dqmc.files import StrPath
from dqmc.formatting import format_number, with_error
from dqmc.noise.rqmc import NoiseShare
from dqmc.structure import Labels

# With more places than this along the variables and the kept axes, printing gives only the scores' names.
MAX_PRINTED_PLACES = 40
LOST_IN_NOISE = "spread_skill is NaN where the mean's error is lost in the members' noise. Use more cases or members."

Row = dict[str, Any]
Rows = list[Row]


class VariableScore(NamedTuple):
    """One score of one variable, with the name of each axis of its `result` and the positions along it."""

    score: str
    variable: str
    is_named: bool
    axes: dict[str, list[Any]]
    result: Result


def with_error_bar(estimates: Tensor, baseline: Tensor | None = None) -> Result:
    """A score, flat, from its `estimates` (1 + blocks, ...) with all blocks of dates and without each.

    With a `baseline` run's estimates, it is their paired difference. Both runs leave out the same block at a time, so
    what the dates do to both cancels.
    """
    if baseline is not None:
        estimates = estimates - baseline
    flat = estimates.reshape(len(estimates), -1)
    return over_cases(flat[0], flat[1:], n=1, squared=True)


class Scores(Mapping[str, Result]):
    """What `dqmc.score` found: a mapping from each score's name to a `Result`, whose error bar is over the cases.

    Its replicates are blocks of about `n` consecutive cases.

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
        run: The `cost` and the `stratified_share` of drawing the members.
    """

    def __init__(self, tally: BlockSums, run: Result, minus: BlockSums | None = None, call: str = "") -> None:
        self._call = call  # what made them, by which `save` knows its own earlier file
        self._sums = tally
        self._baseline = minus
        self.run, self.seed = run, run.seed
        self.cases = tally.cases
        self.left_out = tally.left_out
        self._names = [name for name in SCORES if self._why_missing(name) is None]

    def _why_missing(self, name: str) -> str | None:
        """What one of SCORES lacks in these runs, or None if it can be given."""
        score = SCORES[name]
        runs = [self._sums] if self._baseline is None else [self._sums, self._baseline]
        sub_ensembles = {sums.sub_ensembles for sums in runs}
        if score.needs_independent_members and min(sub_ensembles) < 2:
            return "It needs 2 or more replicates."
        if score.axis == "rank" and len(sub_ensembles) > 1:
            return "It needs as many independent members in both runs."
        if score.axis == "threshold" and not (self._variables(name) and have_same_thresholds(runs[0], runs[-1])):
            return "It needs the same thresholds= in both runs." if self._baseline else "It needs thresholds=."
        if score.per_value is not None and not all(sums.has_own_term(name) for sums in runs):
            return "The cases were scored before dqmc had it."
        return None

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, key: object) -> bool:
        return key in self._names

    def __getitem__(self, key: str) -> Result:
        if key not in self._names:
            hint = f" {self._why_missing(key)}" if key in SCORES else suggestion(key, self)
            raise KeyError(f"There is no score {key!r}.{hint} Choose from: {', '.join(self)}.")
        return self._result(key, SCORES[key].of_means or itemgetter(key))

    @property
    def improvement(self) -> dict[str, Result]:
        """By how many per cent these members' `rmse` and `crps` are below those of as many independent ones."""
        return self._against_independent("improvement", IMPROVEMENT) if self._sums.members else {}

    @property
    def worth(self) -> dict[str, Result]:
        """How many independent members would forecast as well as these, by `rmse` and by `crps`.

        Many members add little to a few, so a large worth may be a small `improvement`.
        """
        return self._against_independent("worth", WORTH)

    def _against_independent(self, measure: str, formulas: dict[str, Formula]) -> dict[str, Result]:
        if self._baseline is not None or self._sums.sub_ensembles < 2:
            return {}
        return {key: self._result(f"{measure} in {key}", formula) for key, formula in formulas.items()}

    def save(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write an .npz that `Scores.load` reads. It holds the sums of the cases, so differences can still be taken.

        It replaces an earlier save of the same call, and any other file only with `overwrite`.
        """
        write_scores(Path(path).expanduser(), self._sums, self.run, self._baseline, self._call, overwrite)

    @classmethod
    def load(cls, path: StrPath) -> "Scores":
        """Read what `save` wrote, or the `arrays.npz` of a scores study. No code in the file is run."""
        return cls(*read_scores(Path(path).expanduser()))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._sums, self.run, self._baseline, self._call)

    def __sub__(self, other: "Scores") -> "Scores":
        if not isinstance(other, Scores) or self._baseline or other._baseline:
            raise DqmcError("A paired difference takes two results of dqmc.score.")
        baseline = other._sums.in_order_of(self._sums)
        check_paired(self._sums, baseline)
        cost = self.run.cost + other.run.cost
        network_calls = self.run.network_calls + other.run.network_calls
        call = self._call and other._call and self._call + other._call
        return Scores(self._sums, replace(self.run, cost=cost, network_calls=network_calls), baseline, call)

    def rows(self, results: Mapping[str, Result] | None = None) -> list[dict[str, Any]]:
        """One plain record for each score, variable and position `at` its axes, with its 95% interval.

        `values` has the score for each block of consecutive cases.
        """
        by_variable = self._by_variable(self if results is None else results)
        return [row for found in by_variable for row in as_rows(found)]

    def to_xarray(self) -> Any:
        """A Dataset with each score and its `_error`, along the kept dimensions and, if they are named, `variable`."""
        xarray = optional_module("xarray", "xarray")
        datasets = {variable: xarray.Dataset() for variable in self._sums.kept}
        for score, variable, _, axes, result in self._by_variable(self):
            for title, numbers in ((score, result.value), (f"{score}_error", result.error)):
                if numbers is not None:
                    array = as_float64(numbers).reshape([len(positions) for positions in axes.values()]).numpy()
                    datasets[variable][title] = xarray.DataArray(array, axes, list(axes))
        if not self._sums.are_named:
            return next(iter(datasets.values()))
        joined = xarray.concat(datasets.values(), "variable", data_vars="all", join="outer")
        return joined.assign_coords(variable=list(datasets))

    def plot(self) -> Any:
        """A matplotlib figure: each score with its 95% interval along the kept axes, and the rank histogram."""
        return scorecard_figure({"": self.rows()})

    def __repr__(self) -> str:
        heading = f"{'Paired differences' if self._baseline else 'Scores'} over {self.cases:,} cases"
        if self.run.noise:
            heading += f", {self.run.noise}"
        if self.left_out:
            heading += f", {self.left_out:,} values left out"
        if sum(math.prod(layout.shape) for layout in self._sums.kept.values()) > MAX_PRINTED_PLACES:
            return f"{heading}: {', '.join(self)}. See them with to_xarray() or plot()."
        printed = {key: self[key] for key in self if _axis_of(key) != "rank"}
        return "\n".join([heading, *as_lines(self.rows(printed))])

    def _result(self, key: str, formula: Formula) -> Result:
        """The `formula` of each variable's means, with its error bar, as one result. Its diagnostics name the `key`."""
        shapes, results, is_observed = {}, [], []
        for variable in self._variables(key):
            means = self._sums.means(variable)
            estimates = formula(means)
            baseline = None if self._baseline is None else formula(self._baseline.means(variable))
            result = with_error_bar(estimates, baseline)
            results.append(self._with_unmet_events(result, variable) if key == "brier" and baseline is None else result)
            shapes[variable] = tuple(estimates.shape[1:])
            is_observed.append(means["weight"][0].flatten().isfinite())

        value = torch.cat([result.value for result in results])
        diagnostic = next((f"{key}: {result.doubt}" for result in results if result.doubt), None)
        if key == "spread_skill" and (value.isnan() & torch.cat(is_observed)).any():
            diagnostic = LOST_IN_NOISE
            warn_all([diagnostic])

        value = value.view(self._joint_shape(list(shapes.values())))
        stderr = error = None
        if results[0].stderr is not None:
            stderr = torch.cat([result.stderr for result in results]).view_as(value)
            error = torch.cat([result.error for result in results]).view_as(value)
        values = torch.cat([result.values for result in results], dim=1).view(-1, *value.shape)
        account = {"cost": self.run.cost, "network_calls": self.run.network_calls, "latent": self.run.latent}
        joined = Result.of(value, stderr, error, values, self.cases // len(values), doubt=diagnostic, **account)
        if key == "brier" and self._baseline is None:
            joined = replace(joined, limits=(0.0, 1.0))
        joined = joined.with_noise(NoiseShare(self.run.stratified_share, self.run.unstratified))
        return joined.labelled(Labels(shapes)) if self._sums.are_named else joined

    def _with_unmet_events(self, brier: Result, variable: str) -> Result:
        """An event that is not forecast adds up to 1 at its value, so the rule of three bounds the error from below.

        A score that less than three such values explain has not shown how far an event spreads: it may fill a case.
        """
        if brier.stderr is None:
            return brier
        of_a_case = 1 / self.cases
        of_a_value = min(concentration(self._sums, variable) * math.prod(self._sums.kept[variable].shape), of_a_case)
        shift = torch.full_like(brier.value, of_a_value).where(brier.value > RULE_OF_THREE * of_a_value, of_a_case)
        t = t_quantile(brier.replicates)
        error = brier.error.maximum(RULE_OF_THREE * shift / t).clamp(max=1 / t)
        return replace(brier, allowance=(error - brier.stderr).clamp(min=0))

    def _joint_shape(self, shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
        """Named variables get an axis of their own, unless their shapes differ. Then the value stays flat."""
        if len(set(shapes)) > 1:
            return (-1,)
        return (len(shapes), *shapes[0]) if self._sums.are_named else shapes[0]

    def _variables(self, key: str) -> list[str]:
        """Those that have this score."""
        if _axis_of(key) == "threshold":
            return [variable for variable, thresholds in self._sums.thresholds.items() if thresholds]
        return list(self._sums.kept)

    def _by_variable(self, results: Mapping[str, Result]) -> Iterator[VariableScore]:
        for key, whole in results.items():
            is_named = bool(whole.labels)
            for variable in self._variables(key):
                result = whole[variable] if is_named else whole
                yield VariableScore(key, variable, is_named, self._axes(key, variable), result)

    def _axes(self, key: str, variable: str) -> dict[str, list[Any]]:
        """The names and positions along the axes of one variable's score."""
        axes: dict[str, list[Any]] = {}
        if _axis_of(key) == "rank":
            axes["rank"] = list(range(self._sums.sub_ensembles + 1))
        if _axis_of(key) == "threshold":
            labels = self._sums.threshold_labels
            # All variables share this axis, so where one has a field's name on it, all have text.
            has_fields = any(isinstance(label, str) for own in labels.values() for label in own)
            axes["threshold"] = [str(label) if has_fields else label for label in labels[variable]]
        kept = self._sums.kept[variable]
        for dim, size in kept.sizes.items():
            axes[dim] = list(kept.coords[dim].values if dim in kept.coords else np.arange(size))
        return axes


def _axis_of(key: str) -> str | None:
    return SCORES[key].axis if key in SCORES else None


# Scores as rows, as text and as an xarray Dataset.


def as_rows(found: VariableScore) -> list[Row]:
    """One row for each position along the axes. What is not known is None, and only an error bar may be infinite."""
    result = found.result
    columns = {"mean": _finite(as_float64(result.value).flatten().tolist())}
    if result.stderr is not None:
        for key, column in zip(("stderr", "low", "high"), (result.error, *result.interval()), strict=True):
            columns[key] = [None if math.isnan(each) else each for each in as_float64(column).flatten().tolist()]
    block_scores = result.values.reshape(result.replicates, -1).T.tolist()

    rows = []
    for index, position in enumerate(itertools.product(*found.axes.values())):
        row: Row = {"quantity": found.score, "variable": found.variable if found.is_named else None}
        row["at"] = dict(zip(found.axes, map(_plain, position), strict=True))
        for key in ("mean", "stderr", "low", "high"):
            row[key] = columns[key][index] if key in columns else None
        row["values"] = _finite(block_scores[index])
        rows.append(row)
    return rows


def as_lines(rows: Sequence[Row]) -> list[str]:
    """Such as "mae t lead=12  0.2284 ± 0.0047", with the numbers in one column."""
    titles = []
    for row in rows:
        positions = [f"{axis}={position}" for axis, position in row["at"].items()]
        titles.append(" ".join([row["quantity"], row["variable"] or "", *positions]))
    width = max(map(len, titles))
    numbers = ["-" if row["mean"] is None else with_error(row["mean"], row["stderr"]) for row in rows]
    return [f"{title:<{width}}  {number}" for title, number in zip(titles, numbers, strict=True)]


def _finite(numbers: Iterable[float]) -> list[float | None]:
    return [number if math.isfinite(number) else None for number in numbers]


def _plain(position: Any) -> Any:
    """A coordinate as JSON can hold it; a span of time in hours."""
    if isinstance(position, np.timedelta64):
        return float(position / np.timedelta64(1, "h"))
    value = position.item() if isinstance(position, np.number) else position
    return value if isinstance(value, int | float) else str(value)


# A scorecard as a figure, for one run or for several side by side.

# The scores that get a column of panels, in order, each with its title and the label of its axis.
PANELS = {
    "rmse": ("RMSE", "root mean square error"),
    "crps": ("CRPS", "continuous ranked\nprobability score"),
    "spread_skill": ("spread / skill", "spread over the mean's error"),
    "brier": ("Brier score", "squared error of the probability"),
    "rank_histogram": ("rank histogram", "frequency (1 is calibrated)"),
}
MAX_VARIABLES = 8
# One run's score at more places than this, along two axes, is drawn as a map.
MAX_POINTS = 32
MAX_TICKS = 6
# An axis of spread / skill that ends below this gets no line at 1, which would squeeze its points together.
MIN_TOP_FOR_LINE = 0.3


def scorecard_figure(runs: Mapping[str, Rows]) -> Any:
    """From each labelled run's `Scores.rows()`: a row of panels for each variable, and a column for each score."""
    from matplotlib.figure import Figure

    everything = [row for rows in runs.values() for row in rows]
    variables = list(dict.fromkeys(row["variable"] for row in everything))[:MAX_VARIABLES]
    scores = [score for score in PANELS if any(row["quantity"] == score for row in everything)]
    figure = Figure(figsize=(3.3 * len(scores), 2.5 * len(variables) + 0.5), layout="constrained")
    panels = figure.subplots(len(variables), len(scores), squeeze=False)
    for (i, j), panel in np.ndenumerate(panels):
        _fill_panel(panel, runs, variables[i], scores[j])
    if any(runs):  # some have a label
        figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def _fill_panel(panel: Any, runs: Mapping[str, Rows], variable: str | None, score: str) -> None:
    title, axis_label = PANELS[score]
    panel.set_title(f"{title} of {variable}" if variable else title, fontsize=10, parse_math=False)
    panel.set_ylabel(axis_label, fontsize=9)
    for number, (label, all_rows) in enumerate(runs.items()):
        rows = [row for row in all_rows if row["variable"] == variable and row["quantity"] == score]
        if not rows:
            continue
        if score == "rank_histogram":
            _ranks(panel, rows, label)
        elif len(runs) == 1 and len(rows[0]["at"]) == 2 and len(rows) > MAX_POINTS:
            _map(panel, rows)
        else:
            from_middle = number - (len(runs) - 1) / 2
            _points(panel, rows, label, offset=from_middle / (len(runs) + 3))
    if score == "spread_skill" and not panel.images and panel.get_ylim()[1] > MIN_TOP_FOR_LINE:
        panel.axhline(1, color="0.5", linewidth=1, zorder=0)


def position_text(position: Any) -> str:
    """A place along a kept axis, such as a lead or a region's name."""
    return format_number(position, "g") if isinstance(position, float) else str(position)


def _column(rows: Rows, key: str) -> np.ndarray:
    return np.array([row.get(key) for row in rows], dtype=float)


def _points(panel: Any, rows: Rows, label: str, offset: float) -> None:
    """With 95% intervals, and `offset` sideways from other runs' points. Several axes are laid out in turn."""
    mean = _column(rows, "mean")
    places = np.arange(len(rows))
    is_curve = len(rows[0]["at"]) == 1 and not any(isinstance(at, str) for at in rows[0]["at"].values())
    style = {"marker": "o", "markersize": 4, "linestyle": "-" if is_curve else ""}
    panel.errorbar(places + offset, mean, _column(rows, "high") - mean, label=label, **style)
    control = _column(rows, "baseline")
    _, drawn = panel.get_legend_handles_labels()
    if not np.isnan(control).all() and "control" not in drawn:
        panel.plot(places, control, "k_", markersize=24, label="control")
    shown = places[:: math.ceil(len(rows) / MAX_TICKS)]
    ticks = ["\n".join(map(position_text, rows[i]["at"].values())) for i in shown]
    panel.set_xticks(shown, ticks, parse_math=False)
    panel.set_xlim(-0.5, len(rows) - 0.5)
    panel.set_xlabel(", ".join(rows[0]["at"]), parse_math=False)
    panel.grid(alpha=0.25)


def _map(panel: Any, rows: Rows) -> None:
    down, across = rows[0]["at"]
    image = _column(rows, "mean").reshape(len({row["at"][down] for row in rows}), -1)
    panel.figure.colorbar(panel.imshow(image, aspect="auto", interpolation="nearest"), ax=panel)
    panel.set(xticks=[], yticks=[])
    panel.set_xlabel(across, parse_math=False)
    panel.set_ylabel(down, parse_math=False)


def _ranks(panel: Any, rows: Rows, label: str) -> None:
    """As a density, since runs may rank among different numbers of members. A calibrated model is flat at 1."""
    count = len({row["at"]["rank"] for row in rows})
    shares = np.nanmean(_column(rows, "mean").reshape(count, -1), axis=1)
    panel.stairs(count * shares, np.linspace(0, 1, count + 1), baseline=None, linewidth=1.5, label=label)
    panel.axhline(shares.sum().round(), color="0.5", linewidth=1, zorder=0)
    panel.set(xlabel="the truth's rank, as a share")
