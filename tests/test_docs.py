import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from diffusers import CMStochasticIterativeScheduler, ConsistencyModelPipeline, DDIMScheduler

import dqmc
from examples.pretrained import tiny_unet

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_python_snippets_run(page, trained, tmp_path, monkeypatch, quick_fit):
    """A page's snippets run in order, with the files and models that it says the reader has."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(trained.path, "best.ckpt")
    np.savetxt("draws.csv", dqmc.randn(256, 2), delimiter=",", header="a,b", comments="")
    pipeline = ConsistencyModelPipeline(unet := tiny_unet(), CMStochasticIterativeScheduler())
    names = {"__name__": __name__, "unet": unet, "scheduler": DDIMScheduler(), "pipeline": pipeline}
    for snippet in snippets(page):
        exec(compile(snippet, page.name, "exec"), names)
    assert names["dqmc"] is dqmc


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs/python.md").read_text()
    for package in (
        dqmc,
        dqmc.samplers,
        dqmc.transport,
        dqmc.estimators,
        dqmc.networks,
        dqmc.tasks,
        dqmc.tasks.vorticity,
    ):
        assert [name for name in package.__all__ if not re.search(rf"\b{name}\b", reference)] == []
