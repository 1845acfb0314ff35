"""Every choice in conf/ and every public function, on the second card.

The lists come from the folders and from `__all__`. A study, a sampler or a function that is added later is run here
too, and fails here if it cannot be run with what this file knows.
"""

import doctest
import inspect
import re
import sys
from contextlib import nullcontext

import numpy as np
import pytest
import torch
import xarray
from matplotlib.figure import Figure

import dqmc
from dqmc.cli.main import CONFIGS
from dqmc.reporting.results import find_runs
from tests.apps.paired.test_paired import plane
from tests.conftest import Commands
from tests.devices.card import CLOSE, DEVICE, KIND, WAITS_ARE_AVOIDABLE
from tests.devices.metering import Meter
from tests.tasks.test_images import write_classes
from tests.test_docs import DOCUMENTED

pytestmark = [pytest.mark.second_device, pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning", "ignore:::lightning")]
ON_THE_CARD = ["trainer=gpu", f"trainer.devices=[{DEVICE.index}]"]
BRIEFLY = ["training.steps=2", "training.batch_size=2", "training.validation_examples=2", "trainer.precision=32-true"]
UNET = ["network.width=4", "network.groups=2", "network.multipliers=[1]", "network.blocks=1", "network.attention=false"]
EXACTLY = ["precision=float32", "compile=false"]  # "auto" differs between a card and the CPU
JET = ["task.grid=[16,17]", "task.frames=9", "task.train=1", "task.validation=1", "task.test=1"]
# Like much real code, it builds its network when it is imported, on "cuda" with no index.
MINE = """
import torch

torch.manual_seed(0)
network = torch.nn.Linear(20, 20, device="cpu").to("{device}")

def sample(n, mean=0.0):
    x = torch.randn(n, 16, 20, device="{device}")
    for _ in range(2):
        x = network(x).tanh() + torch.randn_like(x)
    return mean + x

def cases():
    return [(day, torch.linspace(-2, 2, 320, device="cpu").view(16, 20)) for day in (0.0, 1.0)]
"""
# For each task: what training and evaluation share, and what only training has, if it trains.
TASKS = {
    "gmm": (["experiment=gmm"], ["network.width=8", "network.blocks=1", "task.examples=64"]),
    "mnist": (["experiment=mnist", "task.folder=digits", "task.mirrors=[]"], UNET),
    "images": (["experiment=images", "task.data=photos", "guidance=2"], [*UNET, "objective=edm"]),
    "vorticity": (["experiment=vorticity_paper", *JET, "study.contexts=1", *EXACTLY], UNET),
    "custom": (["experiment=custom", "task.samples=draws.npy"], ["network.width=8"]),
    "paired": (["experiment=paired", "task.target=fine.nc", "task.condition=coarse.nc"], UNET),
    "pretrained": (["experiment=pretrained", "task.sample=mine.sample"], None),
}
# What a choice needs besides its name.
NEEDS = {
    "study=tail": ["study.probability=0.01", "n=16", "replicates=4"],
    "study=quality": [
        "study.features=pixels",
        "study.reference=fields.npy",
        "study.range=[-4,4]",
        "n=64",
        "replicates=1",
    ],
    "study=predict": ["study.cases=2"],
    "study=stability": ["study.contexts=2"],
    "study=scores": ["study.cases=2", "study.output=out.nc", "study.thresholds=[1]"],
}


def choices_in(*groups):
    return [f"{group}={path.stem}" for group in groups for path in sorted((CONFIGS / group).glob("*.yaml"))]


class Jobs(Commands):
    def __init__(self, folder):
        super().__init__(folder)
        self.count, self.trained = 0, set()
        np.save(folder / "draws.npy", dqmc.randn(64, 2, seed=0).double())
        np.save(folder / "fields.npy", dqmc.randn(64, (16, 20), seed=0))
        (folder / "digits").mkdir()
        write_classes(folder / "photos")
        header = b"".join(size.to_bytes(4, "big") for size in (2051, 20, 28, 28))
        (folder / "digits/train-images-idx3-ubyte").write_bytes(header + bytes(range(196)) * 80)
        fine = plane(np.linspace(50, 38, 16), np.linspace(-9, 9, 19))
        fine = (fine + np.random.default_rng(1).standard_normal(fine.shape)).where(fine.lat < 49)
        fine.to_dataset(name="tas").to_netcdf(folder / "fine.nc")
        plane(np.linspace(36, 52, 5), np.linspace(-12, 12, 7)).to_dataset(name="tas").to_netcdf(folder / "coarse.nc")

    def of_task(self, task):
        """The options that evaluate it, once it has been trained on the card."""
        shared, training = TASKS[task]
        if training is not None and task not in self.trained:
            self.here("train", *shared, *training, *BRIEFLY, *ON_THE_CARD)
            self.trained.add(task)
        return [*shared, "n=4", "replicates=2", *([] if training is None else ["solver.steps=2"])]

    def numbers(self, options, device):
        self.count += 1
        (self.folder / "mine.py").write_text(MINE.format(device=device))
        sys.modules.pop("mine", None)
        where = ["trainer=cpu"] if device == "cpu" else ON_THE_CARD
        latest = {option.partition("=")[0]: option for option in options}
        self.here("evaluate", *latest.values(), *where, f"hydra.run.dir=run{self.count}")
        (run,) = find_runs([self.folder / f"run{self.count}"])
        assert (run.provenance["device"] == "cpu") == (device == "cpu")
        if "study=predict" in options:
            members = xarray.load_dataset(run.summary["output"]).to_array().values
            return members.reshape(-1, 1)
        return np.array([[row["mean"], row.get("baseline")] for row in run.rows], float)

    def checked_on_the_card(self, options, on_cpu, as_default):
        """The job's meter. A user's module may make the card the default device."""
        with torch.device(DEVICE) if as_default else nullcontext(), Meter() as meter:
            found = self.numbers(options, DEVICE.type)
        if KIND != "real" or "study=tail" not in options:  # rounding sends a tail's chains other ways
            np.testing.assert_allclose(found, on_cpu, **CLOSE)
        assert np.isfinite(found[:, 0]).any()
        assert meter.devices == {DEVICE}
        assert not (WAITS_ARE_AVOIDABLE and meter.solver_waits), meter.solver_waits
        return meter

    def if_it_runs(self, options):
        """Its numbers on the CPU, unless the command refuses these options."""
        try:
            return self.numbers(options, "cpu")
        except SystemExit:
            return None


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "dont_write_bytecode", True)  # mine.py changes within a second
        patch.setattr(Figure, "savefig", lambda *_, **__: None)  # which takes half of such a small job's time
        yield Jobs(tmp_path_factory.mktemp("jobs"))


@pytest.mark.parametrize("task", [choice.partition("=")[2] for choice in choices_in("task")])
def test_every_task_trains_and_is_evaluated(jobs, task):
    options = jobs.of_task(task)
    jobs.checked_on_the_card(options, jobs.numbers(options, "cpu"), as_default=True)


@pytest.mark.parametrize("study", choices_in("study"))
def test_every_study_of_every_model_that_it_takes(jobs, study):
    own = jobs.of_task("pretrained")
    models, ran = [jobs.of_task("paired"), own, [*own, "task.cases=mine.cases"]], 0
    for options in ([*model, study, *NEEDS.get(study, [])] for model in models):
        if (on_cpu := jobs.if_it_runs([*options, "batch_size=16"])) is not None:
            few = jobs.checked_on_the_card([*options, "batch_size=16"], on_cpu, as_default=True)
            ran += 1
            if WAITS_ARE_AVOIDABLE:
                smaller = "batch_size=8" if "n=16" in options else "batch_size=2"
                many = jobs.checked_on_the_card([*options, smaller], on_cpu, as_default=False)
                more = many.batch_waits - few.batch_waits
                assert more.total() <= 2 * (many.batches - few.batches) > 0, more
    assert ran, f"No model here can run {study}. Add what it needs to NEEDS."


@pytest.mark.skipif(KIND == "simulated without float64", reason="on_device.py has these there, more quickly")
@pytest.mark.parametrize("choice", choices_in("sampler", "solver", "estimator", "base"))
def test_every_other_choice(jobs, choice):
    for estimator in ("estimator=importance", "estimator=plain"):
        options = [*jobs.of_task("gmm"), "solver.steps=4", "allow_folds=true", estimator, choice]
        if (on_cpu := jobs.if_it_runs(options)) is not None:
            jobs.checked_on_the_card(options, on_cpu, as_default=True)
            return
    pytest.fail(f"The mixture cannot be evaluated with {choice}.")


def test_autos_pilot_and_the_cosine_points_that_it_chooses():
    def members(device):
        def sample(n):
            z = torch.randn(n, 2, 12, 12, device=device)
            return (12 * z.mean((2, 3), keepdim=True) + 0.1 * z + 0.1).tanh()

        return dqmc.ensemble(dqmc.from_sampler(sample), n=16)

    with torch.device(DEVICE):
        on_the_card = members(DEVICE)
    assert on_the_card.run.mirrored
    torch.testing.assert_close(on_the_card.samples, members("cpu").samples, atol=1e-4, rtol=0)


class OnAnyDevice(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return super().check_output(want, re.sub(r", device='[^']*'", "", got), optionflags)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_every_public_example_under_a_default_device(name, tmp_path, monkeypatch):
    """It prints what its docstring says, apart from the device that a tensor names."""
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    text, names = inspect.getdoc(DOCUMENTED[name]), {"dqmc": dqmc, "torch": torch}
    examples, report = doctest.DocTestParser().get_doctest(text, names, name, None, 0), []
    with torch.device(DEVICE):
        failed, attempted = doctest.DocTestRunner(OnAnyDevice(), verbose=False).run(examples, out=report.append)
    assert attempted and not failed, "".join(report)
