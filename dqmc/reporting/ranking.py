"""Which model is better: the quality study's ranking of models, and of recipes over their training seeds."""

import math
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from dqmc.estimators.ratios import Interval
from dqmc.estimators.result import as_float64
from dqmc.formatting import with_interval
from dqmc.reporting import images
from dqmc.reporting.curves import COLOURS, Findings, panels_for
from dqmc.reporting.images import Arrays
from dqmc.reporting.models import SEED_KEYS
from dqmc.reporting.records import Record
from dqmc.reporting.series import Series
from dqmc.reporting.studies import Figures, StudyReport
from dqmc.reporting.tables import Column, Table, interval, number, verbatim
from dqmc.studies.distances import mean_interval, recipe_interval, training_deviation
from dqmc.studies.features import are_alike


def _values(series: Series, quantity: str) -> Tensor | None:
    (row,) = series.rows_of(quantity)
    return None if row["values"] is None else as_float64(row["values"])


def _scale(series: Series, section: list[Series]) -> int:
    """The place of the first series with the same features and reference."""
    own = series.runs[0].summary
    return next(
        place
        for place, other in enumerate(each.runs[0].summary for each in section)
        if other["fingerprint"] == own["fingerprint"]
        and are_alike(other["probe"], own["probe"], own["probe_tolerance"])
    )


def _rivals(series: Series, section: list[Series], quantity: str) -> list[tuple[Series, Tensor]]:
    """Those on its scale that have an interval, the best first."""
    scale = _scale(series, section)
    alike = [other for other in section if _scale(other, section) == scale]
    known = [(other, values) for other in alike if (values := _values(other, quantity)) is not None]
    return sorted(known, key=lambda pair: pair[1].mean().item())


def _fields(name: str, found: Interval) -> Record:
    return {name: found.value, f"{name}_low": found.low, f"{name}_high": found.high}


def _verdict(rank: int, gap: Interval) -> str:
    return "best" if rank == 1 else "worse" if gap.low is not None and gap.low > 0 else "cannot be told apart"


def _of_the_model(series: Series, rivals: list[tuple[Series, Tensor]]) -> Record:
    rank = next(place for place, (other, _) in enumerate(rivals, 1) if other is series)
    gap = mean_interval(rivals[rank - 1][1] - rivals[0][1], len(rivals))
    return {"rank": rank, "verdict": _verdict(rank, gap)} | (_fields("difference", gap) if rank > 1 else {})


def _recipes(rivals: list[tuple[Series, Tensor]]) -> dict[str, Tensor]:
    """Each one's pseudo-values (training seeds, G), the best first. The runs of one training seed count once.

    Two models of one seed differ in something that was not recorded, and so make no recipe.
    """
    found: dict[str, dict[str, list[Tensor]]] = {}
    models: dict[tuple[str, str], set[str]] = {}
    for series, values in rivals:
        if "training.seed" in series.training:
            label, seed = series.label_without(SEED_KEYS), str(series.training["training.seed"])
            found.setdefault(label, {}).setdefault(seed, []).append(values)
            models.setdefault((label, seed), set()).add(series.settings["checkpoint"])
    recipes = {
        label: torch.stack([torch.stack(by_seed[seed]).mean(0) for seed in sorted(by_seed)])
        for label, by_seed in found.items()
        if all(len(models[label, seed]) == 1 for seed in by_seed)
    }
    return dict(sorted(recipes.items(), key=lambda item: item[1].mean().item()))


def _of_the_recipe(series: Series, rivals: list[tuple[Series, Tensor]]) -> Record:
    recipes, label = _recipes(rivals), series.label_without(SEED_KEYS)
    if label not in recipes or max(map(len, recipes.values())) < 2:
        return {}
    rank, first = list(recipes).index(label) + 1, next(iter(recipes))
    own, best = recipes[label], recipes[first]
    checkpoints = [
        {each.settings["checkpoint"] for each, _ in rivals if each.label_without(SEED_KEYS) == name}
        for name in (label, first)
    ]
    # Two ways to sample the same models share each training's luck.
    gap = recipe_interval([own - best] if checkpoints[0] == checkpoints[1] else [own, -best], max(len(recipes), 2))
    record = {
        "recipe": label,
        "recipe_rank": rank,
        "models": len(own),
        **_fields("recipe_mean", recipe_interval([own])),
    }
    record["training_sd"] = training_deviation(own) if len(own) > 1 else None
    record["sampling_sd"] = (own.var(1).mean() / own.shape[1]).sqrt().item()
    if len(recipes) > 1:
        record |= {"recipe_verdict": _verdict(rank, gap)} | (_fields("recipe_difference", gap) if rank > 1 else {})
    return record


def _title(record: Record) -> str:
    """Only Inception's distance is FID."""
    if record["quantity"] == "frechet" and record["variable"] == "inception":
        return "FID"
    return f"{'KID' if record['quantity'] == 'kid' else 'Fréchet distance'} of {record['variable']}"


def _distance(record: Record) -> str:
    return (
        with_interval(record["mean"], record["low"], record["high"]) if record["high"] < math.inf else "too few to tell"
    )


def _text(key: str) -> Column:
    return lambda record: record.get(key)


class QualityReport(StudyReport):
    name = "quality"
    has_one_method = True
    compares_seeds = True

    def records(self, series: Series, section: list[Series]) -> list[Record]:
        about = {"variable": series.summaries("features")[0], "references": series.summaries("references")[0]}
        about |= {"reference": series.summaries("reference")[0], "scale": _scale(series, section)}
        records = []
        for row in series.rows:
            record = {"method": series.label} | {key: value for key, value in row.items() if key != "values"} | about
            rivals = _rivals(series, section, row["quantity"])
            if row["values"] is not None and len(rivals) > 1:
                record |= _of_the_model(series, rivals) | _of_the_recipe(series, rivals)
            records.append(record)
        return records

    def tables(self, model: str, section: list[Series], records: list[Record]) -> list[Table]:
        tables = []
        for quantity, own in _by_scale(records):
            of_models = verbatim("method") | {
                "samples": number("n", ",d"),
                "distance": _distance,
                "with its bias": number("plain") if quantity == "frechet" else lambda record: None,
                "minus the best": interval("difference"),
                "verdict": _text("verdict"),
            }
            subject = f"{model}: {_title(own[0])}, against {own[0]['references']:,} of {own[0]['reference']}"
            tables.append(Table.of(f"{subject} (95% intervals in brackets)", own, of_models, f"quality-{quantity}"))
            recipes = {record["recipe_rank"]: record for record in own if "recipe" in record}
            of_recipes = verbatim("recipe") | {
                "trainings": number("models", "d"),
                "distance": interval("recipe_mean"),
                "sd of training": number("training_sd", ".2g"),
                "sd of sampling": number("sampling_sd", ".2g"),
                "minus the best": interval("recipe_difference"),
                "verdict": _text("recipe_verdict"),
            }
            if ranked := [recipes[rank] for rank in sorted(recipes)]:
                tables.append(Table.of(f"{subject}, over training seeds", ranked, of_recipes, f"recipes-{quantity}"))
        return tables

    def figures(self, findings: Findings, pictured: dict[str, Arrays], omissions: list[str]) -> Figures:
        samples = {label: arrays["images"] for label, arrays in pictured.items() if "images" in arrays}
        records = [record for _, own in findings for record in own if "rank" in record]
        return {"samples": images.sample_grid(samples) if samples else None, "ranking": _ranking(records)}

    def headline(self, record: Record) -> tuple[str, Interval] | None:
        is_known = math.isfinite(record["high"])
        return (_title(record), Interval(record["mean"], record["low"], record["high"])) if is_known else None


def _by_scale(records: list[Record]) -> list[tuple[str, list[Record]]]:
    """The records that can be compared, ranked, with their quantity."""
    scales: dict[tuple[Any, ...], list[Record]] = {}
    for record in records:
        scales.setdefault((record["quantity"], record["scale"]), []).append(record)
    return [
        (quantity, sorted(own, key=lambda each: each.get("rank", math.inf))) for (quantity, _), own in scales.items()
    ]


def _ranking(records: list[Record]) -> Figure | None:
    """Each recipe's paired difference from the best if there are several, and else each model's."""
    if not (scales := _by_scale(records)):
        return None
    lines, longest = max(len(own) for _, own in scales), max(len(record["method"]) for record in records)
    figure, panels = panels_for([_title(own[0]) for _, own in scales], 0, (3.5 + longest / 13, 1.6 + 0.25 * lines))
    for (_, own), (_, panel) in zip(scales, panels, strict=True):
        recipes = {record["recipe_rank"]: record for record in own if "recipe_verdict" in record}
        prefix, shown = ("recipe_", [recipes[rank] for rank in sorted(recipes)]) if recipes else ("", own)
        for place, record in enumerate(shown):
            colour = COLOURS[0 if record[f"{prefix}verdict"] == "worse" else 1]
            gap, low, high = (record.get(f"{prefix}difference{end}", 0) for end in ("", "_low", "_high"))
            panel.plot(gap, place, "o", color=colour, markersize=4)
            panel.hlines(place, low, high, color=colour) if high < math.inf else panel.axhline(place, color=colour)
        panel.axvline(0, color="0.5", linewidth=1, zorder=0)
        names = [record["recipe" if recipes else "method"] for record in shown]
        panel.set_yticks(range(len(shown)), names, parse_math=False, fontsize=9)
        panel.set(ylim=(len(shown) - 0.5, -0.5), xlabel="minus the best (joint 95% intervals; orange is worse)")
    return figure
