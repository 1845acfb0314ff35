import csv
import json
import shutil
import sys

import numpy as np
import pytest

import dqmc
from dqmc.cli import main
from tests.exact import squared_norm

SMALL_UNET = ["network.width=8", "network.groups=2", "network.blocks=1", "network.multipliers=[1,2]"]
BRIEFLY = ["training.steps=2", "training.batch_size=4", "training.validation_examples=4"]


def test_results_have_the_documented_form_and_the_librarys_numbers(commands, trained, capfd):
    commands.here("evaluate", trained.option, "n=256", "replicates=5", "seed=3", "logger=csv", "hydra.run.dir=out")
    results = commands.results("out")
    assert results["format_version"] == 1
    assert results["config"]["solver"]["steps"] == 8
    assert {"versions", "device", "checkpoint_sha256", "data"} <= results["provenance"].keys()
    assert [row["n"] for row in results["rows"]] == [32, 64, 128, 256]
    options = {"log_prob": dqmc.tasks.GaussianMixture().log_prob, "normalized": True, "replicates": 5, "seed": 3}
    for row in results["rows"]:
        result = dqmc.estimate(squared_norm, dqmc.load(trained.path), n=row["n"], **options)
        values = result.values.numpy()
        expected = {"mean": result.value, "stderr": result.error, "ess": result.ess, "rsd": values.std(ddof=1)}
        expected |= {
            "allowance": result.allowance,
            "cost": 8 * (5 * row["n"] + 2),  # with two examples
            "network_calls": 8 * (5 * row["n"] + 2),  # with two examples
            "rmse": np.sqrt(np.mean((values - 20) ** 2)),
        }
        assert (row.pop("quantity"), row.pop("lead")) == ("squared_norm", None)
        assert row.pop("values") == pytest.approx(values, rel=1e-5)
        assert row == pytest.approx(expected | {"n": result.n}, rel=1e-3)
    with (commands.folder / "out/metrics.csv").open() as file:
        logged = [float(row["value"]) for row in csv.DictReader(file) if row["metric"] == "squared_norm/rmse"]
    assert logged == [row["rmse"] for row in results["rows"]]
    assert "ISRQMC" in capfd.readouterr().out


def test_one_replicate_and_an_odd_size(commands, trained, capfd):
    commands.here("evaluate", trained.option, "n=100", "replicates=1", "hydra.run.dir=out")
    last = commands.results("out")["rows"][-1]
    assert (last["n"], last["stderr"], last["rsd"]) == (100, None, None)
    assert capfd.readouterr().out.count("not a power of two") == 1


def test_a_tolerance_in_the_config(commands, trained):
    commands.here("evaluate", "experiment=gmm_tuned", trained.option, "n=64", "abs_tol=2e-3", "hydra.run.dir=out")
    results = commands.results("out")
    assert results["summary"]["stopped_by"] == "tolerance"
    assert results["summary"]["pilot_evaluations"] > 0
    assert results["rows"][-1]["stderr"] * 2.093 <= 2e-3 < results["rows"][-2]["stderr"] * 2.093


def test_evaluation_takes_the_newest_finished_training(commands, refused, tiny, capfd):
    assert "dqmc-train experiment=gmm" in refused("evaluate", "experiment=gmm_tuned")
    for folder in ("older", "newer"):
        commands.here("train", *tiny, "training.steps=2", f"hydra.run.dir={folder}")
    for folder in ("newer", "older"):
        commands.here("evaluate", "n=32", "replicates=2", "estimator=plain")
        assert f"gmm: {commands.folder / folder}" in capfd.readouterr().out
        shutil.rmtree(commands.folder / folder)


def test_jobs_return_their_headline(commands, trained, tiny, monkeypatch):
    returned, run_job = [], main.run_job
    monkeypatch.setattr(main, "run_job", lambda *job: returned.append(run_job(*job)))
    commands.here("train", *tiny, "training.steps=2", "hydra.run.dir=model")
    commands.here("evaluate", trained.option, "n=32", "hydra.run.dir=out")
    loss = dqmc.load(commands.folder / "model/checkpoints/best.ckpt").origin["validation_loss"]
    assert returned == [loss, commands.results("out")["rows"][-1]["rmse"]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sampler=sobel"], "Did you mean 'sobol'"),
        (["experiment=gnn"], "Choose from: cifar10, custom, gmm"),
        (["samplr=iid"], "Did you mean 'sampler'"),
        (["solver.step=3"], "Did you mean 'solver.steps'"),
        (["+replicate=3"], "Did you mean 'replicates'"),
        (["+solver.order=3"], "'order'"),
        (["sampler=iid,sobol"], "Add -m"),
        (["output_dir=a(1)b"], "quote"),
        (["n=0"], "n must be"),
        (["n=many"], "n must be"),
        (["replicates=0"], "replicates must be"),
        (["solver.steps=0"], "solver.steps must be"),
        (["base=wide", "estimator=plain"], "would be wrong"),
        (["precision=bfloat16"], "precision=float32"),
        (["trainer=gpu"], "PyTorch sees 0"),
        (["trainer.nodes=2"], "slurm_ddp"),
        (["study=stability"], "study=convergence"),
        (["checkpoint=nowhere.ckpt"], "no checkpoint file"),
        (["experiment=mnist"], "comes from the experiment gmm"),
        (["experiment=gmm_paper"], "Add model=gmm"),
        (["task.means=[[1,1]]"], "'means' was"),
        (["+solver.stpes=3"], "Did you mean 'steps'"),
        (["+task.mean=3"], "Did you mean 'means'"),
        (["solver=ddpm"], "adds noise"),
        (["experiment=pretrained"], "task.sample=module.function"),
        (["experiment=mnist", "estimator=importance"], "estimator=plain"),
        (["experiment=vorticity", "sampler=sobol"], "sampler=blocked"),
        (["experiment=custom"], "task.samples=FILE"),
    ],
)
def test_evaluation_refuses_bad_input(refused, trained, arguments, message):
    assert message in refused("evaluate", trained.option, *arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["training.steps=0"], "training.steps must be"),
        (["+training.step=3"], "Did you mean 'steps'"),
        (["checkpoint=best.ckpt"], "hydra.run.dir"),
        (["+network.widht=3"], "Did you mean 'width'"),
        (["experiment=pretrained", "task.sample=torch.randn"], "trained already"),
        (["training.loss=l3"], "Choose from: l1, l2"),
        (["training.accumulate=7"], "multiple of"),
        (["prediction=nois"], "Did you mean 'noise'"),
        (["network=unet"], "network=mlp"),
        (["experiment=paired"], "Give task.target"),
        (["experiment=vorticity", "task.grid=[128,64]"], "both walls"),
    ],
)
def test_training_refuses_bad_input_before_touching_data(refused, commands, arguments, message):
    assert message in refused("train", *arguments)
    assert not (commands.folder / "data").exists()


@pytest.mark.parametrize("experiment", ["mnist", pytest.param("mnist_paper", marks=pytest.mark.slow)])
def test_mnist_end_to_end(commands, experiment):
    shared = [f"experiment={experiment}", "task.mirrors=[]"]
    commands.here("train", *shared, *SMALL_UNET, *BRIEFLY)
    commands.here("evaluate", *shared, "n=4", "replicates=2", "solver.steps=2", "hydra.run.dir=out")
    results = commands.results("out")
    assert "mlxtend" in results["provenance"]["data"]
    assert [(row["quantity"], row["rmse"], row["ess"]) for row in results["rows"]] == [("pixel_mean", None, None)]
    assert (commands.folder / "out/samples.png").exists()


@pytest.mark.parametrize("experiment", ["vorticity", pytest.param("vorticity_paper", marks=pytest.mark.slow)])
def test_vorticity_end_to_end(commands, experiment):
    shared = [f"experiment={experiment}", "task.grid=[32,17]", "task.frames=10", "task.train=8", "task.validation=2"]
    saving_memory = ["training.accumulate=2", "network.checkpoint_activations=true", "trainer.precision=bf16-mixed"]
    commands.here("train", *shared, *SMALL_UNET, *BRIEFLY, *saving_memory)
    study = ["n=4", "replicates=3", "study.contexts=2", "sampler=iid,blocked", "hydra.sweep.dir=sweep"]
    commands.here("evaluate", "-m", *shared, *study)
    iid, blocked = (commands.results(f"sweep/{job}")["rows"] for job in range(2))
    assert np.shape(blocked[0]["values"]) == (2, 3)
    assert [row["baseline"] for row in iid] == [row["baseline"] for row in blocked]
    compared = json.loads((commands.folder / "sweep/comparison.json").read_text())["rows"][15]
    assert compared["rsd_reduction"] == pytest.approx(1 - blocked[0]["rsd"] / iid[0]["rsd"])
    assert {path.stem for path in commands.folder.glob("sweep/*.png")} == {
        "stability",
        "snapshots",
        "uncertainty",
        "calibration",
    }
    scores = json.loads((commands.folder / "sweep/comparison.json").read_text())["calibration"]
    assert len(scores) == 10 and all(score["crps"] > 3 * score["crps_stderr"] > 0 for score in scores)
    if experiment == "vorticity":
        levels = ["solver=ddpm", "solver.steps=4", "control_steps=[1]", "hydra.run.dir=levels"]
        commands.here("evaluate", *shared, *study[:3], *levels)
        assert [level["steps"] for level in commands.results("levels")["summary"]["levels"]] == [1, 4]
        assert (commands.folder / "levels/bias.png").exists()


def test_a_file_of_samples_is_reported_by_column(commands):
    values = np.random.default_rng(0).normal([5, -2], 0.1, (200, 2))
    np.savetxt(commands.folder / "my draws.csv", values, delimiter=";", header="height;depth", comments="")
    shared = ["experiment=custom", "task.samples=my draws.csv"]
    commands.here("train", *shared, *BRIEFLY)
    commands.here("evaluate", *shared, "n=32", "hydra.run.dir=out")
    means = {row["quantity"]: row["mean"] for row in commands.results("out")["rows"]}
    assert means == pytest.approx({"height": 5, "depth": -2}, abs=0.03)


def test_a_users_network_trains_and_needs_trust_to_load(commands, refused, tiny):
    (commands.folder / "own_network.py").write_text("from dqmc.networks import MLP\nclass Net(MLP):\n    pass\n")
    commands.here("train", *tiny, "training.steps=2", "network._target_=own_network.Net")
    del sys.modules["own_network"]
    assert "trust_checkpoint=true" in refused("evaluate", "n=32")
    commands.here("evaluate", "n=32", "estimator=plain", "trust_checkpoint=true", "hydra.run.dir=out")
    assert commands.results("out")["rows"][-1]["mean"] == pytest.approx(2, abs=0.5)
