"""A result belongs to the model that made it."""

import csv
import json
import shutil
import statistics
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import dqmc
from tests.conftest import Commands

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_drawing")]

TRAIN = ["network.blocks=1", "task.examples=256", "training.steps=3", "training.batch_size=16"]
TRAIN += ["training.validation_examples=64"]
BRIEFLY = ["n=32", "replicates=2", "estimator=plain"]


@pytest.fixture(scope="module")
def four_trainings(tmp_path_factory):
    commands = Commands(tmp_path_factory.mktemp("trainings"))
    commands.here("train", "-m", *TRAIN, "network.width=8,16", "seed=0,1", "hydra.sweep.dir=trained")
    return commands.folder


@pytest.fixture(autouse=True)
def swept(four_trainings, commands):
    """Widths 8 and 16 by seeds 0 and 1, in trained/0 to trained/3."""
    shutil.copytree(four_trainings, commands.folder, dirs_exist_ok=True)


def chosen(commands, *arguments, folder=None):
    """The training's folder that an evaluation takes."""
    folder = folder or f"out-{len(list(commands.folder.glob('out-*')))}"
    commands.here("evaluate", *BRIEFLY, *arguments, f"hydra.run.dir={folder}")
    return Path(commands.results(folder)["config"]["checkpoint"]).parents[1].name


def comparison(commands, folder):
    return json.loads((commands.folder / folder / "comparison.json").read_text())


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("keys", "job"),
    [
        ([], "3"),
        (["network.width=8", "seed=0"], "1"),
        (["network={width:8}", "training.seed=0", "network.blocks=1"], "0"),
        (["network=mlp", "optimizer.lr=2e-3", "training.seed=0", "task.examples=256", "callbacks=null"], "2"),
        (["+size=8", "network.width=${size}"], "1"),
    ],
)
def test_training_keys_choose_the_newest_training_that_fits(commands, capfd, keys, job):
    assert chosen(commands, *keys) == job
    assert "no effect" not in capfd.readouterr().out


@pytest.mark.parametrize("key", ["network.width=9", "network=bounded_mlp", "optimizer=adamw", "task.examples=9"])
def test_if_none_fits_the_error_lists_those_there_are(refused, key):
    heading, *lines = refused("evaluate", key).splitlines()
    assert key in heading
    assert len(lines) == 4 and "network.width=16" in lines[0] and "training.seed=1" in lines[0]


def test_the_result_records_the_checkpoints_own_settings_and_not_the_keys(commands, capfd):
    chosen(commands, "checkpoint=trained/1/checkpoints/best.ckpt", "network.width=16", folder="out")
    assert "network.width=16 cannot change a trained model" in capfd.readouterr().out
    saved = yaml.safe_load((commands.folder / "out/.hydra/config.yaml").read_text())
    for config in (commands.results("out")["config"], saved):
        assert (config["network"]["width"], config["training"]["steps"], config["task"]["examples"]) == (8, 3, 256)
        assert (config["seed"], config["training"]["seed"]) == (0, 1)


def test_a_folder_gives_its_run_or_its_lowest_validation_loss(commands, refused, capfd):
    losses = [
        dqmc.load(commands.folder / f"trained/{job}/checkpoints/best.ckpt").origin["validation_loss"]
        for job in range(4)
    ]
    assert chosen(commands, "checkpoint=trained") == str(best := losses.index(min(losses)))
    assert (
        f"lowest validation loss: network.width={8 * (1 + best // 2)} training.seed={best % 2}"
        in capfd.readouterr().out
    )
    assert chosen(commands, "checkpoint=trained", "network.width=16") == str(losses.index(min(losses[2:])))
    assert chosen(commands, "checkpoint=trained/1") == chosen(commands, "checkpoint=trained/1/checkpoints") == "1"
    assert "no finished training below" in refused("evaluate", "checkpoint=out-0")


def test_a_sweeps_folder_gives_a_job_for_each_training_and_the_scatter_over_seeds(commands):
    commands.here("evaluate", "-m", *BRIEFLY, "sampler=iid,sobol", "checkpoint=trained", "hydra.sweep.dir=sweep")
    found = comparison(commands, "sweep")
    assert [row["method"] for row in found["rows"]] == [
        f"{method} network.width={width} training.seed={seed}"
        for width in (8, 16)
        for seed in (0, 1)
        for method in ("MC (iid, plain)", "RQMC (sobol, plain)")
    ]
    assert {row["replicates"] for row in found["rows"]} == {2}
    assert len({training["checkpoint"] for training in found["trainings"]}) == 4
    for iid, sobol in zip(found["rows"][::2], found["rows"][1::2], strict=True):
        assert (sobol["gain_over"], sobol["gain"]) == (iid["method"], pytest.approx((iid["rmse"] / sobol["rmse"]) ** 2))
    errors = [commands.results(f"sweep/{job}")["rows"][-1]["rmse"] for job in (5, 7)]
    wide = found["over_seeds"][-1]
    assert (wide["method"], wide["models"]) == ("RQMC (sobol, plain) network.width=16", 2)
    assert (wide["rmse"], wide["rmse_sd"]) == pytest.approx((statistics.mean(errors), statistics.stdev(errors)))
    with (commands.folder / "sweep/comparison.csv").open() as file:
        assert [(row["network.width"], row["sampler"]) for row in csv.DictReader(file)][-1] == ("16", "sobol")
    assert (commands.folder / "sweep/against-network.width.png").exists()


def test_swept_training_keys_choose_within_a_sweeps_folder(commands, refused):
    (commands.folder / "trained").rename(commands.folder / "runs (old), é")
    sweep = ["-m", *BRIEFLY, "checkpoint='runs (old), é'", "training.seed=1", "hydra.sweep.dir=sweep"]
    assert "network.width=32" in refused("evaluate", *sweep, "network.width=8,32")
    commands.here("evaluate", *sweep, "network.width=16,8")
    assert [row["network.width"] for row in comparison(commands, "sweep")["rows"]] == [8, 16]


def test_an_unfinished_training_is_left_out(commands, capfd):
    with pytest.raises(SystemExit):
        diverging = ["training.validate_every=1", "lr_scheduler=cosine", "lr_scheduler.eta_min=1e30"]
        commands.here("train", *TRAIN, *diverging, "hydra.run.dir=trained/4")
    assert (commands.folder / "trained/4/checkpoints/best.ckpt").exists()
    assert chosen(commands) == "3"
    capfd.readouterr()
    assert chosen(commands, "checkpoint=trained") != "4"
    assert "have not finished" in capfd.readouterr().out


def test_a_resumed_evaluation_keeps_its_checkpoint_through_newer_and_longer_trainings(commands, refused):
    assert chosen(commands, folder="out") == "3"
    before = commands.results("out")
    commands.here("train", *TRAIN, "network.width=16", "seed=1", "training.steps=5", "hydra.run.dir=trained/3")
    commands.here("train", *TRAIN, "network.width=8", "hydra.run.dir=newer")
    (commands.folder / "out/replicates/n32-0001.pt").unlink()
    chosen(commands, folder="out")
    assert commands.results("out")["rows"] == before["rows"]
    assert commands.results("out")["config"]["training"]["steps"] == 3
    assert "different job" in refused("evaluate", *BRIEFLY, "network.width=8", "hydra.run.dir=out")


@pytest.mark.parametrize(
    ("kind", "key"),
    [
        ("train", "network.width=24"),
        ("train", "training.steps=2"),
        ("train", "training.loss=l3"),
        ("train", "trainer.devices=0"),
        ("train", "optimizer=adamw"),
        ("evaluate", "n=100"),
    ],
)
def test_a_refused_command_changes_nothing_in_the_folder(commands, refused, kind, key):
    before = contents(commands.folder)
    refused(kind, *TRAIN, "network.width=8", key, "hydra.run.dir=trained/0")
    assert contents(commands.folder) == before


def test_a_refused_sweep_changes_nothing_and_names_each_job(commands, capfd):
    before = contents(commands.folder)
    with pytest.raises(SystemExit, match="1"):
        commands.here("train", "-m", *TRAIN, "network.width=4,5", "hydra.sweep.dir=trained")
    assert capfd.readouterr().err.count("different job") == 2
    assert contents(commands.folder) == before


def test_several_ranks_are_refused_together_and_change_nothing(commands):
    before = contents(commands.folder)
    output = commands.run("train", *TRAIN, "trainer=ddp", "hydra.run.dir=trained/0", ok=False)
    assert output.count("network.width was 8, now 256") == 1
    assert contents(commands.folder) == before


def test_a_training_evaluates_its_own_model_and_keeps_the_results_of_a_shorter_one(commands, refused):
    job = [*TRAIN, *BRIEFLY, "network.width=8", "evaluate=true", "hydra.run.dir=job"]
    assert "n must be" in refused("train", *job, "n=0")
    assert not (commands.folder / "job/checkpoints").exists()
    commands.here("train", *job)
    assert chosen(commands, "checkpoint=trained/0", folder="out") == "0"
    together, apart = commands.results("job"), commands.results("out")
    assert together["rows"] == apart["rows"]
    assert together["provenance"]["checkpoint_sha256"] == apart["provenance"]["checkpoint_sha256"]
    assert json.loads((commands.folder / "job/status.json").read_text())["headline"] == apart["rows"][-1]["rmse"]
    assert "n was 32, now 64" in refused("train", *job, "n=64")
    commands.here("train", *job, "training.steps=6")
    assert commands.results("job/checkpoints/earlier-3") == together
    assert commands.results("job")["provenance"]["training"]["settings"]["extended_from"] == [3]


def test_optuna_minimizes_the_evaluations_error(commands):
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "hydra.sweeper.n_jobs=1", "hydra.sweep.dir=search"]
    rates = "training.learning_rate=tag(log,interval(1e-3,1e-1))"
    commands.run("train", "-m", *search, *TRAIN, *BRIEFLY, "network.width=8", rates, "evaluate=true")
    trials = [commands.results(f"search/{job}") for job in range(3)]
    best = min(trials, key=lambda results: results["rows"][-1]["rmse"])
    found = yaml.safe_load((commands.folder / "search/optimization_results.yaml").read_text())
    assert found["best_value"] == best["rows"][-1]["rmse"]
    assert found["best_params"] == {"training.learning_rate": best["config"]["training"]["learning_rate"]}
    assert (commands.folder / "search/against-training.learning_rate.png").exists()


def test_an_own_experiments_keys_choose_or_refuse(commands, refused, capfd):
    (commands.folder / "mine/experiment").mkdir(parents=True)
    text = "# @package _global_\ndefaults: [gmm, _self_]\nsize: 8\nnetwork:\n  width: ${size}\nnotes: mine\n"
    (commands.folder / "mine/experiment/sized.yaml").write_text(text + "training:\n  steps: 5000\n")
    own = ["--config-dir", "mine", "experiment=sized"]
    refusal = refused("evaluate", *own)
    assert "ask for training.steps=5000" in refusal and "checkpoint=PATH" in refusal
    (commands.folder / "mine/experiment/sized.yaml").write_text(text)
    assert [chosen(commands, *own), chosen(commands, *own, "size=16")] == ["1", "3"]
    told = capfd.readouterr().out
    assert "notes has no effect" in told


def test_a_saved_config_takes_any_override_and_keeps_its_model(commands):
    assert chosen(commands, "network.width=8", "training.seed=0", "solver=heun", folder="out") == "0"
    saved = ["--config-path", "out/.hydra", "--config-name", "config"]
    commands.here("evaluate", "-m", *saved, "sampler=iid,lattice", "seed=1,2", "hydra.sweep.dir=sweep")
    found = comparison(commands, "sweep")
    assert [(row["sampler"], row["solver"], row["replicates"]) for row in found["rows"]] == [
        ("iid", "heun", 4),
        ("lattice", "heun", 4),
    ]
    assert [Path(training["run"]["folder"]).name for training in found["trainings"]] == ["0"]
    assert found["problems"] == []


def test_a_seed_that_may_have_been_meant_for_the_training_is_pointed_out(commands, capfd):
    for seed, is_told in ((0, True), (1, False), (2, False)):
        assert chosen(commands, f"seed={seed}") == "3"
        assert (f"give training.seed={seed}" in capfd.readouterr().out) == is_told


def test_one_model_that_a_sweep_trained_twice_is_one_model(commands):
    sweep = ["-m", *TRAIN, *BRIEFLY, "network.width=8", "evaluate=true", "sampler=iid", "hydra.sweep.dir=sweep"]
    commands.here("train", *sweep, "solver=euler,heun")
    found = comparison(commands, "sweep")
    assert [row["method"] for row in found["rows"]] == ["MC (iid, plain) solver=euler", "MC (iid, plain) solver=heun"]
    assert len({row["gain_over"] for row in found["rows"]}) == len(found["trainings"]) == 1
    assert "over_seeds" not in found


def test_a_key_that_only_some_trainings_have_tells_them_apart(commands):
    commands.here("train", "-m", *TRAIN, "network.width=8", "+optimizer.maximize=true", "seed=0,1", "hydra.sweep.dir=b")
    commands.here("evaluate", "-m", *BRIEFLY, "checkpoint=trained,b", "network.width=8", "hydra.sweep.dir=sweep")
    rows = [(row["method"], row["models"]) for row in comparison(commands, "sweep")["over_seeds"]]
    assert rows == [("RQMC (sobol, plain)", 2), ("RQMC (sobol, plain) optimizer.maximize=true", 2)]


def test_two_checkpoints_of_one_training_are_not_two_seeds(commands, capfd):
    content = torch.load(commands.folder / "trained/0/checkpoints/best.ckpt")
    torch.save(content | {"weights": {k: 0.9 * v for k, v in content["weights"].items()}}, commands.folder / "x.ckpt")
    commands.here("evaluate", "-m", *BRIEFLY, "checkpoint=trained/0,trained/1,x.ckpt", "hydra.sweep.dir=sweep")
    found = comparison(commands, "sweep")
    assert len({row["method"] for row in found["rows"]}) == 3 and "over_seeds" not in found
    assert "several checkpoints of one training seed" in capfd.readouterr().out


def test_a_resumed_sweep_keeps_its_jobs_when_an_earlier_training_finishes_later(commands):
    sweep = ["-m", *BRIEFLY, "checkpoint=trained", "network.width=8", "hydra.sweep.dir=sweep"]
    (commands.folder / "trained/0").rename(commands.folder / "late")
    commands.here("evaluate", *sweep)
    (commands.folder / "late").rename(commands.folder / "trained/0")
    commands.here("evaluate", *sweep)
    assert [row["training.seed"] for row in comparison(commands, "sweep")["rows"]] == [1, 0]


def test_a_finished_training_needs_no_last_checkpoint_unless_it_is_made_longer(commands, refused):
    job, best = (
        [*TRAIN, "network.width=8", "hydra.run.dir=trained/0"],
        commands.folder / "trained/0/checkpoints/best.ckpt",
    )
    best.with_name("last.ckpt").unlink()
    written = best.stat().st_mtime_ns
    commands.here("train", *job, *BRIEFLY, "evaluate=true")
    assert best.stat().st_mtime_ns == written
    assert "training.init_from" in refused("train", *job, "training.steps=5")


def test_making_a_training_longer_moves_only_its_own_files_and_each_length_can_be_chosen(commands):
    job, folder = (
        [*TRAIN, *BRIEFLY, "network.width=8", "evaluate=true", "hydra.run.dir=trained/0"],
        commands.folder / "trained/0",
    )
    commands.here("train", *job)
    for name in ("mine.nc", "mine.png"):
        (folder / name).touch()
    commands.here("train", *job, "training.steps=5")
    moved = {path.name for path in folder.glob("checkpoints/earlier-3/*")}
    assert moved == {"best.ckpt", "settings.json", "results.json", "replicates", "convergence.png"}
    for given in (["checkpoint=trained/0"], ["checkpoint=trained", "network.width=8", "training.seed=0"]):
        shutil.rmtree(commands.folder / "sweep", ignore_errors=True)
        commands.here("evaluate", "-m", *BRIEFLY, *given, "training.steps=5,3", "hydra.sweep.dir=sweep")
        assert [row["training.steps"] for row in comparison(commands, "sweep")["rows"]] == [5, 3]


def test_a_training_does_not_import_what_a_checkpoint_in_its_folder_names(commands, refused):
    content = torch.load(path := commands.folder / "trained/0/checkpoints/best.ckpt")
    content["model"]["network"]["_target_"] = "stranger.Network"
    torch.save(content, path)
    job = [*TRAIN, *BRIEFLY, "network.width=8", "evaluate=true", "hydra.run.dir=trained/0"]
    assert "best.ckpt has changed" in refused("train", *job)
    dqmc.training.checkpoint.write_tensors(path, content, overwrite=True)  # as in a folder from elsewhere
    assert "trust_checkpoint=true" in refused("train", *job)


def test_trainings_that_began_from_other_weights_of_one_name_are_not_seeds(commands):
    for seed in range(2):
        shutil.copy(commands.folder / f"trained/{seed}/checkpoints/best.ckpt", commands.folder / "start.ckpt")
        job = [
            *TRAIN,
            "network.width=8",
            "training.init_from=start.ckpt",
            f"seed={seed}",
            f"hydra.run.dir=tuned/{seed}",
        ]
        commands.here("train", *job)
    (commands.folder / "start.ckpt").unlink()
    commands.here("train", *job, "training.steps=4")
    commands.here("evaluate", "-m", *BRIEFLY, "checkpoint=tuned", "training.steps=3", "hydra.sweep.dir=sweep")
    found = comparison(commands, "sweep")
    assert len({row["init_weights"] for row in found["rows"]}) == 2 and "over_seeds" not in found
    longer = dqmc.load(commands.folder / "tuned/1/checkpoints/best.ckpt").origin["settings"]
    assert longer["init_weights"] == found["rows"][1]["init_weights"]


def test_a_sweeps_folder_gives_the_trainings_on_this_data(commands, refused):
    for name, mean in (("a", 0), ("b", 5)):
        np.save(commands.folder / f"{name}.npy", mean + dqmc.randn(64, 1, seed=0).numpy())
    training = ["experiment=custom", *TRAIN[2:], "network.width=8", "task.samples=a.npy,b.npy"]
    commands.here("train", "-m", *training, *BRIEFLY, "evaluate=true", "hydra.sweep.dir=both")
    assert [row["method"].split()[-1] for row in comparison(commands, "both")["rows"]] == [
        "task.samples=a.npy",
        "task.samples=b.npy",
    ]
    job = ["experiment=custom", "task.samples=b.npy", *BRIEFLY]
    commands.here("evaluate", "-m", *job, "checkpoint=both", "hydra.sweep.dir=sweep")
    assert [row["mean"] for row in comparison(commands, "sweep")["rows"]] == pytest.approx([5], abs=0.1)
    assert "was a.npy, and now it is b.npy" in refused("evaluate", *job, "checkpoint=both/0")


def test_overrides_with_interpolations_reach_each_job_as_they_were_typed(commands):
    folders = ["hydra.sweep.dir=sweep", "hydra.sweep.subdir=${hydra.job.override_dirname}"]
    keys = ["checkpoint=trained", "training.seed=0", "n=32,64", "replicates=${n}", "estimator=plain"]
    commands.here("evaluate", "-m", *keys, "logger=[csv,none]", *folders)
    rows = [row for row in comparison(commands, "sweep")["rows"] if "slope" in row]
    assert sorted((row["network.width"], row["n"], row["replicates"]) for row in rows) == [
        (width, n, n) for width in (8, 16) for n in (32, 64)
    ]


def test_a_replaced_class_gets_its_own_name(commands):
    chosen(commands, "sampler=lhs", "sampler._target_=dqmc.samplers.IID", folder="out")
    assert commands.results("out")["provenance"]["choices"]["sampler"] == "iid"


@pytest.mark.parametrize("launcher", ["local", "submitit_local"])
def test_other_processes_know_a_saved_config_and_a_list_of_loggers(commands, launcher):
    chosen(commands, "network.width=8", folder="out")
    saved = ["--config-path", "out/.hydra", "--config-name", "config", "logger=[csv,tensorboard]"]
    commands.run("evaluate", "-m", *saved, f"hydra/launcher={launcher}", "sampler=iid,lhs", "hydra.sweep.dir=sweep")
    assert [Path(each["run"]["folder"]).name for each in comparison(commands, "sweep")["trainings"]] == ["1"]
    assert {"metrics.csv", "lightning_logs"} <= {path.name for path in commands.folder.glob("sweep/1/*")}


def test_an_evaluation_does_not_answer_for_a_longer_training_with_its_old_model(commands, refused, tiny):
    evaluation = ["experiment=gmm", "checkpoint=model/checkpoints/best.ckpt", "n=32", "replicates=2", "hydra.run.dir=e"]
    commands.here("train", *tiny, "training.steps=3", "hydra.run.dir=model")
    commands.here("evaluate", *evaluation, "training.steps=3")
    before = commands.results("e")
    commands.here("train", *tiny, "training.steps=5", "hydra.run.dir=model")
    assert "different job" in refused("evaluate", *evaluation, "training.steps=5")
    commands.here("evaluate", *evaluation, "training.steps=3")
    assert commands.results("e")["rows"] == before["rows"]
