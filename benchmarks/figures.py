"""The pictures that open the guides: python -m benchmarks.figures docs/figures [NAME ...]"""

import csv
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import dqmc
from benchmarks.measuring import ROOT
from examples import eight_schools, my_model

BLUE, ORANGE = "#0072B2", "#D55E00"
SMALL_MIXTURE = ["experiment=gmm", "network.width=16", "progress=false"]


def brightness(images: torch.Tensor) -> torch.Tensor:
    return images.mean((1, 2))


def command(script: str, folder: Path, name: str, *overrides: str) -> Path:
    arguments = [*SMALL_MIXTURE, "logger=csv", *overrides, f"hydra.run.dir={name}"]
    subprocess.run([sys.executable, ROOT / script, *arguments], cwd=folder, check=True)
    return folder / name


def sampler() -> Figure:
    """Each replicate's estimate, from independent and from RQMC points."""
    transport = dqmc.from_sampler(my_model.sample)
    figure = Figure(figsize=(7, 2.4), layout="constrained")
    panel = figure.subplots()
    for row, (name, colour) in enumerate({"auto": BLUE, "iid": ORANGE}.items()):
        result = dqmc.estimate(brightness, transport, n=64, sampler=name, seed=0)
        panel.scatter(result.values, [row] * result.replicates, s=24, color=colour, alpha=0.6)
        panel.errorbar(result.value, row - 0.25, xerr=result.half_width(), fmt="s", color=colour, capsize=4)
    panel.set_yticks([0, 1], ["dqmc", "independent\nsamples"])
    panel.set(ylim=(-0.6, 1.4), xlabel="mean brightness: 16 estimates from 64 samples each, and their 95% interval")
    return figure


def scores() -> Figure:
    return dqmc.score(my_model.forecast, my_model.cases(), n=2, replicates=4, keep=0, seed=0).plot()


def extremes() -> Figure:
    transport = dqmc.from_sampler(lambda n: my_model.sample(n, steps=20))
    figure = dqmc.tail(brightness, transport, probability=1e-5, seed=0).plot()
    figure.axes[0].set_ylabel("brightness")
    figure.set_size_inches(6, 3.2)
    return figure


def posterior() -> Figure:
    positive = torch.distributions.constraints.positive
    transport = dqmc.fit(log_prob=eight_schools.log_prob, dim=10, constraints={1: positive}, seed=0)
    members = dqmc.ensemble(transport, log_prob=eight_schools.log_prob, seed=0)
    figure = members.corner(members.names[:3])
    for index, name in enumerate(("mu", "tau", "eta_1")):
        figure.axes[6 + index].set_xlabel(name)
        figure.axes[3 * index].set_ylabel(name if index else "")
    return figure


def training() -> Figure:
    runs = {"the defaults": [], "optimizer=adamw lr_scheduler=one_cycle": ["optimizer=adamw", "lr_scheduler=one_cycle"]}
    figure = Figure(figsize=(6, 3), layout="constrained")
    panel = figure.subplots()
    with tempfile.TemporaryDirectory() as folder:
        for number, ((label, overrides), colour) in enumerate(zip(runs.items(), (BLUE, ORANGE), strict=True)):
            run = command("train.py", Path(folder), f"run{number}", "training.validate_every=50", *overrides)
            with (run / "metrics.csv").open() as file:
                rows = [row for row in csv.DictReader(file) if row["metric"] == "validation_loss"]
            steps, losses = np.array([(row["position"], row["value"]) for row in rows], float).T
            panel.plot(steps, losses, color=colour, label=label)
    panel.set(xlabel="step", ylabel="validation loss")
    panel.legend(frameon=False)
    return figure


def gpus() -> Figure:
    """The same evaluation in one process and in two."""
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        command("train.py", Path(folder), "model")
        for trainer in ("cpu", "ddp"):
            run = command("evaluate.py", Path(folder), trainer, f"trainer={trainer}", "n=1024")
            found[trainer] = json.loads((run / "results.json").read_text())["rows"][-1]["values"]
    figure = Figure(figsize=(7, 2.8), layout="constrained")
    panel = figure.subplots()
    replicates = np.arange(len(found["cpu"]))
    panel.scatter(replicates, found["cpu"], s=110, facecolors="none", edgecolors="0.4", label="one process")
    for rank, colour in enumerate((BLUE, ORANGE)):
        panel.scatter(replicates[rank::2], found["ddp"][rank::2], s=24, color=colour, label=f"trainer=ddp, rank {rank}")
    panel.set(xlabel="replicate", ylabel="its estimate", xticks=replicates[::2])
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def images() -> Figure:
    """From the folder `models`, which the first command of the images guide writes."""
    diffusion, flow, edm = (dqmc.load(f"models/{job}/checkpoints/best.ckpt") for job in range(3))
    shown = {"diffusion": (diffusion, 1), "edm": (edm, 1), "flow": (flow, 1), "flow, guidance 3": (flow, 3)}
    z = dqmc.randn(4 * len(flow.classes), flow.latent_shape, sampler="iid", seed=0).split(4)
    figure = Figure(figsize=(8.2, 5), layout="constrained")
    for panel, (title, (model, guidance)) in zip(figure.subplots(1, 4, sharey=True), shown.items(), strict=True):
        rows = [
            torch.hstack(list(model.given(name, guidance)(own)[:, 0]))
            for name, own in zip(flow.classes, z, strict=True)
        ]
        panel.imshow(torch.vstack(rows), cmap="gray", vmin=0, vmax=1)
        panel.set(title=title, xticks=[], yticks=14 + 28 * np.arange(len(rows)), yticklabels=list(flow.classes))
    return figure


FIGURES = {draw.__name__: draw for draw in (sampler, scores, extremes, posterior, training, gpus, images)}

if __name__ == "__main__":
    for name in sys.argv[2:] or FIGURES:
        FIGURES[name]().savefig(Path(sys.argv[1], f"{name}.png"), dpi=100)
