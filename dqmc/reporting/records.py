"""The numbers of a comparison, as flat records for tables, CSV and trackers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dqmc.estimators.uncertainty.ratios import fitted_slope, paired_ratio, paired_variance_ratio, variance_ratio
from dqmc.reporting.results import Row
from dqmc.reporting.series import Series

Record = dict[str, Any]
SCOPES = ("denoiser", "online", "full")


def _spread_out(name: str, interval: Sequence[float | None] | None) -> Record:
    return dict(zip((name, f"{name}_low", f"{name}_high"), interval or (None, None, None), strict=True))


def _mean(values: list[Any]) -> float | None:
    return float(np.mean(values)) if values else None


def _reduction(series: Series, row: Row) -> Record:
    """The variance reduction factor against IID, and the same as a share of the RSD."""
    twin, ratio = series.twin_of(row), None
    if twin is not None and row["rsd"] is not None:
        compare = paired_variance_ratio if series.has_leads else variance_ratio
        ratio = compare(np.array(twin["values"]), np.array(row["values"]))
    shares = ratio and [part and 1 - part**-0.5 for part in ratio]
    return _spread_out("vrf", ratio) | _spread_out("rsd_reduction", shares)


def row_records(series: Series) -> list[Record]:
    """One record for each row. The last of a convergence curve also has the figures of the whole run."""
    records = []
    for quantity in series.quantities:
        rows = series.rows_of(quantity)
        for row in rows:
            record = {"method": series.label, **{key: row[key] for key in ("quantity", "lead", "n")}}
            record["replicates"] = np.shape(row["values"])[-1]
            record |= {key: row[key] for key in ("mean", "stderr", "rsd", "rmse", "ess")} | _reduction(series, row)
            if series.has_leads:
                low, high = row["rsd_interval"] or (None, None)
                record |= {"rsd_low": low, "rsd_high": high, "baseline": row["baseline"]}
            elif row is rows[-1]:
                record |= _whole_run(series, rows)
            records.append(record)
    return records


def _whole_run(series: Series, rows: list[Row]) -> Record:
    exact = series.runs[0].summary["exact"][rows[0]["quantity"]]
    slope = fitted_slope([row["n"] for row in rows], np.array([row["values"] for row in rows]), exact)
    folds = series.summaries("folded_steps")
    return _spread_out("slope", slope) | {
        "exact": exact,
        "pareto_k": max(series.summaries("pareto_k"), default=None),
        "folded_steps": len(set().union(*folds)) if folds else None,
        "seconds": sum(series.summaries("seconds")),
    }


def ensemble_record(series: Series) -> Record:
    """The variance of the ensemble-mean field, and the seconds for each context in the paper's three scopes."""

    def seconds(of: Series, scope: str) -> float:
        return float(np.mean([timing[scope] for timing in of.summaries("seconds_per_context")]))

    variances, baseline = series.summaries("field_variance"), series.baseline
    record: Record = {"method": series.label, "field_variance": _mean(variances)}
    ratio = None
    if baseline and variances:
        ratio = paired_ratio(np.mean(baseline.summaries("field_variance"), (0, 2)), np.mean(variances, (0, 2)))
    record |= _spread_out("field_vrf", ratio)
    for scope in SCOPES:
        record[f"{scope}_seconds"] = seconds(series, scope)
        record[f"{scope}_overhead"] = seconds(series, scope) / seconds(baseline, scope) - 1 if baseline else None
    return record | {"noise_share": seconds(series, "noise") / seconds(series, "full")}
