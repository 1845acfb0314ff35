"""Jobs on a user's own density, draws and samplers."""

import csv
import json
import sys
from dataclasses import dataclass

import diffusers
import numpy as np
import pytest
import torch

import dqmc
from dqmc.reporting.report import write_report
from dqmc.reporting.results import find_runs
from dqmc.reporting.series import gather
from examples.pretrained import tiny_unet
from tests.cli.wandb_files import offline_runs
from tests.transport.kernels import network

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_drawing")]

MINE = """
import torch
def far(x): return -(x - 5).square().sum(1) / 2
def near(x): return -x.square().sum(1) / 2
def flat(x): return -(x**6).sum(1) / 6
def sixth(x): return x[:, 0] ** 6
def shifted(x): return near(x) + 100
def named(p): return (torch.tensor([1.0, 2.0, 4.0]) * p["w"].log()).sum(1) - (p["mu"] - 2) ** 2
def two_modes(x): return torch.logaddexp(near(x - 4), near(x + 4))
def barely_positive(x): return x[:, 0] > 1e-5
def tiny(x): return 1e-170 * x[:, 0].double().cos()

def sample(n, steps, rate=2.0):
    x = torch.randn(n, 1, 6, 6)
    for _ in range(steps):
        x = x * (1 - rate / steps) + torch.randn_like(x) / steps**0.5
    return x + 1 / steps
"""
DENSITY = ["experiment=custom", "task.dim=1"]
SAMPLER = ["experiment=pretrained", "task.sample=mine.sample", "task.steps=32"]


@pytest.fixture(autouse=True)
def mine(commands):
    (commands.folder / "mine.py").write_text(MINE)
    yield
    sys.modules.pop("mine", None)


def mean_of(commands, *arguments):
    folder = f"out-{len(list(commands.folder.glob('out-*')))}"
    commands.here("evaluate", *arguments, "n=64", f"hydra.run.dir={folder}")
    return commands.results(folder)["rows"][-1]["mean"]


def test_each_density_gets_its_own_model(commands, refused):
    commands.here("train", *DENSITY, "task.log_prob=mine.far", "hydra.run.dir=far")
    assert "another density" in refused("evaluate", *DENSITY, "task.log_prob=mine.near")
    assert "another density" in refused(
        "evaluate", *DENSITY, "task.log_prob=mine.near", "checkpoint=far/checkpoints/best.ckpt"
    )
    commands.here("train", *DENSITY, "task.log_prob=mine.near")
    found = [mean_of(commands, *DENSITY, f"task.log_prob=mine.{name}") for name in ("far", "near", "shifted")]
    assert found == pytest.approx([5, 0, 0], abs=0.02)
    sys.modules["mine"].near = lambda x: -(x - 1).square().sum(1)  # the same name, after an edit
    assert "another density" in refused("evaluate", *DENSITY, "task.log_prob=mine.near")


def test_a_job_weights_by_its_density_unless_it_is_told_not_to(commands, refused):
    task = [*DENSITY, "task.log_prob=mine.flat", "task.f=mine.sixth", "task.rung=gaussian"]
    commands.here("train", *task, "evaluate=true", "n=64", "hydra.run.dir=run")
    assert commands.results("run")["rows"][-1]["mean"] == pytest.approx(1, abs=0.05)
    assert mean_of(commands, *task, "estimator=plain") > 2
    assert "estimator=plain" in refused("evaluate", *task, "study=tail", "study.threshold=1")
    other = [*task, "task.log_prob=mine.near", "task.f=null", "checkpoint=run"]
    assert "allow_changes=true" in refused("evaluate", *other)
    assert mean_of(commands, *other, "allow_changes=true") == pytest.approx(0, abs=0.05)


def test_a_model_without_traits_is_matched_by_its_settings(commands, refused):
    commands.here("train", *DENSITY, "task.log_prob=mine.far", "hydra.run.dir=far")
    content = torch.load(path := commands.folder / "far/checkpoints/best.ckpt", weights_only=True)
    del content["origin"]["traits"]
    torch.save(content, path)
    (entry,) = commands.folder.glob("outputs/custom/finished/*")
    entry.write_text(
        json.dumps({key: value for key, value in json.loads(entry.read_text()).items() if key != "origin"})
    )
    assert "another log_prob" in refused("evaluate", *DENSITY, "task.log_prob=mine.near")
    assert mean_of(commands, *DENSITY, "task.log_prob=mine.far") == pytest.approx(5, abs=0.02)


def test_relative_paths_when_hydra_changes_directory(commands):
    for chain, mean in enumerate([3, 5]):
        np.savetxt(commands.folder / f"chain{chain}.txt", mean + dqmc.randn(128, 1, seed=0))
    shared = ["experiment=custom", "task.samples=chain*.txt", "hydra.job.chdir=true"]
    commands.here("train", *shared, "training.steps=2", "hydra.run.dir=model")
    for choice in ([], ["checkpoint=model/checkpoints/best.ckpt"]):
        assert mean_of(commands, *shared, *choice) == pytest.approx(4, abs=0.05)


def test_named_parameters_in_a_job(commands, capfd):
    task = ["experiment=custom", "task.log_prob=mine.named", "task.dim={w:3,mu:[]}", "task.constraints={w:simplex}"]
    commands.here("train", *task)
    assert "No network was needed" in capfd.readouterr().out
    commands.here("evaluate", *task, "estimator=self_normalized", "base=auto", "n=256", "hydra.run.dir=out")
    means = {row["quantity"]: row["mean"] for row in commands.results("out")["rows"]}
    assert means == pytest.approx({"w[0]": 0.2, "w[1]": 0.3, "w[2]": 0.5, "mu": 2}, abs=0.005)


def test_a_job_climbs_to_the_network_and_refits(commands):
    task = [*DENSITY, "task.log_prob=mine.two_modes", "task.rung=network"]
    briefly = ["training.steps=3", "network.width=8", "task.max_evaluations=200000", "hydra.run.dir=run"]
    for _ in range(2):  # a finished run may be asked again
        commands.here("train", *task, *briefly)
        transport = dqmc.load(commands.folder / "run/checkpoints/best.ckpt")
        assert transport.rung == "network" and "refit" in transport.reason and transport.evaluations <= 200_000
    assert abs(mean_of(commands, *task, "estimator=self_normalized")) < 0.5


def test_files_and_trackers_show_the_allowance(commands, capfd):
    task = ["experiment=pretrained", "task.sample=mine.line", "n=256"]
    (commands.folder / "mine.py").write_text(MINE + "def line(n): return torch.randn(n, 1)\n")
    commands.here(
        "evaluate", "-m", *task, "task.f=mine.barely_positive", "seed=0,1", "logger=wandb", "hydra.sweep.dir=sweep"
    )
    row = commands.results("sweep/0")["rows"][-1]
    assert row["rsd"] == 0 < row["stderr"] == row["allowance"]
    assert float(offline_runs(commands.folder / "sweep/0")[0].summary["f/stderr"]) == row["stderr"]
    with (commands.folder / "sweep/comparison.csv").open() as file:
        pooled = float(list(csv.DictReader(file))[-1]["stderr"])
    assert pooled == pytest.approx(row["stderr"] / 2**0.5)
    assert f"{pooled:.2g}" in capfd.readouterr().out
    commands.here("evaluate", *task, "task.f=mine.tiny", "hydra.run.dir=tiny")
    assert 1e-175 < commands.results("tiny")["rows"][-1]["rsd"] < 1e-171


def test_the_report_says_whether_it_pays_on_a_users_sampler(commands, capfd):
    commands.here("evaluate", "-m", *SAMPLER, "sampler=iid,auto", "control_steps=null,[4]", "hydra.sweep.dir=sweep")
    comparison = json.loads((commands.folder / "sweep/comparison.json").read_text())
    reductions = {row["method"]: row for row in comparison["fields"] if row["quantity"] == "mean field"}
    assert reductions["iid"]["vrf"] is None and reductions["auto"]["vrf_low"] > 30
    exact = sum((1 - 2 / 32) ** (2 * k) for k in range(32)) / 32 + (1 - 2 / 32) ** 64
    assert reductions["iid"]["rsd"] == pytest.approx((exact / 32) ** 0.5, rel=0.03)
    with np.load(commands.folder / "sweep/2/arrays.npz") as arrays:
        np.testing.assert_allclose(arrays["field_mean"], 1 / 32, atol=0.02)
        assert arrays["field_spread"].mean() == pytest.approx(exact**0.5, rel=0.02)
    bias = next(row for row in comparison["step_bias"] if row["quantity"] == "average")
    assert abs(bias["bias"] - (1 / 4 - 1 / 32)) < 5 * bias["stderr"] < 0.02
    assert {"fields", "bias"} <= {path.stem for path in commands.folder.glob("sweep/*.png")}
    printed = capfd.readouterr().out
    assert printed.count("100% of the noise stratified") == printed.count("had independent noise") == 2


def test_levels_are_the_same_on_two_ranks_and_after_a_resume(commands, refused):
    job = [*SAMPLER, "control_steps=auto", "sampler=iid", "n=128", "+task.arguments.rate=1.0"]
    commands.here("evaluate", *job, "hydra.run.dir=single")
    commands.here("evaluate", *job, "trainer=ddp", "hydra.run.dir=shared")
    single = commands.results("single")
    assert len(single["summary"]["levels"]) > 1
    np.testing.assert_allclose(
        commands.results("shared")["rows"][-1]["values"], single["rows"][-1]["values"], rtol=1e-6
    )
    for path in sorted(commands.folder.glob("single/replicates/levels-n*"))[::3]:
        path.unlink()
    commands.here("evaluate", *job, "hydra.run.dir=single")
    assert commands.results("single")["rows"] == single["rows"]
    (commands.folder / "mine.py").write_text(MINE + "# another model\n")
    assert "different job" in refused("evaluate", *job, "hydra.run.dir=single")


def test_a_diffusers_folder(commands, refused):
    pipeline = diffusers.DDPMPipeline(tiny_unet(), diffusers.DDPMScheduler())
    pipeline.save_pretrained(commands.folder / "my model")
    job = ["experiment=pretrained", "task.folder=my model", "task.steps=2", "n=8", "replicates=2"]
    commands.here("evaluate", *job, "hydra.run.dir=out")
    transport = dqmc.from_diffusers(pipeline.unet, pipeline.scheduler, 2)
    expected = dqmc.estimate(lambda x: (x / 2 + 0.5).clamp(0, 1).mean((1, 2, 3)), transport, n=8, replicates=2)
    assert commands.results("out")["rows"][-1]["values"] == pytest.approx(expected.values.tolist(), abs=1e-5)
    assert "task.steps" in refused("evaluate", *job, "solver.steps=4")
    assert "model_index.json" in refused("evaluate", *job, "task.folder=out")


def test_a_bare_training_command_trains_nothing(commands, monkeypatch, capfd):
    monkeypatch.setattr(commands, "_arguments", list)
    with pytest.raises(SystemExit, match="1"):
        commands.here("train")
    message = capfd.readouterr().err
    assert "experiment=gmm" in message and "cifar10" not in message
    assert not (commands.folder / "outputs").exists()


def test_a_resumed_job_knows_its_model_by_what_it_gives(commands, refused):
    commands.here("evaluate", *SAMPLER, "n=4", "hydra.run.dir=run")
    commands.here("evaluate", *SAMPLER, "n=4", "hydra.run.dir=run")
    sys.modules["mine"].sample.__defaults__ = (1.0,)  # as new weights would, this leaves the source as it was
    assert "other samples for the same noise" in refused("evaluate", *SAMPLER, "n=4", "hydra.run.dir=run")
    for seed in (1, 2):
        commands.here("evaluate", *SAMPLER, "n=4", f"seed={seed}", f"hydra.run.dir=run{seed}")
    assert [len(series.runs) for series in gather(find_runs([commands.folder]))["pretrained"]] == [1, 2]


ROUNDED = f"""
import torch
from {network.__module__} import WIDTH, network
forward = network("bfloat16 by chance", 0)
def sample(n): return forward(torch.randn(n, WIDTH))
"""


def test_a_report_pools_runs_that_differ_by_rounding_and_no_others(commands):
    (commands.folder / "mine.py").write_text(ROUNDED)
    for seed in range(4):
        if seed == 3:
            sys.modules["mine"].forward = network("bfloat16 by chance", 0, change=0.2)
        commands.here("evaluate", *SAMPLER[:2], "n=4", "replicates=2", f"seed={seed}", f"hydra.run.dir=run{seed}")
    assert [len(series.runs) for series in gather(find_runs([commands.folder]))["pretrained"]] == [3, 1]


PICTURES = """
import torch
made = []
def sample(n, steps=1):
    made.append(n * steps)
    z = torch.randn(n, 3, 8, 8)
    return (8 * z.mean((2, 3), keepdim=True) + 0.1 * z + 0.1).tanh()
"""


@pytest.mark.parametrize(
    ("options", "samples"), [(["n=4", "replicates=2"], 23), (["task.steps=20", "n=16"], 128 + 9 + 20)], ids=str
)
def test_a_job_reports_the_cost_of_all_that_it_made(commands, options, samples):
    (commands.folder / "mine.py").write_text(PICTURES)
    commands.here("evaluate", *SAMPLER[:2], *options, "hydra.run.dir=out")
    results = commands.results("out")
    summary, last = results["summary"], results["rows"][-1]
    assert summary["cost"] == last["network_calls"] == sum(sys.modules["mine"].made)
    assert last["n"] * len(last["values"]) + summary["pilot_evaluations"] + summary["checks"]["samples"] == samples


def test_a_job_keeps_its_points_whichever_release_began_it(commands, monkeypatch):
    (commands.folder / "mine.py").write_text(PICTURES)
    job = [*SAMPLER[:2], "n=16"]
    with monkeypatch.context() as released:  # which had no such pilot
        released.setattr("dqmc.estimators.tuning.mirroring_may_pay", lambda *_: False)
        commands.here("evaluate", *job, "hydra.run.dir=then")
    commands.here("evaluate", *job, "hydra.run.dir=now")
    for folder, points in {"then": "Latin hypercube", "now": "mirrored Cosine"}.items():
        before = commands.results(folder)
        for path in sorted(commands.folder.glob(f"{folder}/replicates/n16-*"))[1:]:
            path.unlink()
        commands.here("evaluate", *job, f"hydra.run.dir={folder}")
        assert commands.results(folder)["rows"] == before["rows"]
        assert commands.results(folder)["summary"]["latent"].startswith(points)


def test_independent_samples_and_pairs_give_their_variance_without_many_replicates(commands):
    (commands.folder / "mine.py").write_text("import torch\ndef sample(n): return (torch.randn(n, 20) + 1).square()\n")
    sweep = ["sampler=iid,antithetic", "n=512", "replicates=2", "study.smallest_n=512", "hydra.sweep.dir=sweep"]
    commands.here("evaluate", "-m", *SAMPLER[:2], *sweep)
    comparison = json.loads((commands.folder / "sweep/comparison.json").read_text())
    for rows in (comparison["rows"], [row for row in comparison["fields"] if row["quantity"] == "mean field"]):
        pairs = rows[1]  # the variance is 6, of which 2 is even
        assert pairs["vrf_low"] < 6 / (2 * 2) < pairs["vrf_high"] < 1.5 * pairs["vrf_low"]
    assert comparison["rows"][0]["rsd"] == pytest.approx((6 / 20 / 512) ** 0.5, rel=0.08)


@pytest.mark.parametrize("seed", ["0", "None"])
def test_a_job_does_not_resume_with_noise_that_it_has_used(commands, refused, without_drawing, seed):
    source = (
        f"import numpy\nrng = numpy.random.default_rng({seed})\ndef sample(n):\n    return rng.normal(size=(n, 2))\n"
    )
    (commands.folder / "private.py").write_text(source)
    job = [
        "evaluate",
        "experiment=pretrained",
        "task.sample=private.sample",
        "n=4",
        "replicates=4",
        "hydra.run.dir=run",
    ]
    commands.here(*job)
    for name in ("results.json", "replicates/n4-0003.pt"):
        (commands.folder / "run" / name).unlink()
    del sys.modules["private"]
    if seed == "None":
        commands.here(*job)
    else:
        assert "fixed seed" in refused(*job)
    del sys.modules["private"]


@dataclass(frozen=True)
class Norms(dqmc.studies.Study):
    def check(self, task, plan):
        pass

    def run(self, task, transport, plan, runner, progress):
        (record,) = runner("norms", 1, lambda _: {"norm": transport(torch.ones(1, 2)).norm().item()})
        return dqmc.studies.Findings([{"quantity": "norm", "mean": record["norm"]}], {}, {}, record["norm"])


def test_a_users_study_needs_no_report(commands, trained, refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "own_study", sys.modules[__name__])
    job = [
        "experiment=gmm",
        f"checkpoint={trained.path}",
        "study._target_=own_study.Norms",
        "~study.smallest_n",
        "hydra.run.dir=out",
    ]
    commands.here("evaluate", *job, "logger=csv")
    monkeypatch.setattr(Norms, "report", "own_study.Misspelt")
    assert "study.report=own_study.Misspelt" in refused("evaluate", *job)
    monkeypatch.delitem(sys.modules, "own_study")
    (record,) = write_report(find_runs([commands.folder / "out"]), [], commands.folder / "report").records
    assert record["mean"] == pytest.approx(dqmc.load(trained.path)(torch.ones(1, 2)).norm().item(), rel=0.05)
