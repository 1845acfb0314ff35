"""What Chen and Yu state in "Diffusion Quasi-Monte Carlo", and which evaluations are of their experiments.

None of the published figures is ours.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from dqmc.errors import DqmcError
from dqmc.reporting.records import Record, row_records
from dqmc.reporting.series import Series
from dqmc.reporting.studies import ConvergenceReport, StabilityReport, StudyReport
from dqmc.settings import differing_keys


class Published(NamedTuple):
    """A result as text, and as a number where the paper gives a single one."""

    text: str
    value: float | None = None


NOT_STATED = Published("not stated")

MIXTURE_RMSE = {"ISMC": Published("about 0.08 at N = 8,192", 0.08), "ISRQMC": Published("0.002 at N = 8,192", 0.002)}
MIXTURE_RATIO = Published("about 40 at N = 8,192", 40)
MIXTURE_SLOPES = {"ISMC": Published("about -0.48", -0.48), "ISRQMC": Published("about -0.95", -0.95)}
MNIST_SLOPES = {"MC": Published("near -0.5", -0.5), "RQMC": Published("near -1", -1)}

LEADS = (0.0, 0.25, 0.5, 0.75, 1.0)
# The share of the RSD that blocked Sobol' points remove, at each lead.
REDUCTIONS = {"maer": (0.611, 0.475, 0.592, 0.660, 0.621), "mssim_loss": (0.458, 0.277, 0.358, 0.513, 0.434)}
LAPLACIAN_VRF = Published("0.89 to 0.99 over the leads")
# For one context: the seconds of IID and of blocked Sobol' points, and the overhead.
TIMINGS = {
    "denoiser": (Published("2.2688", 2.2688), Published("2.2687", 2.2687), Published("0.00%", 0.0)),
    "online": (Published("2.3058", 2.3058), Published("2.3062", 2.3062), Published("0.018%", 0.00018)),
    "full": (Published("2.3088", 2.3088), Published("2.3823", 2.3823), Published("3.18%", 0.0318)),
}

# A run's config and its training's, with dotted keys, and its "data" and "device".
Facts = dict[str, Any]


class Setting(NamedTuple):
    """It `holds` for a run that has it. A setting that the paper leaves open has no such test."""

    text: str
    holds: Callable[[Facts], bool] | None = None


def _having(text: str, group: str = "", **options: Any) -> Setting:
    prefix = group and f"{group}."
    return Setting(text, lambda facts: all(facts.get(prefix + key) == value for key, value in options.items()))


OPEN = Setting(NOT_STATED.text)
EULER = _having("Euler, 2,000 steps", "solver", _target_="dqmc.transport.Euler", steps=2000)
REPLICATES = _having("20", replicates=20)

SETTINGS = {
    "mixture": {
        "network": _having("MLP, width 256, blocks 4", "network", _target_="dqmc.networks.MLP", width=256, blocks=4),
        "training": _having("1,000 epochs, batch 2,048", "training", steps=None, epochs=1000, batch_size=2048),
        "data": _having("means [[3,3],[-3,-3]]", "task", means=[[3, 3], [-3, -3]]),
        "solver": EULER,
        "N": _having("8,192", n=8192),
        "replicates": REPLICATES,
        "precision": OPEN,
        "device": OPEN,
    },
    "MNIST": {
        "network": Setting("a residual U-Net without attention, of no stated size"),
        "training": _having("10,000 epochs, batch 1,024", "training", steps=None, epochs=10000, batch_size=1024),
        "data": Setting("MNIST, which has 60,000 training images", lambda facts: facts["data"].startswith("60,000 ")),
        "solver": EULER,
        "N": OPEN,
        "replicates": REPLICATES,
        "precision": OPEN,
        "device": OPEN,
    },
    "vorticity": {
        "network": _having(
            "UNet, width 64, multipliers [1,2,4,8,8], blocks 3, attention: 128,808,901 parameters",
            "network",
            _target_="dqmc.networks.UNet",
            width=64,
            multipliers=[1, 2, 4, 8, 8],
            blocks=3,
            attention=True,
            patch=1,
        ),
        "training": Setting(
            "L1 loss; the best weights are of epoch 266",
            lambda facts: (
                facts.get("training.loss") == "l1" and not facts["training.steps"] and facts["training.epochs"] >= 266
            ),
        ),
        "data": Setting(
            "120,000 training windows; grid [128,65]",
            lambda facts: facts["data"].startswith("120,000 ") and facts["task.grid"] == [128, 65],
        ),
        "solver": _having("DDIM, 5 steps", "solver", _target_="dqmc.transport.DDIM", steps=5, eta=0),
        "blocks": Setting("rows in their own order", lambda facts: not facts.get("sampler.shuffle")),
        "N": _having("256", n=256),
        "replicates": REPLICATES,
        "contexts": _having("20", "study", contexts=20),
        "precision": OPEN,
        "device": Setting("one NVIDIA H20", lambda facts: "H20" in facts["device"].split()),
    },
}


# The paper's three experiments, and which evaluations are of them.

IID, BLOCKED, CONTROL = "IID MC", "blocked Sobol' RQMC", "Latin hypercube (our control)"


class Experiment(NamedTuple):
    """Its `methods` are named by their sampler's and estimator's classes. The `sweep` evaluates them."""

    task: str
    report: type[StudyReport]
    methods: dict[tuple[str, str], str]
    sweep: str


UNWEIGHTED = {("IID", "Plain"): "MC", ("Sobol", "Plain"): "RQMC"}
WEIGHTED = {("IID", "Importance"): "ISMC", ("Sobol", "Importance"): "ISRQMC"}
ENSEMBLES = {("IID", "Plain"): IID, ("BlockedSobol", "Plain"): BLOCKED, ("LatinHypercube", "Plain"): CONTROL}
EXPERIMENTS = {
    "mixture": Experiment(
        "GaussianMixture", ConvergenceReport, UNWEIGHTED | WEIGHTED, "gmm method=mc,rqmc,ismc,isrqmc"
    ),
    "MNIST": Experiment("MNIST", ConvergenceReport, UNWEIGHTED, "mnist sampler=iid,sobol"),
    "vorticity": Experiment("Vorticity", StabilityReport, ENSEMBLES, "vorticity sampler=iid,blocked_paper"),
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
    is_of_it = task == experiment.task and isinstance(series.report, experiment.report)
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
