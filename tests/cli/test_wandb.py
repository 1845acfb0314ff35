import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from dqmc.settings import flatten
from tests.cli.wandb_files import offline_runs
from tests.cli.wandb_server import stand_in
from tests.conftest import ROOT

pytestmark = pytest.mark.slow


def test_a_sweep_is_one_run_for_each_job_and_one_for_the_comparison(commands, trained):
    commands.run("evaluate", "-m", trained.option, "n=128", "sampler=iid,sobol", "logger=wandb", "hydra.sweep.dir=s1")
    for job, sampler in enumerate(["iid", "sobol"]):
        (run,), results = offline_runs(commands.folder / f"s1/{job}"), commands.results(f"s1/{job}")
        assert (run.name, run.group, run.exit_codes) == (f"sampler={sampler}", "s1", [0])
        shown = [run.config[key] for key in ("sampler", "solver", "solver.steps", "model", "network", "network.width")]
        assert shown == [sampler, "euler", 8, "gmm", "mlp", 32]
        for measure in ("rmse", "rsd"):
            key = f"squared_norm/{measure}"
            curve = [(point["n"], point[key]) for point in run.history if key in point]
            assert curve == [(row["n"], row[measure]) for row in results["rows"]]
            assert (run.axes[key], run.summary[key]) == ("n", curve[-1][1])
        assert sorted(run.media) == [".json", ".png"]
    (comparison,) = offline_runs(commands.folder / "s1")
    assert (comparison.name, comparison.group) == ("comparison", "s1")
    assert comparison.summary["ISRQMC (sobol, importance)/squared_norm/vrf"] > 1
    assert not (commands.folder / "wandb").exists()


def test_training_keeps_its_run_and_attaches_its_checkpoint(commands, tiny):
    arguments = [*tiny, "training.steps=20", "logger=wandb", "hydra.run.dir=model"]
    commands.here("train", *arguments)
    (first,) = offline_runs(commands.folder / "model")
    assert [point["step"] for point in first.history] == [10, 20, 20]
    assert (first.axes["validation_loss"], first.artifacts) == ("step", [])
    commands.run("train", *arguments, "logger.log_checkpoints=true")
    _, second = offline_runs(commands.folder / "model")
    assert (second.id, second.artifacts) == (first.id, ["model"])


@pytest.mark.parametrize("key", [{}, {"WANDB_API_KEY": "0" * 40}], ids=["no key", "no server"])
def test_online_never_prompts_and_falls_back(commands, trained, key):
    arguments = [trained.option, "n=32", "logger=wandb", "logger.timeout=2", "hydra.run.dir=out"]
    assert "cannot go online" in commands.run("evaluate", *arguments, env={"WANDB_MODE": "online"} | key)
    assert offline_runs(commands.folder / "out")[0].summary["headline"] == commands.results("out")["rows"][-1]["rmse"]


def test_a_failing_client_does_not_fail_the_job(commands, trained, capfd):
    commands.here("evaluate", trained.option, "n=32", "logger=wandb", "logger.project=no/slashes", "hydra.run.dir=out")
    assert capfd.readouterr().out.count("WandbTracker failed") == 1
    assert len(commands.results("out")["rows"][0]["values"]) == 20


def test_an_online_run_reaches_the_server_without_the_deprecated_api(commands, trained):
    (commands.folder / "sitecustomize.py").write_text("import wandb\nvars(wandb).pop('api', None)\n")
    with stand_in() as (address, received):
        env = {"WANDB_BASE_URL": address, "WANDB_API_KEY": "0" * 40, "PYTHONPATH": f"{commands.folder}:{ROOT}"}
        arguments = [trained.option, "n=32", "logger=wandb", "logger.mode=online", "logger.timeout=20"]
        output = commands.run("evaluate", *arguments, "hydra.run.dir=out", env=env)
    assert "wandb run: " in output and "Warning: wandb" not in output
    assert not offline_runs(commands.folder / "out")
    summaries = [
        body["files"]["wandb-summary.json"] for body in received if "wandb-summary.json" in body.get("files", ())
    ]
    assert json.loads(summaries[-1]["content"][-1])["headline"] == commands.results("out")["rows"][-1]["rmse"]


def test_names_come_from_the_config_or_from_wandbs_variables_and_an_evaluation_names_its_training(commands, tiny):
    variables = {"WANDB_NAME": "baseline", "WANDB_RUN_GROUP": "paper", "WANDB_TAGS": "a,b", "WANDB_NOTES": "first"}
    commands.run("train", *tiny, "training.steps=2", "seed=3", "logger=wandb", "hydra.run.dir=model", env=variables)
    (training,) = offline_runs(commands.folder / "model")
    assert (training.name, training.group, training.tags, training.notes) == ("baseline", "paper", ["a", "b"], "first")
    own = ["logger.name=${name}-${n}", "logger.group=mine", "tags=[c]"]
    commands.run("evaluate", "n=32", "estimator=plain", "logger=wandb", *own, "hydra.run.dir=out", env=variables)
    (run,) = offline_runs(commands.folder / "out")
    assert (run.name, run.group, run.tags) == ("gmm-32", "mine", ["c"])
    assert run.config["training_run"] == {
        "folder": str(commands.folder / "model"),
        "name": "baseline",
        "id": training.id,
    }
    assert (run.config["seed"], run.config["training"]["seed"], run.config["training"]["steps"]) == (0, 3, 2)


def test_the_real_agent_runs_the_shipped_sweep(commands):
    sweep = yaml.safe_load((ROOT / "examples/wandb_sweep.yaml").read_text())
    sweep["command"] += ["training.steps=2", "task.examples=64", "n=32", "estimator=plain", "hydra.run.dir=trial"]
    trial = {key: each.get("values", [each.get("max")])[0] for key, each in sweep["parameters"].items()}
    with stand_in(sweep, trial) as (address, received):
        scripts = Path(sys.executable).parent
        env = {"WANDB_BASE_URL": address, "WANDB_API_KEY": "0" * 40, "PATH": f"{scripts}:{os.environ['PATH']}"}
        command = [scripts / "wandb", "agent", "--count", "1", "team/dqmc/search"]
        done = subprocess.run(command, cwd=commands.folder, env=os.environ | env, capture_output=True, timeout=200)
    assert done.returncode == 0, done.stderr
    results = commands.results("trial")
    assert {key: flatten(results["config"])[key] for key in trial} == trial
    assert results["provenance"]["training"]["run"]["id"] == "trial1"
    summaries = [
        body["files"]["wandb-summary.json"] for body in received if "wandb-summary.json" in body.get("files", ())
    ]
    summary = json.loads(summaries[-1]["content"][-1])
    assert summary[sweep["metric"]["name"]] == results["rows"][-1]["rmse"]
    assert summary["best_validation_loss"] == results["provenance"]["training"]["validation_loss"]
