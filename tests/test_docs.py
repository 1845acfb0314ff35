import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch
from diffusers import DDPMPipeline, DDPMScheduler, UNet2DModel
from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser

import dqmc
from dqmc.cli import report
from dqmc.cli.main import CONFIGS
from examples.pretrained import tiny_unet
from tests.tasks.test_images import write_classes

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
PACKAGES = ["samplers", "transport", "estimators", "networks", "tasks", "tasks.vorticity", "studies", "training"]
PACKAGES = [dqmc, *(importlib.import_module(f"dqmc.{name}") for name in PACKAGES)]
PUBLIC = {f"{package.__name__}.{name}": getattr(package, name) for package in PACKAGES for name in package.__all__}
BLOCK = r"^```{}\n((?:(?!```).*\n)*)```\n(?:\n```text\n((?:(?!```).*\n)*)```)?"

UNET = "network.width=8 network.multipliers=[1] network.blocks=1 network.groups=4 solver.steps=2 n=4"
SMALLER = {
    "gmm": "network.width=16 network.blocks=1 task.examples=256 solver.steps=8 n=32",
    "mnist": f"{UNET} task.mirrors=[]",
    "vorticity": f"{UNET} task.grid=[32,17] task.frames=10 task.train=2 task.validation=1 task.test=2 study.contexts=2 "
    "task.train_windows=null task.validation_windows=null",
    "images": UNET,
    "paired": f"{UNET} study.cases=2",
    "custom": "network.width=16 n=32",
    "pretrained": "task.steps=5",
    "cifar10": "task.folder=pipeline task.steps=2 n=4",
}
BRIEFLY = "training.steps=2 training.batch_size=4 training.validation_examples=2 replicates=2 trainer=cpu"
# By the language of their blocks, which train several models or take a thousand steps.
SLOW_PAGES = {
    "sh": (
        "images.md",
        "quality.md",
        "cluster.md",
        "sweeps.md",
        "vorticity.md",
        "scores.md",
        "paired.md",
        "posterior.md",
    ),
    "python": ("sampler.md", "hub.md", "paired.md", "posterior.md"),
}
NEEDS_A_CLUSTER = ("hydra/launcher", "hydra.launcher", "trainer")


def blocks(page, language):
    """Each block, with the output that the page shows after it."""
    return re.findall(BLOCK.format(language), page.read_text(), re.MULTILINE)


def pages_with(language):
    def marks(page):
        return [pytest.mark.slow] if page.name in SLOW_PAGES[language] else []

    pages = [pytest.param(page, marks=marks(page), id=page.name) for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages)


@pytest.fixture
def readers_folder(commands, trained, monkeypatch):
    """With the files that the pages say the reader has."""
    monkeypatch.chdir(commands.folder)
    shutil.copy(trained.path, "best.ckpt")
    shutil.copy(ROOT / "examples/my_model.py", ".")
    shutil.copytree(ROOT / "examples", "examples")
    np.savetxt("draws.csv", dqmc.randn(256, 2, seed=0), delimiter=",", header="a,b", comments="")
    write_classes(Path("fashion"), count=48)
    Path("fashion/red").rename("fashion/sneaker")
    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"], "block_out_channels": [8]}
    colours = UNet2DModel(sample_size=4, norm_num_groups=4, layers_per_block=1, add_attention=False, **blocks)
    DDPMPipeline(colours, DDPMScheduler()).save_pretrained("pipeline")  # in place of the model on the hub
    yield
    for name in ("my_model", "eight_schools"):
        sys.modules.pop(name, None)


@pytest.mark.fresh_seeds
@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning", "ignore:::lightning")
@pages_with("python")
def test_python_blocks_run_and_print_what_is_shown(page, readers_folder, commands, monkeypatch, quick_fit, capsys):
    if "import pyro" in page.read_text() and not hasattr(torch.jit, "script"):
        pytest.skip("Pyro needs TorchScript, which this torch no longer has")
    monkeypatch.syspath_prepend(Path.cwd())
    if page.name == "paired.md":  # it goes on from the page's first commands
        runpy.run_path("examples/coarsen_a1b.py")
        files = ["task.target=fine.nc", "task.condition=coarse.nc"]
        run_small(commands, "train", ["experiment=paired", *files, "hydra.run.dir=model"])
    if page.name == "images.md":
        run_small(commands, "train", ["experiment=images", "task.data=fashion", "hydra.run.dir=models/1"])
    pipeline = DDPMPipeline(tiny_unet(), DDPMScheduler())
    names = {"__name__": __name__, "pipeline": pipeline}
    for code, shown in blocks(page, "python"):
        capsys.readouterr()
        exec(compile(code, page.name, "exec"), names)
        if shown:  # the digits vary with the processor
            assert re.findall(r"[a-z_]{2,}", capsys.readouterr().out) == re.findall(r"[a-z_]{2,}", shown)
    assert names["dqmc"] is dqmc


def run_small(commands, kind, arguments):
    """Compose the command as it is written, then run it on one CPU with a tiny model."""
    overrides = OverridesParser.create().parse_overrides([word for word in arguments if "=" in word])
    options = [word for word in arguments if "=" not in word]
    if "--config-dir" not in options:
        first = [
            f"{each.key_or_group}={next(each.sweep_string_iterator())}" if each.is_sweep_override() else each.input_line
            for each in overrides
            if not each.is_interval_sweep()
        ]
        with initialize_config_dir(str(CONFIGS), version_base="1.3"):
            compose(kind, first, return_hydra_config=True)
    kept = {each.key_or_group: each.input_line for each in overrides if not each.input_line.startswith(NEEDS_A_CLUSTER)}
    smaller = f"{SMALLER[re.split('[=_]', kept['experiment'])[1]]} {BRIEFLY}".split()
    smaller += ["study.probability=0.1", "n=16", "replicates=4"] * (kept.get("study") == "study=tail")
    smaller = [word for word in smaller if not (kept.get("study") == "study=tail" and word.startswith("study.cases"))]
    smaller += ["study.features=pixels", "n=64", "study.references=64"] * (kept.get("study") == "study=quality")
    smaller += ["hydra.sweeper.n_trials=2"] * ("hydra/sweeper" in kept)
    # Where a page sets one of these, its next command depends on that.
    smaller = [word for word in smaller if not (word.startswith("network.width") and "network.width" in kept)]
    smaller += ["training.steps=3"] * ("training.steps" in kept and "hydra.run.dir" in kept)
    smaller = [word for word in smaller if not ("task.cases" in kept and word.startswith("task.steps"))]
    commands.here(kind, *options, *(kept | {word.partition("=")[0]: word for word in smaller}).values())


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
@pages_with("sh")
def test_commands_run(page, readers_folder, commands, monkeypatch, without_drawing):
    for line in "".join(code for code, _ in blocks(page, "sh")).replace("\\\n", "").splitlines():
        match shlex.split(line, comments=True):
            case ["python", "train.py" | "evaluate.py" as script, *arguments]:
                run_small(commands, script.removesuffix(".py"), arguments)
                assert list(Path().glob("outputs/**/status.json"))
            case ["dqmc-train" | "dqmc-evaluate" as script, *arguments]:
                run_small(commands, script.removeprefix("dqmc-"), arguments)
            case ["dqmc-report", *_] as words:
                monkeypatch.setattr(sys, "argv", words)
                report.main()
                assert Path("report/comparison.html").exists()
            case ["make", *targets]:  # these run the tests, or the commands above
                subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True, capture_output=True)
            case ["python", script]:
                runpy.run_path(script)
            case ["pip", "install", wanted, *_]:  # .ci/check-package installs it
                extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
                assert wanted[0] == "." and set(re.findall(r"\w+", wanted)) <= extras.keys()
            case words:
                assert not words, "This test does not know how to run the command."


DOCUMENTED = {"dqmc": dqmc} | {
    name: thing for name, thing in PUBLIC.items() if inspect.isfunction(thing) or ">>>" in (thing.__doc__ or "")
}


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("name", DOCUMENTED)
def test_docstring_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    thing = DOCUMENTED[name]
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), {"dqmc": dqmc, "torch": torch}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(test)
    assert attempted and not failed
    if inspect.isfunction(thing):
        assert [each for each in inspect.signature(thing).parameters if f"{each}: " not in thing.__doc__] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", [page for page in PAGES if page.name != "CHANGELOG.md"], ids=lambda page: page.name)
def test_the_files_and_modules_that_a_page_names_exist(page):
    text = page.read_text()
    paths = re.findall(r"`([\w./]+/\w+\.py|(?:conf|examples|tests)/[\w./]+)`", text)
    paths += [f"benchmarks/{name}.py" for name in re.findall(r"ONLY=([a-z_0-9]+)", text)]
    assert [path for path in paths if not any((root / path).exists() for root in (ROOT, ROOT / "dqmc"))] == []
    for name in re.findall(r"`(dqmc(?:\.\w+)+)", text):
        pkgutil.resolve_name(name)


def test_the_sections_that_the_source_cites_exist():
    source = "".join(path.read_text() for path in ROOT.glob("dqmc/**/*.py"))
    cited = re.findall(r'(?:"([^"\n]+)" in )?(docs/[\w/-]+\.md)', source)
    assert cited
    for section, page in cited:
        assert f"# {section}" in (ROOT / page).read_text(), (section, page)


def test_the_reference_has_everything_public_and_its_members_exist():
    entries = re.findall(r"^::: (.*)\n(?: +options: .*members: \[(.*)\])?", (ROOT / "docs/python.md").read_text(), re.M)
    listed = dict(entries)
    assert [name for name, thing in PUBLIC.items() if not inspect.ismodule(thing) and name not in listed] == []
    for name, members in listed.items():
        thing = pkgutil.resolve_name(name)
        assert [member for member in re.findall(r"\w+", members) if not hasattr(thing, member)] == [], name


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
def test_the_plain_isrqmc_gives_the_replicates_of_estimate(trained, monkeypatch):
    monkeypatch.chdir(trained.path.parent)
    names = {}
    for code, _ in blocks(ROOT / "docs/method.md", "python"):
        exec(code, names)
    result = names["result"]
    assert result.values.std() > 1e-3  # so that other points would show
    torch.testing.assert_close(names["values"], result.values, rtol=1e-5, atol=0)
    student = result.half_width(0.95) * result.stderr / result.error  # without the allowance
    assert names["half_width"].item() == pytest.approx(student, rel=1e-2)


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
@pytest.mark.slow
def test_the_manuals_own_task_and_network_train(commands, without_drawing):
    page = ROOT / "docs/training.md"
    task, (experiment, network, _) = blocks(page, "python")[0][0], (text for text, _ in blocks(page, "yaml"))
    assert len((task + experiment).splitlines()) < 25
    for name, text in {"rings.py": task, "experiment/rings.yaml": experiment, "network/hub.yaml": network}.items():
        (path := commands.folder / "mine" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    small = ["training.steps=300", "network.width=32", "training.learning_rate=0.01", "n=64", "replicates=4"]
    rings = ["--config-dir", "mine", "experiment=rings", "objective=flow", "evaluate=true"]
    commands.here("train", *rings, *small, "hydra.run.dir=rings")
    assert commands.results("rings")["rows"][-1]["mean"] == pytest.approx(2, abs=0.2)
    write_classes(commands.folder / "photos")
    images = ["--config-dir", "mine", "experiment=images", "task.data=photos", "network=hub", *BRIEFLY.split()]
    commands.here("train", *images, "evaluate=true", "guidance=2", "n=4", "solver.steps=2", "hydra.run.dir=hub")
    assert dqmc.load(commands.folder / "hub/checkpoints/best.ckpt", trust=True).classes == {"green": 4, "red": 11}
