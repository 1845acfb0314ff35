"""The paper's two tables, and our numbers and settings beside its own."""

from collections.abc import Iterator
from operator import itemgetter

from dqmc.estimators.uncertainty.ratios import Interval
from dqmc.formatting import THREE_DIGITS, with_interval
from dqmc.reporting.curves import interval_in
from dqmc.reporting.paper import published
from dqmc.reporting.paper.experiments import BLOCKED, IID, Method, Methods, class_name
from dqmc.reporting.paper.published import NOT_STATED, Facts, Published
from dqmc.reporting.records import Record, ensemble_record
from dqmc.reporting.tables import Column, Table, interval, number
from dqmc.settings import as_typed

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
    columns: dict[str, Column] = {key: itemgetter(key) for key in records[0]}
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
