"""The paper's five figures and two tables, with our numbers and settings beside its own."""

from collections.abc import Collection, Iterator, Sequence
from operator import itemgetter
from pathlib import Path

from matplotlib.figure import Figure

from dqmc.errors import DqmcError
from dqmc.estimators.ratios import Interval
from dqmc.files import claim
from dqmc.formatting import THREE_DIGITS, with_interval
from dqmc.reporting import curves, images, published
from dqmc.reporting.curves import interval_in
from dqmc.reporting.page import page_patterns, save_figure, write_page
from dqmc.reporting.published import (
    BLOCKED,
    CONTROL,
    EXPERIMENTS,
    IID,
    NOT_STATED,
    Facts,
    Method,
    Methods,
    Published,
    class_name,
    methods_of,
    what_is_missing,
)
from dqmc.reporting.records import Record, ensemble_record
from dqmc.reporting.report import run_warnings
from dqmc.reporting.results import Failure, Run
from dqmc.reporting.series import gather
from dqmc.reporting.tables import Block, Column, Paragraph, Picture, Table, interval, number, printable, verbatim
from dqmc.settings import as_typed

TITLE = "dqmc's runs of the experiments in Diffusion Quasi-Monte Carlo"
INTRODUCTION = (
    "Whatever is marked as the paper's was published by Chen and Yu. All else, with every figure and Tables 1 and 2, "
    "comes from these runs, and is numbered as in the paper. A replicate is one randomization of N samples. MC takes "
    "independent points and RQMC scrambled Sobol' points; IS adds importance weights."
)
TIMING_NOTE = (
    "Our times are from a job for each sampler, and a machine's speed changes between jobs. So our overhead compares "
    "them in units of each job's own network time, and is not the ratio of the seconds. Times have no intervals."
)
MEANINGS = [
    "RMSE: the root mean square error of one replicate, against the exact value. The error falls like N^slope.",
    "A context is one case to forecast, and a lead is the time ahead, in the flow's own units.",
    "Blocked: the latent has more dimensions than Sobol' points do, so each block of it has points of its own.",
    "RSD: a score's standard deviation over replicates. Its reduction is from IID MC to blocked Sobol' RQMC.",
    "VRF: the variance of IID MC over that of blocked Sobol' RQMC; 1 is no gain.",
    "MAER: the mean absolute error over the truth's mean size. MSSIM loss: 1 minus the mean structural similarity.",
    "The paper's vorticity numbers are at N = 256, and its times are for one context on an NVIDIA H20.",
    TIMING_NOTE,
]
# Figure 1: each panel's letter, quantity and title.
PANELS = {
    "mixture": ("a", "squared_norm", "Gaussian mixture: the mean squared norm"),
    "MNIST": ("b", "pixel_mean", "MNIST: the mean pixel value"),
}

# Its number in the paper, itself, and its caption.
Drawn = tuple[int, Figure | None, str]


def _convergence(found: dict[str, Methods]) -> Iterator[Drawn]:
    if not (names := [name for name in PANELS if name in found]):
        return
    figure, panels = curves.panels_for(names, 0, (4.8, 4.8))
    for name, panel in panels:
        letter, quantity, title = PANELS[name]
        curves.draw_convergence(panel, list(found[name].values()), quantity, with_names=True)
        panel.set_title(f"({letter}) {title}", fontsize=11)
    largest = "; ".join(f"({PANELS[name][0]}) up to {sizes(found[name])}" for name in names)
    caption = (
        f"How one replicate's error falls with N: {largest}. It is measured against the exact value for the mixture, "
        "and against the replicates' mean for MNIST. Without importance weights, the mixture's error cannot fall below "
        "the bias of the model and its solver. The slopes are fitted to all sizes, with 95% intervals in brackets."
    )
    yield 1, figure, caption


def _arrays(methods: Methods, key: str) -> dict[str, images.Arrays]:
    """Of the paper's own methods, where they have this array."""
    arrays = {name: method.series.runs[0].arrays() for name, method in methods.items() if name != CONTROL}
    return {name: content for name, content in arrays.items() if key in content}


def _digits(methods: Methods) -> Iterator[Drawn]:
    if arrays := _arrays(methods, "images"):
        samples = {f"({letter}) {name}": arrays[name]["images"] for letter, name in zip("ab", arrays, strict=False)}
        yield 4, images.sample_grid(samples), "The first MNIST samples of each method, in the order drawn."


def _vorticity(methods: Methods) -> Iterator[Drawn]:
    caption = (
        "How much each score of the ensemble mean varies between replicates: the root of the contexts' mean "
        f"variance ({sizes(methods)}). Lower is steadier. The bands are from a jackknife over contexts and "
        "replicates."
    )
    yield 3, curves.stability_figure(list(methods.values()), list(SCORES)), caption
    if arrays := _arrays(methods, "spread"):
        run = methods[next(iter(arrays))].series.runs[0]
        context, members = run.summary["shown_context"], f"{run.config['n']:,} members"
        caption = (
            f"One held-out vorticity field at three leads, each method's mean of {members}, and its absolute error. "
            "The context is the median one by the coarse forecast's MAER. One replicate cannot rank the methods."
        )
        yield 2, images.snapshots(arrays, context, absolute=True), caption
        caption = (
            f"The same context at the first lead, with a row for each method: the truth, the mean of the {members}, "
            "their standard deviation, and that of their absolute errors."
        )
        yield 5, images.uncertainty(arrays, context), caption


def _pictures(found: dict[str, Methods], folder: Path, formats: Collection[str]) -> list[Picture]:
    drawn = list(_convergence(found))
    drawn += _digits(found["MNIST"]) if "MNIST" in found else ()
    drawn += _vorticity(found["vorticity"]) if "vorticity" in found else ()
    return [
        Picture(save_figure(figure, folder, f"figure-{number}", formats), f"Figure {number}. {caption}")
        for number, figure, caption in sorted(drawn, key=lambda each: each[0])
        if figure is not None
    ]


def _vorticity_tables(methods: Methods) -> list[Block]:
    reductions, timings = reduction_table(methods), timing_table(methods)
    return [block for block in (reductions, timings, timings and Paragraph([TIMING_NOTE])) if block]


def write_paper(
    runs: list[Run],
    failures: Sequence[Failure],
    folder: Path,
    formats: Collection[str] = ("png",),
    overwrite: bool = False,
) -> list[Record]:
    """Write index.html and the figures, and what other `formats` add. Print our numbers beside the paper's.

    Return the records of those numbers.
    """
    everyone = [series for section in gather(runs).values() for series in section]
    wanted = {name: methods_of(name, everyone) for name in EXPERIMENTS}
    found = {name: methods for name, methods in wanted.items() if methods}
    if not found:
        sweep = EXPERIMENTS["mixture"].sweep
        raise DqmcError(
            f"No run is of the paper's experiments. Run `make paper`, or `dqmc-evaluate -m experiment={sweep}`."
        )

    claim(folder, page_patterns("index", ["figure-[1-5]"], formats, ["numbers", "settings", "table-[12]"]), overwrite)
    numbers, settings = numbers_table(found), settings_table(found)
    members = [
        (f"{method} on {name}", run)
        for name, methods in found.items()
        for method, (series, _) in methods.items()
        for run in series.runs
    ]
    problems = [how_settings_differ(settings), *(what_is_missing(*each) for each in wanted.items())]
    problems += [*map(str, failures), *run_warnings(members)]
    notices = [Paragraph([problem], is_problem=True) for problem in problems if problem]
    blocks: list[Block] = [Paragraph([INTRODUCTION]), *notices, numbers, Paragraph(MEANINGS), settings]
    blocks += _pictures(found, folder, formats)
    blocks += _vorticity_tables(found.get("vorticity", {}))
    write_page(folder / "index.html", TITLE, blocks, formats)

    numbers.print()
    print("", *(printable(problem) for problem in problems if problem), f"Page: {folder / 'index.html'}", sep="\n")
    return numbers.records


# The paper's two tables, and our numbers and settings beside its own.

SCORES = {"maer": "MAER", "mssim_loss": "MSSIM loss"}
SCOPES = {"denoiser": "network only", "online": "online, noise cached", "full": "in full, noise included"}
TIMING_COLUMNS = {"iid_seconds": ("IID (s)", "#.4g"), "rqmc_seconds": ("RQMC (s)", "#.4g")}
TIMING_COLUMNS |= {"overhead": ("overhead", "z.2%")}
SAME, DIFFERS = "same", "DIFFERS"

# What it is, our value, its format, and the paper's.
Number = tuple[str, Interval, str, Published]


def sizes(methods: Methods) -> str:
    series, records = next(iter(methods.values()))
    contexts = f", {series.settings['study.contexts']} contexts" if series.has_leads else ""
    return f"N = {records[-1]['n']:,}, {records[-1]['replicates']} replicates{contexts}"


def _compared(methods: Methods, method: str, quantity: str) -> list[Record]:
    """A method's records of one score that have a baseline, by lead."""
    records = methods[method].records if method in methods else []
    return [record for record in records if record["quantity"] == quantity and record["vrf"] is not None]


def reduction_table(methods: Methods) -> Table | None:
    rows = [
        (score, method, own) for method in methods for score in SCORES if (own := _compared(methods, method, score))
    ]
    if not rows:
        return None
    leads = sorted({record["lead"] for *_, own in rows for record in own})
    body = []
    for score, method, own in rows:
        cells = {
            record["lead"]: with_interval(*interval_in(record, "rsd_reduction").times(100), ".1f") for record in own
        }
        body.append([method, SCORES[score], *(cells.get(lead, "-") for lead in leads)])
    keys = ("method", "quantity", "lead", "rsd_reduction", "rsd_reduction_low", "rsd_reduction_high")
    records = [{key: record[key] for key in keys} for *_, own in rows for record in own]
    title = "Table 1. By how many per cent a score's standard deviation over replicates (RSD) is below IID MC's"
    header = ["method", "score", *(f"% at lead {lead:g}" for lead in leads)]
    return Table(f"{title} ({sizes(methods)}; 95% intervals in brackets)", header, body, records, "table-1", 2)


def _timings(methods: Methods) -> dict[str, Record]:
    if IID not in methods or BLOCKED not in methods:
        return {}
    iid, blocked = (ensemble_record(methods[method].series) for method in (IID, BLOCKED))
    blocked["denoiser_overhead"] = None  # its time is the unit, so this is 0 and no measurement
    return {
        scope: {"scope": words, "iid_seconds": iid[f"{scope}_seconds"], "rqmc_seconds": blocked[f"{scope}_seconds"]}
        | {"overhead": blocked[f"{scope}_overhead"]}
        for scope, words in SCOPES.items()
    }


def timing_table(methods: Methods) -> Table | None:
    if not (timings := _timings(methods)):
        return None
    columns: dict[str, Column] = {"timing scope": itemgetter("scope")}
    columns |= {heading: number(key, spec) for key, (heading, spec) in TIMING_COLUMNS.items()}
    columns["overhead at equal network time"] = columns.pop("overhead")
    devices = _of_all(methods, "device")
    title = f"Table 2. The time for one context's ensemble, on {devices} ({sizes(methods)})"
    return Table.of(title, list(timings.values()), columns, name="table-2")


def _slopes(methods: Methods, stated: dict[str, Published]) -> Iterator[Number]:
    for method, theirs in stated.items():
        if method in methods:
            records = methods[method].records
            what = f"slope of {method}, N = {records[0]['n']:,} to {records[-1]['n']:,}"
            yield what, interval_in(records[-1], "slope"), ".2f", theirs


def _mixture_numbers(methods: Methods) -> Iterator[Number]:
    for method, (_, (*_, last)) in methods.items():
        theirs = published.MIXTURE_RMSE.get(method, NOT_STATED)
        yield f"RMSE of {method} at N = {last['n']:,}", interval_in(last, "rmse"), THREE_DIGITS, theirs
        if method == "ISRQMC" and last.get("gain"):  # of the mean square errors
            ratio = Interval._make(part and part**0.5 for part in interval_in(last, "gain"))
            yield f"RMSE of ISMC over ISRQMC's at N = {last['n']:,}", ratio, THREE_DIGITS, published.MIXTURE_RATIO
    yield from _slopes(methods, published.MIXTURE_SLOPES)


def _mnist_numbers(methods: Methods) -> Iterator[Number]:
    yield from _slopes(methods, published.MNIST_SLOPES)
    for last in _compared(methods, "RQMC", "pixel_mean")[-1:]:
        yield f"variance of MC over RQMC's at N = {last['n']:,}", interval_in(last, "vrf"), THREE_DIGITS, NOT_STATED


def _vorticity_numbers(methods: Methods) -> Iterator[Number]:
    for score, words in SCORES.items():
        stated = zip(published.LEADS, published.REDUCTIONS[score], strict=True)
        theirs = {lead: Published(f"{share:.1%}", share) for lead, share in stated}
        for record in _compared(methods, BLOCKED, score):
            what = f"RSD reduction of {words} at lead {record['lead']:g}"
            yield what, interval_in(record, "rsd_reduction"), ".1%", theirs.get(record["lead"], NOT_STATED)
    for record in _compared(methods, BLOCKED, "laplacian_rmse"):
        what = f"VRF of the Laplacian's RMSE at lead {record['lead']:g}"
        yield what, interval_in(record, "vrf"), THREE_DIGITS, published.LAPLACIAN_VRF
    for scope, record in _timings(methods).items():
        for (key, (heading, spec)), timing in zip(TIMING_COLUMNS.items(), published.TIMINGS[scope], strict=True):
            if record[key] is not None:
                yield f"time, {record['scope']}: {heading}", interval_in(record, key), spec, timing


NUMBERS = {"mixture": _mixture_numbers, "MNIST": _mnist_numbers, "vorticity": _vorticity_numbers}


def numbers_table(found: dict[str, Methods]) -> Table:
    records, body = [], []
    for name, methods in found.items():
        for what, ours, spec, theirs in NUMBERS[name](methods):
            record = {"experiment": name, "number": what, "ours": ours.value, "ours_low": ours.low}
            record |= {"ours_high": ours.high, "published": theirs.value, "published_text": theirs.text}
            records.append(record)
            body.append([name, what, interval("ours", spec)(record) or "too few replicates or sizes", theirs.text])
    header = ["experiment", "number", "ours [95% interval]", "the paper's"]
    return Table("Our numbers beside the published ones", header, body, records, "numbers", text_columns=2)


def _facts(method: Method) -> list[Facts]:
    """For each of its runs. Earlier releases recorded no training, and their config is not the model's."""
    series, records = method
    known = {"solver.eta": 0} | series.settings | series.training | {"replicates": records[-1]["replicates"]}
    return [
        known | {"n": records[-1]["n"]} | {key: run.provenance.get(key) for key in ("data", "device", "training_step")}
        for run in series.runs
    ]


def _network(facts: Facts) -> str:
    options = {key: facts.get(f"network.{key}") for key in ("width", "multipliers", "blocks", "patch")}
    parts = [f"{key} {as_typed(value)}" for key, value in options.items() if value]
    parts += ["attention"] * bool(facts.get("network.attention"))
    target = " of the residual to the coarse forecast" * bool(facts.get("task.residual"))
    return f"{', '.join([class_name(facts['network._target_']), *parts])}; predicts {facts['prediction']}{target}"


def _training(facts: Facts) -> str:
    length = f"{facts['training.steps']:,} steps" if facts["training.steps"] else f"{facts['training.epochs']:,} epochs"
    recipe = f"{length}, batch {facts['training.batch_size']:,}, {facts['training.loss'].upper()} loss"
    return f"{recipe}; the weights are of step {facts['training_step']:,}"


def _in_words(facts: Facts) -> dict[str, str]:
    is_recorded = "training.batch_size" in facts
    of_task = [f"{key} {as_typed(facts[f'task.{key}'])}" for key in ("means", "grid") if f"task.{key}" in facts]
    solver = f"{class_name(facts['solver._target_'])}, {facts['solver.steps']:,} steps"
    solver += f", {facts.get('solver.spacing', 'linear')} spacing"
    eta, trained_in = facts["solver.eta"], facts.get("trainer.precision")
    return {
        "network": _network(facts) if is_recorded else "not recorded",
        "training": _training(facts) if is_recorded else "not recorded",
        "data": "; ".join([facts["data"], *of_task]),
        "solver": f"{solver}, eta {eta}" if eta else solver,
        "blocks": {True: "rows shuffled", False: "rows in their own order", None: ""}[facts.get("sampler.shuffle")],
        "N": f"{facts['n']:,}",
        "replicates": str(facts["replicates"]),
        "contexts": str(facts.get("study.contexts")),
        "precision": facts["precision"] + (f"; trained in {trained_in}" if trained_in else ""),
        "device": facts["device"],
    }


def _of_all(methods: Methods, setting: str) -> str:
    """Each value that any run has."""
    values = (_in_words(facts)[setting] for each in methods.values() for facts in _facts(each))
    return " or ".join(dict.fromkeys(filter(None, values)))


def settings_table(found: dict[str, Methods]) -> Table:
    records = []
    for name, methods in found.items():
        everyone = [facts for method in methods.values() for facts in _facts(method)]
        for setting, (theirs, holds) in published.SETTINGS[name].items():
            verdict = holds and (SAME if all(map(holds, everyone)) else DIFFERS)
            record = {"experiment": name, "setting": setting, "verdict": verdict}
            records.append(record | {"these runs": _of_all(methods, setting), "the paper's": theirs})
    columns = verbatim(*records[0])
    return Table.of("These runs' settings beside the published ones", records, columns, "settings", len(columns))


def how_settings_differ(settings: Table) -> str | None:
    differing: dict[str, list[str]] = {}
    for record in settings.records:
        if record["verdict"] == DIFFERS:
            differing.setdefault(record["experiment"], []).append(record["setting"])
    if not differing:
        return None
    listed = "; ".join(f"{name} ({', '.join(keys)})" for name, keys in differing.items())
    return f"Not a reproduction at the published settings: they differ for {listed}."
