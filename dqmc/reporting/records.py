"""The numbers of a comparison, as flat records for tables, CSV and loggers."""

import math
from collections.abc import Sequence
from itertools import chain, zip_longest
from statistics import NormalDist
from typing import Any

import numpy as np

from dqmc.estimators.ratios import (
    Deviation,
    Interval,
    ReplicateDeviations,
    deviation_interval,
    deviation_ratio,
    fitted_slope,
)
from dqmc.estimators.result import t_quantile
from dqmc.reporting.results import Row
from dqmc.reporting.series import Series
from dqmc.studies.convergence import MEAN
from dqmc.studies.study import COSTS

Record = dict[str, Any]
SCOPES = ("denoiser", "online", "full")
SURE = 0.999


def _interval_columns(name: str, interval: Sequence[float | None] | None) -> Record:
    return dict(zip((name, f"{name}_low", f"{name}_high"), interval or (None, None, None), strict=True))


def _mean(values: list[Any]) -> float | None:
    return float(np.mean(values)) if values else None


def _cost_ratio(baseline: Row, row: Row) -> float:
    """Of the network calls in one replicate. Results from before costs were recorded count as equal."""
    if not (baseline.get("network_calls") and row.get("network_calls")):
        return 1.0
    theirs, ours = (each["network_calls"] / np.shape(each["values"])[-1] for each in (baseline, row))
    return float(theirs / ours)


def _row_scatter(series: Series, row: Row) -> ReplicateDeviations | Deviation:
    values = np.array(row["values"])
    if series.has_leads:
        return ReplicateDeviations.of_contexts(values)
    return series.from_single_samples(row["quantity"], row["n"]) or ReplicateDeviations.of(values)


def _row_errors(row: Row, exact: float) -> ReplicateDeviations:
    return ReplicateDeviations.of_errors(np.array(row["values"]) - exact)


def _variance_reduction(series: Series, row: Row) -> Interval | None:
    """VRF = (the baseline's variance x its cost) / (this row's variance x its cost)."""
    baseline_row = series.baseline_row(row)
    if baseline_row is None or row["rsd"] is None or baseline_row["rsd"] is None:
        return None
    assert series.baseline is not None
    ratio = deviation_ratio(_row_scatter(series.baseline, baseline_row), _row_scatter(series, row))
    return ratio and ratio.times(_cost_ratio(baseline_row, row))


def _reduction(series: Series, row: Row) -> Record:
    """The variance reduction factor, and the share of the RSD that it removes: 1 - 1 / sqrt(VRF)."""
    vrf = _variance_reduction(series, row)
    shares = vrf and [part and 1 - part**-0.5 for part in vrf]
    return _interval_columns("vrf", vrf) | _interval_columns("rsd_reduction", shares)


def _gain(series: Series, row: Row, exact: float | None, section: list[Series]) -> Record:
    """Where the truth is known: the mean square error of this model's best IID run over this one's, at equal cost."""
    if exact is None or row["rsd"] is None:
        return {}
    baselines = []
    for other in section:
        if other.is_iid and other.model == series.model and (rows := other.rows_of(row["quantity"])):
            last = rows[-1]
            if last["n"] == row["n"] and last["rmse"] and last["rsd"] is not None:
                baselines.append((other, last))
    if not baselines:
        return {}

    def rmse_at_equal_cost(baseline: tuple[Series, Row]) -> float:
        _, last = baseline
        return float(last["rmse"] * _cost_ratio(last, row) ** 0.5)

    best, best_row = min(baselines, key=rmse_at_equal_cost)
    ratio = deviation_ratio(_row_errors(best_row, exact), _row_errors(row, exact))
    gain = Interval(1.0) if best is series else ratio and ratio.times(_cost_ratio(best_row, row))
    return _interval_columns("gain", gain) | {"gain_over": best.label}


def _limits(series: Series, row: Row) -> Record:
    """Of the RSD and the RMSE, from the values: the `rsd_interval` that earlier releases stored is too narrow."""
    rsd = rmse = Interval(0.0)
    if row["rsd"]:
        rsd = deviation_interval(_row_scatter(series, row))
        if row["rmse"]:
            rmse = deviation_interval(_row_errors(row, series.runs[0].summary["exact"][row["quantity"]]))
    return {"rsd_low": rsd.low, "rsd_high": rsd.high, "rmse_low": rmse.low, "rmse_high": rmse.high}


def row_records(series: Series, section: Sequence[Series] = ()) -> list[Record]:
    """One record for each row. The last of a convergence curve also has the figures of the whole run."""
    records = []
    for quantity in series.quantities:
        rows = series.rows_of(quantity)
        for row in rows:
            record = {"method": series.label, **{key: row[key] for key in ("quantity", "lead", "n")}}
            record["replicates"] = np.shape(row["values"])[-1]
            record |= {key: row[key] for key in ("mean", "stderr", "rsd", "rmse", "ess")} | _reduction(series, row)
            record |= {key: row.get(key) for key in ("allowance", *COSTS)} | _limits(series, row)
            if series.has_leads:
                record["baseline"] = row["baseline"]
            elif row is rows[-1]:
                record |= _whole_run(series, rows)
                record |= _gain(series, row, record["exact"], list(section))
            records.append(record)
    return records


def _whole_run(series: Series, rows: list[Row]) -> Record:
    exact = series.runs[0].summary["exact"][rows[0]["quantity"]]
    slope = fitted_slope([row["n"] for row in rows], np.array([row["values"] for row in rows]), exact)
    folds, last = series.summaries("folded_steps"), rows[-1]
    is_biased = None
    if exact is not None and last["stderr"] is not None:
        miss = abs(last["mean"] - exact)
        is_biased = miss > t_quantile(len(last["values"]), SURE) * last["stderr"]
        if not is_biased and miss > NormalDist().inv_cdf((1 + SURE) / 2) * last["stderr"]:
            is_biased = None  # it is far off, but the replicates are too few to be sure of their error
    return _interval_columns("slope", slope) | {
        "exact": exact,
        "biased": is_biased,
        "pareto_k": max(series.summaries("pareto_k"), default=None),
        "folded_steps": len(set().union(*folds)) if folds else None,
        "seconds": sum(series.summaries("seconds")),
    }


def field_records(series: Series) -> list[Record]:
    """For samples that are fields: the scatter of the mean field and of the spread, and their reductions."""

    def scatter(of: Series, name: str) -> ReplicateDeviations | Deviation:
        if deviation := of.from_single_samples(name, of.rows[-1]["n"]):
            return deviation
        found = [fields[name] for fields in of.summaries("fields")]
        return ReplicateDeviations.pooled([part["distances"] for part in found], found[0]["components"])

    records, baseline = [], series.baseline
    fields: dict[str, Any] = next(iter(series.summaries("fields")), {})
    for name in fields:
        own, ratio = scatter(series, name), None
        if baseline and series.baseline_row(series.rows[-1]) is baseline.rows[-1]:
            ratio = deviation_ratio(scatter(baseline, name), own)
            ratio = ratio and ratio.times(_cost_ratio(baseline.rows[-1], series.rows[-1]))
        record = {"method": series.label, "quantity": name, "rsd": own.size / fields[name]["components"] ** 0.5}
        record |= {key: series.rows[-1][key] for key in COSTS} | {"seconds": sum(series.summaries("seconds"))}
        records.append(record | _interval_columns("vrf", ratio))
    return records


def field_curve(series: Series, name: str) -> list[tuple[int, Interval]]:
    """The RSD of a value of the mean field or of the spread field, at each size, pooled over seeds.

    Earlier releases kept the replicates of the last size alone, so their smaller sizes may have no interval.
    """
    by_size: dict[int, list[tuple[float, list[float] | None]]] = {}
    components = 1
    for run in series.runs:
        if (field := (run.summary.get("fields") or {}).get(name)) is not None:
            components = field["components"]
            for (n, rsd), distances in zip_longest(field.get("smaller", ()), field.get("smaller_distances", ())):
                by_size.setdefault(n, []).append((rsd, distances))
            last = ReplicateDeviations(np.array(field["distances"]), components).size / components**0.5
            by_size.setdefault(run.rows[-1]["n"], []).append((last, field["distances"]))

    curve = []
    for n, of_runs in sorted(by_size.items()):
        rsds, distances = zip(*of_runs, strict=True)
        scatter: ReplicateDeviations | Deviation | None = series.from_single_samples(name, n)
        if scatter is None and None not in distances:
            scatter = ReplicateDeviations.pooled(list(distances), components)
        if scatter is None:
            curve.append((n, Interval(math.hypot(*rsds) / len(rsds) ** 0.5)))
        else:
            curve.append((n, deviation_interval(scatter).times(components**-0.5)))
    return [(n, rsd) for n, rsd in curve if rsd.value]


def _averaged(series: Series, key: str, by: tuple[str, ...]) -> list[Record]:
    """The entries of a summary's list, averaged over the seeds that have them."""
    groups: dict[tuple[Any, ...], list[Record]] = {}
    for entry in (entry for entries in series.summaries(key) for entry in entries):
        groups.setdefault(tuple(entry[name] for name in by), []).append(entry)
    records = []
    for entries in groups.values():
        record = {"method": series.label} | entries[0]
        for name in entries[0].keys() - by:
            parts = [entry[name] for entry in entries]
            if None not in parts:
                record[name] = (math.hypot(*parts) if name.endswith("stderr") else sum(parts)) / len(parts)
        records.append(record)
    return records


def bias_records(series: Series) -> list[Record]:
    """The solver's bias at each smaller step count, with its 95% interval."""
    replicates = series.runs[0].config["replicates"]
    records = _averaged(series, "step_bias", ("quantity", "steps"))
    for record in records:
        reach = None if record["stderr"] is None else t_quantile(replicates) * record["stderr"]
        record |= {
            f"bias_{end}": None if reach is None else record["bias"] + sign * reach
            for end, sign in (("low", -1), ("high", 1))
        }
        if record["quantity"] == MEAN and reach is not None:  # a size
            record["bias_low"] = max(record["bias_low"], 0.0)
    return records


def calibration_records(series: Series) -> list[Record]:
    return _averaged(series, "calibration", ("lead",))


def _field_variance_ratio(baseline: Series, series: Series) -> Interval | None:
    """Earlier releases did not keep the replicates' distances, so their ratio has no interval."""
    above, below = (_mean(each.summaries("field_variance")) for each in (baseline, series))
    if not (above and below):
        return None
    if any(len(each.summaries("field_distances")) < len(each.runs) for each in (baseline, series)):
        return Interval(above / below)
    return deviation_ratio(
        *(ReplicateDeviations.pooled(each.summaries("field_distances"), math.inf) for each in (baseline, series))
    )


def _overhead(baseline: Series, series: Series, scope: str) -> float | None:
    """How much longer than the baseline this series takes, as a share.

    The machine's speed changes between jobs. Both give the denoiser the same work, so each job's time is taken in units
    of its own denoiser's, if all of them have timed that.
    """
    jobs = [each.summaries("seconds_per_context") for each in (baseline, series)]
    has_unit = all(job.get("denoiser") for job in chain(*jobs))
    theirs, ours = (
        _mean([job[scope] / (job["denoiser"] if has_unit else 1) for job in each if scope in job]) for each in jobs
    )
    return ours / theirs - 1 if theirs and ours is not None else None


def ensemble_record(series: Series) -> Record:
    """The variance of the ensemble-mean field, and the seconds for each context in the paper's three scopes."""

    def seconds(scope: str) -> float | None:
        return _mean([job[scope] for job in series.summaries("seconds_per_context") if scope in job])

    baseline = series.baseline
    record: Record = {"method": series.label, "field_variance": _mean(series.summaries("field_variance"))}
    ratio = None
    if baseline and (ratio := _field_variance_ratio(baseline, series)):
        ratio = ratio.times(_cost_ratio(baseline.rows[0], series.rows[0]))
    record |= _interval_columns("field_vrf", ratio)
    for scope in SCOPES:
        record[f"{scope}_seconds"] = seconds(scope)
        record[f"{scope}_overhead"] = baseline and _overhead(baseline, series, scope)
    noise, full = seconds("noise"), seconds("full")
    return record | {"noise_share": noise / full if noise is not None and full else None}
