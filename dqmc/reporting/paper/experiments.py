"""The paper's three experiments, and which evaluations are of them."""

from typing import NamedTuple

from dqmc.errors import DqmcError
from dqmc.reporting.records import Record, row_records
from dqmc.reporting.series import Series
from dqmc.settings import differing_keys

IID, BLOCKED, CONTROL = "IID MC", "blocked Sobol' RQMC", "Latin hypercube (our control)"


class Experiment(NamedTuple):
    """Its `methods` are named by their sampler's and estimator's classes. The `sweep` evaluates them."""

    task: str
    study: str
    methods: dict[tuple[str, str], str]
    sweep: str


UNWEIGHTED = {("IID", "Plain"): "MC", ("Sobol", "Plain"): "RQMC"}
WEIGHTED = {("IID", "Importance"): "ISMC", ("Sobol", "Importance"): "ISRQMC"}
ENSEMBLES = {("IID", "Plain"): IID, ("BlockedSobol", "Plain"): BLOCKED, ("LatinHypercube", "Plain"): CONTROL}
EXPERIMENTS = {
    "mixture": Experiment("GaussianMixture", "convergence", UNWEIGHTED | WEIGHTED, "gmm method=mc,rqmc,ismc,isrqmc"),
    "MNIST": Experiment("MNIST", "convergence", UNWEIGHTED, "mnist sampler=iid,sobol"),
    "vorticity": Experiment("Vorticity", "stability", ENSEMBLES, "vorticity sampler=iid,blocked_paper"),
}


class Method(NamedTuple):
    series: Series
    records: list[Record]


# By the paper's names, and in its order.
Methods = dict[str, Method]


def class_name(target: str) -> str:
    return target.rpartition(".")[2]


def _name_in(experiment: Experiment, series: Series) -> str | None:
    """None for a run of another task or study, and for one with a refinement that the paper lacks."""
    settings = series.settings
    task, sampler, estimator, base = (
        class_name(settings[f"{part}._target_"]) for part in ("task", "sampler", "estimator", "base")
    )
    is_plain = base == "Gaussian" and settings.get("base.scale", 1) == 1
    is_plain &= settings["rotation"] == "none" and not settings["control_steps"]
    is_of_it = (task, series.study) == (experiment.task, experiment.study)
    return experiment.methods.get((sampler, estimator)) if is_of_it and is_plain else None


def methods_of(name: str, everyone: list[Series]) -> Methods:
    """The series of one experiment, which get the paper's names as their labels."""
    experiment = EXPERIMENTS[name]
    found = [
        (method, series)
        for method in experiment.methods.values()
        for series in everyone
        if _name_in(experiment, series) == method
    ]
    _refuse_ambiguity(name, found)
    for method, series in found:
        series.method, series.differences = method, {}
    # The paper's ratio of errors is against ISMC, even where MC does better.
    rivals = [series for method, series in found if method == "ISMC"]
    return {method: Method(series, row_records(series, rivals)) for method, series in found}


def _refuse_ambiguity(name: str, found: list[tuple[str, Series]]) -> None:
    keys = differing_keys([series.settings for _, series in found])
    # Importance weights may need a higher precision than the other methods.
    odd = [key for key in keys if not key.startswith(("sampler.", "estimator.", "precision"))]
    precisions = {(method in WEIGHTED.values(), series.settings.get("precision")) for method, series in found}
    if len(precisions) > len(dict(precisions)):
        odd.append("precision")
    for method in dict(found):
        if len(rivals := [series for other, series in found if other == method]) > 1 and not odd:
            odd = differing_keys([series.settings | {"model": series.runs[0].config["model"]} for series in rivals])
    if odd:
        raise DqmcError(f"The {name} runs differ in {', '.join(odd)}. Give one sweep's folder for each experiment.")


def what_is_missing(name: str, methods: Methods) -> str | None:
    experiment = EXPERIMENTS[name]
    missing = [method for method in experiment.methods.values() if method not in methods and method != CONTROL]
    if not missing:
        return None
    cure = f"dqmc-evaluate -m experiment={experiment.sweep}"
    return (
        f"Missing: the {name} experiment has no finished evaluation of {', '.join(missing)}. Run `{cure}`, or "
        f"`make paper-{name.lower()}` with this SIZE."
    )
