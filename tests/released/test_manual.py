"""The Python examples of a released manual, as its readers copied them, still run."""

import runpy
from pathlib import Path

import pytest
from diffusers import DDPMPipeline, DDPMScheduler

import dqmc
from examples.pretrained import tiny_unet
from tests.test_docs import readers_folder, run_small  # noqa: F401

PAGES = sorted(Path(__file__).parent.glob("*/manual/*.txt"))


@pytest.mark.slow
@pytest.mark.fresh_seeds
@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
@pytest.mark.usefixtures("readers_folder", "quick_fit")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parents[1].name}-{page.stem}")
def test_its_examples_run(page, commands, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    if page.stem == "paired":  # it goes on from the page's first commands
        runpy.run_path("examples/coarsen_a1b.py")
        files = ["task.target=fine.nc", "task.condition=coarse.nc"]
        run_small(commands, "train", ["experiment=paired", *files, "hydra.run.dir=model"])
    names = {"__name__": __name__, "pipeline": DDPMPipeline(tiny_unet(), DDPMScheduler())}
    exec(compile(page.read_text(), page.name, "exec"), names)
    assert names["dqmc"] is dqmc
