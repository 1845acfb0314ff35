"""What a report shows of a tail."""

import math
from operator import itemgetter

import numpy as np
from matplotlib.figure import Figure

from dqmc.apps.tails.return_levels import return_levels
from dqmc.reporting.images import Colours
from dqmc.reporting.pictures import Arrays
from dqmc.reporting.records import Record
from dqmc.reporting.series import Series
from dqmc.reporting.tables import Column, Table, interval, number
from dqmc.studies.study import COSTS

SHOWN = 8


def tail_records(series: Series) -> list[Record]:
    """The curve. Its last record also has the figures of the whole run."""
    summary = series.runs[0].summary
    records = [
        {"method": series.label, **{key: row[key] for key in ("quantity", "threshold", "stderr")}}
        | {"probability": row["mean"], "probability_low": row["low"], "probability_high": row["high"]}
        for row in series.rows
    ]
    last = records[-1]
    last |= {key: summary.get(key) for key in ("threshold_low", "threshold_high", "samples", *COSTS, "seconds")}
    last["independent"] = last["probability"] * (1 - last["probability"]) / last["stderr"] ** 2 or None
    last["how"] = summary["latent"]
    return records


def tail_table(model: str, section: list[Series], records: list[Record]) -> Table:
    columns: dict[str, Column] = {key: itemgetter(key) for key in ("method", "quantity")}
    columns |= {"threshold": interval("threshold", ".5g"), "probability": interval("probability")}
    columns |= {"samples": number("samples", ",d"), "as good as": number("independent"), "how": itemgetter("how")}
    notes = "; ".join([*_settings(section), "95% intervals in brackets"])
    title = f"{model}: the model's own odds of an extreme ({notes})"
    return Table.of(title, [record for record in records if "how" in record], columns)


def _settings(section: list[Series]) -> list[str]:
    return list(dict.fromkeys(filter(None, (series.runs[0].summary.get("setting") for series in section))))


def tail_figures(section: list[Series], pictured: dict[str, Arrays]) -> dict[str, Figure | None]:
    quantities = ", ".join(dict.fromkeys(series.rows[0]["quantity"] for series in section))
    figures: dict[str, Figure | None] = {"tail": return_levels({each.label: each.rows for each in section}, quantities)}
    setting = "; ".join(_settings(section))
    if figures["tail"] is not None:
        figures["tail"].suptitle(setting, fontsize=10, parse_math=False)
    if shown := {label: arrays["extremes"] for label, arrays in pictured.items() if "extremes" in arrays}:
        figures["extremes"] = figure = Figure(figsize=(12, 1.9 * len(shown) + 0.4), layout="constrained")
        figure.suptitle(f"Samples beyond the threshold{setting and ': ' + setting}", fontsize=10, parse_math=False)
        for (label, samples), part in zip(
            shown.items(), figure.subfigures(len(shown), squeeze=False)[:, 0], strict=True
        ):
            part.suptitle(label, fontsize=9, parse_math=False)
            samples = samples[:: math.ceil(len(samples) / SHOWN)]
            samples = samples.reshape(len(samples), *[size for size in samples.shape[1:] if size > 1] or [1])
            if samples.ndim == 2:
                part.subplots().plot(samples.T, marker=".", linewidth=1)
                continue
            colours = Colours.of(samples)
            pictures = list(map(_highest_slice, samples)) if colours is None else colours.pictures(samples)
            for panel, picture in zip(part.subplots(1, len(samples), squeeze=False)[0], pictures, strict=True):
                image = panel.imshow(picture, vmin=np.nanmin(samples), vmax=np.nanmax(samples), interpolation="nearest")
                panel.set(xticks=[], yticks=[])
            if colours is None:
                part.colorbar(image, ax=part.axes, pad=0.01)
    return figures


def _highest_slice(sample: np.ndarray) -> np.ndarray:
    slices = sample.reshape(-1, *sample.shape[-2:])
    return slices[np.nan_to_num(slices, nan=-np.inf).max((1, 2)).argmax()]
