"""The paper's five figures, and the page that has them with its tables and our numbers."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from dqmc.errors import DqmcError, check_choice
from dqmc.files import claim
from dqmc.reporting import curves, images, pictures
from dqmc.reporting.blocks import Block, Paragraph, Picture
from dqmc.reporting.formats import check_formats, save_figure
from dqmc.reporting.page import page_patterns, write_page
from dqmc.reporting.paper import tables
from dqmc.reporting.paper.experiments import CONTROL, EXPERIMENTS, Methods, methods_of, what_is_missing
from dqmc.reporting.records import Record
from dqmc.reporting.report import run_warnings
from dqmc.reporting.results import Run
from dqmc.reporting.series import gather
from dqmc.reporting.status import Failure
from dqmc.reporting.tables import printable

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
    sizes = "; ".join(f"({PANELS[name][0]}) up to {tables.sizes(found[name])}" for name in names)
    caption = (
        f"How one replicate's error falls with N: {sizes}. It is measured against the exact value for the mixture, "
        "and against the replicates' mean for MNIST. Without importance weights, the mixture's error cannot fall below "
        "the bias of the model and its solver. The slopes are fitted to all sizes, with 95% intervals in brackets."
    )
    yield 1, figure, caption


def _arrays(methods: Methods, key: str) -> dict[str, pictures.Arrays]:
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
        f"variance ({tables.sizes(methods)}). Lower is steadier. The bands are from a jackknife over contexts and "
        "replicates."
    )
    yield 3, curves.stability_figure(list(methods.values()), list(tables.SCORES)), caption
    if arrays := _arrays(methods, "spread"):
        run = methods[next(iter(arrays))].series.runs[0]
        context, members = run.summary["shown_context"], f"{run.config['n']:,} members"
        caption = (
            f"One held-out vorticity field at three leads, each method's mean of {members}, and its absolute error. "
            "The context is the median one by the coarse forecast's MAER. One replicate cannot rank the methods."
        )
        yield 2, pictures.snapshots(arrays, context, absolute=True), caption
        caption = (
            f"The same context at the first lead, with a row for each method: the truth, the mean of the {members}, "
            "their standard deviation, and that of their absolute errors."
        )
        yield 5, pictures.uncertainty(arrays, context), caption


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
    reductions, timings = tables.reduction_table(methods), tables.timing_table(methods)
    return [block for block in (reductions, timings, timings and Paragraph([TIMING_NOTE])) if block]


def write_paper(
    runs: list[Run],
    failures: Sequence[Failure],
    folder: Path,
    formats: Collection[str] = ("png",),
    experiments: Collection[str] = tuple(EXPERIMENTS),
    overwrite: bool = False,
) -> list[Record]:
    """Write index.html and the figures, and what other `formats` add. Print our numbers beside the paper's.

    Only the `experiments` are looked for, of "mixture", "MNIST" and "vorticity". Return the records of those numbers.
    """
    check_formats(formats)
    for name in experiments:
        check_choice("experiment", name, EXPERIMENTS)
    everyone = [series for section in gather(runs).values() for series in section]
    wanted = {name: methods_of(name, everyone) for name in EXPERIMENTS if name in experiments}
    found = {name: methods for name, methods in wanted.items() if methods}
    if not found:
        sweep = EXPERIMENTS[next(iter(wanted), "mixture")].sweep
        raise DqmcError(
            f"No run is of the paper's experiments. Run `make paper`, or `dqmc-evaluate -m experiment={sweep}`."
        )

    claim(folder, page_patterns("index", ["figure-[1-5]"], formats, ["numbers", "settings", "table-[12]"]), overwrite)
    numbers, settings = tables.numbers_table(found), tables.settings_table(found)
    members = [
        (f"{method} on {name}", run)
        for name, methods in found.items()
        for method, (series, _) in methods.items()
        for run in series.runs
    ]
    problems = [tables.how_settings_differ(settings), *(what_is_missing(*each) for each in wanted.items())]
    problems += [*map(str, failures), *run_warnings(members)]
    notices = [Paragraph([problem], is_problem=True) for problem in problems if problem]
    blocks: list[Block] = [Paragraph([INTRODUCTION]), *notices, numbers, Paragraph(MEANINGS), settings]
    blocks += _pictures(found, folder, formats)
    blocks += _vorticity_tables(found.get("vorticity", {}))
    write_page(folder / "index.html", TITLE, blocks, formats)

    numbers.print()
    print("", *(printable(problem) for problem in problems if problem), f"Page: {folder / 'index.html'}", sep="\n")
    return numbers.records
