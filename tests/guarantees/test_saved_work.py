"""Which inputs saved work may be used for."""

import shutil
import sys

import pytest

from dqmc.cli.trainings import Training
from dqmc.reporting.results import find_runs
from dqmc.reporting.series import gather
from tests.guarantees.jobs import DRAWS, JOBS, OWN, PAIRED, SMALL, change, inputs  # noqa: F401

pytestmark = pytest.mark.slow


def mean(commands, folder):
    return commands.results(folder)["rows"][-1]["mean"]


def test_each_way_on_does_what_the_refusal_says(inputs, commands, refused):  # noqa: F811
    job = [*JOBS["convergence"][0], "hydra.run.dir=run"]
    commands.here(*job)
    first = mean(commands, "run")
    change(inputs / "helper.py")
    message = refused(*job)
    assert "(helper.py has changed)" in message and "allow_changes=true" in message
    commands.here(*job, "allow_changes=true")
    assert mean(commands, "run") == first and "helper.py" in str(commands.results("run")["summary"]["warnings"])
    assert "helper.py has changed" in refused(*job)  # the work is still the old code's
    commands.here(*job, "overwrite=true")
    assert abs(mean(commands, "run") - first - 2) < 1e-5


def test_a_copy_of_a_file_or_of_the_whole_folder_is_the_same(inputs, commands, refused, capfd):  # noqa: F811
    job = ["train", *PAIRED, "network=unet", "hydra.run.dir=run"]
    commands.here(*job)
    commands.folder = shutil.copytree(inputs, inputs.with_name("moved"), copy_function=shutil.copy)
    (commands.folder / "fine.nc").rename(commands.folder / "other.nc")
    capfd.readouterr()
    commands.here(*job, "task.target=oth*.nc")
    assert "a training that has finished" in capfd.readouterr().out
    change(commands.folder / "other.nc")
    assert "the content of task.target has changed" in refused(*job, "task.target=other.nc")


def test_a_module_of_the_same_name_elsewhere_is_another(inputs, commands, refused):  # noqa: F811
    job = [*JOBS["convergence"][0], "--config-dir=configs", "hydra.run.dir=run"]
    (inputs / "helper.py").rename(inputs / "configs/helper.py")
    commands.here(*job)
    (inputs / "helper.py").write_text("SHIFT = 0  # the working folder comes first\n")
    assert "helper.py has changed" in refused(*job)


def test_what_the_users_code_writes_is_no_input(inputs, commands):  # noqa: F811
    logging = (
        "\ndef noting(n, token, log):\n    open(log).read()\n    print(n, file=open(log, 'a'))\n    return sample(n)\n"
    )
    (inputs / "mine.py").write_text((inputs / "mine.py").read_text() + logging)
    (inputs / "calls.txt").write_text("")
    for _ in range(2):
        commands.here(*OWN, *SMALL, "task.sample=mine.noting", "+task.arguments.log=calls.txt", "hydra.run.dir=run")
    assert set(commands.results("run")["provenance"]["inputs"]) == {"file mine.py", "file helper.py"}


def test_a_job_that_failed_at_its_start_may_be_corrected(inputs, commands, refused):  # noqa: F811
    job = [*JOBS["convergence"][0], "hydra.run.dir=run"]
    assert "task.names" in refused(*job, "task.names=[a,b]")
    change(inputs / "helper.py")
    commands.here(*job)
    assert abs(mean(commands, "run") - 2) < 0.5


def test_a_report_does_not_pool_the_seeds_of_edited_code(inputs, commands):  # noqa: F811
    (inputs / "helper.py").write_text("SHIFT = 0\ndef f(x):\n    return x.flatten(1)[:, 0]\n")
    for seed in range(3):
        commands.here(*OWN, *SMALL, "task.f=helper.f", f"seed={seed}", f"hydra.run.dir=runs/{seed}")
        if seed == 1:
            (inputs / "helper.py").write_text((inputs / "helper.py").read_text().replace("0]", "0] + 9"))
    assert [len(series.runs) for series in gather(find_runs([inputs / "runs"]))["pretrained"]] == [2, 1]


def test_a_job_answers_only_for_the_code_that_it_uses(inputs, commands, refused, capfd):  # noqa: F811
    for name in "ab":
        (inputs / f"only_{name}.py").write_text("import helper\ndef f(x):\n    return x.flatten(1)[:, 0]\n")
    commands.here(*OWN, *SMALL, "-m", "task.f=only_a.f,only_b.f", "hydra.sweep.dir=sweep")
    used = {"file helper.py", "file mine.py", "file only_b.py"}
    assert set(commands.results("sweep/1")["provenance"]["inputs"]) == used
    del sys.modules["only_a"], sys.modules["only_b"]

    job = [*JOBS["training and evaluation"][0], "task.f=only_a.f", "hydra.run.dir=run"]
    commands.here(*job)
    first = mean(commands, "run")
    (inputs / "only_a.py").write_text("def f(x):\n    return x[:, 0] + 100\n")
    del sys.modules["only_a"]
    capfd.readouterr()
    commands.here(*job, "overwrite=true")
    assert "a training that has finished" in capfd.readouterr().out and abs(mean(commands, "run") - first - 100) < 0.1
    assert not list(inputs.glob("run/.replaced-*"))
    del sys.modules["only_a"]


def test_an_option_that_is_only_named_like_a_secret_is_a_change(inputs, commands, refused):  # noqa: F811
    job = [*JOBS["training"][0], "hydra.run.dir=run"]
    commands.here(*job, "+network.time_token=true")
    assert "network.time_token was True, now False" in refused(*job, "+network.time_token=false")


def test_a_mapped_file_is_an_input_and_a_file_of_credentials_is_none(inputs, commands, refused):  # noqa: F811
    reading = """
import numpy
def reading(n, token, credentials):
    open(credentials).close()
    return sample(n) + 0 * float(numpy.memmap("draws.npy", "u1")[0])
"""
    (inputs / "mine.py").write_text((inputs / "mine.py").read_text() + reading)
    job = [*OWN, *SMALL, "task.sample=mine.reading", "+task.arguments.credentials=keys.json", "hydra.run.dir=run"]
    for key in ("first", "renewed"):
        (inputs / "keys.json").write_text(key)
        commands.here(*job)
    change(inputs / "draws.npy")
    assert "draws.npy has changed" in refused(*job)


def test_overwrite_starts_from_the_present(inputs, commands, refused):  # noqa: F811
    training = ["train", *DRAWS, "hydra.run.dir=model"]
    job = ["evaluate", *DRAWS[:2], *SMALL, "checkpoint=model", "trust_checkpoint=true", "hydra.run.dir=run"]
    commands.here(*training)
    commands.here(*job)
    commands.here(*training, "training.steps=4")
    commands.here(*job, "overwrite=true")
    assert commands.results("run")["config"]["training"]["steps"] == 4

    (kept := inputs / "model/checkpoints/earlier-2/paper.ckpt").write_text("mine")
    commands.here(*training, "seed=1", "overwrite=true")
    commands.here(*training, "seed=1", "training.steps=4")
    earlier = Training.read(kept.with_name("best.ckpt"))
    assert kept.read_text() == "mine" and earlier.settings["training"]["seed"] == 1

    sweep = [*OWN, *SMALL, "-m", "hydra.sweep.dir=sweep"]
    commands.here(*sweep, "sampler=iid,sobol")
    commands.here(*sweep, "sampler=lhs", "overwrite=true")
    assert "sobol" not in (inputs / "sweep/comparison.csv").read_text()
