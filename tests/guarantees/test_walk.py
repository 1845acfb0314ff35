"""Every command, study and function that writes, against a foreign file, a changed input, a secret and a full disk."""

import inspect
import resource
import shutil
import sys
from contextlib import contextmanager

import pytest
import torch

import dqmc
from dqmc.cli import report
from dqmc.cli.command_line import options
from tests.guarantees.jobs import JOBS, OWN, SECRET, SMALL, change, contents, files_with, inputs  # noqa: F401


@contextmanager
def disk_that_takes(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def replaced_files(written):
    """A log is added to, and of the pieces of work one stands for all."""
    names = {name.partition(".zarr")[0] + ".zarr" if ".zarr" in name else name for name in written}
    names = {"pictures" if name.startswith("pictures/") else name for name in names}
    pieces = sorted(name for name in names if name.endswith(".pt") and "examples" not in name)
    return [name for name in sorted(names) if not name.endswith((".log", ".pt"))] + pieces[:1]


def test_the_walk_has_every_study_and_every_function_that_writes():
    assert set(options("study")) <= JOBS.keys()
    public = [getattr(dqmc, name) for name in dqmc.__all__] + [dqmc.training.checkpoint.TrainedTransport]
    methods = [method for each in public if inspect.isclass(each) for method in vars(each).values()]
    writers = {
        function.__qualname__
        for function in filter(inspect.isfunction, public + methods)
        if {"output", "overwrite"} & inspect.signature(function).parameters.keys() or "save" in function.__name__
    }
    assert writers == {name.partition(" ")[0] for name in FUNCTIONS}


@pytest.mark.slow
@pytest.mark.parametrize("name", JOBS)
def test_a_job(inputs, commands, refused, capfd, monkeypatch, name):  # noqa: F811
    job, reads = JOBS[name]
    job, run = [*job, "logger=csv", "hydra.run.dir=run"], inputs / "run"
    commands.here(*job)
    written = contents(run)
    assert not files_with(inputs, SECRET) and SECRET not in str(capfd.readouterr())

    for path in map(inputs.joinpath, reads):
        before = path.read_bytes()
        change(path)
        message = refused(*job)
        assert "different job" in message and "overwrite=true" in message and contents(run) == written
        path.write_bytes(before)
    monkeypatch.setenv("MY_TOKEN", "made-up-and-renewed")
    commands.here(*job)
    work = [file for file in written if file.endswith((".pt", ".ckpt", ".nc"))]
    assert work and all((run / file).read_bytes() == written[file] for file in work)

    for file in replaced_files(written):
        shutil.rmtree(run)
        (run / file).parent.mkdir(parents=True)
        (run / file).write_text("mine")
        message = refused(*job)
        assert file.rpartition("/")[2] in message and "overwrite" in message, file
        left = contents(run)
        assert left.pop(file) == b"mine" and not left.keys() & work, file

    shutil.rmtree(run)
    largest = max(len(content) for file, content in written.items() if not file.endswith(".log"))
    for size in (1500, largest * 9 // 10):
        capfd.readouterr()
        with disk_that_takes(size):
            message = refused(*job)
        assert "Cannot write" in message
    commands.here(*job)
    assert contents(run).keys() == written.keys()


@pytest.mark.slow
def test_a_sweep_and_its_report(inputs, commands, refused, capfd, monkeypatch):  # noqa: F811
    sweep, folder = [*OWN, "-m", *SMALL, "sampler=iid,auto", "hydra.sweep.dir=sweep"], inputs / "sweep"
    commands.here(*sweep)
    commands.here(*sweep, "tags=[again]")
    own = [name for name in contents(folder) if "/" not in name]
    assert {"multirun.yaml", "comparison.html", "fields.png"} < set(own)
    for name in own:
        before = (folder / name).read_bytes()
        (folder / name).write_bytes(before + b"\n# mine\n")
        assert f"{name} has changed" in refused(*sweep)
        (folder / name).write_bytes(before)

    def compare(*options):
        monkeypatch.setattr(sys, "argv", ["dqmc-report", str(folder), "-o", str(inputs / "page"), *options])
        report.main()

    formats = "--format=png,pdf,tex"
    capfd.readouterr()
    with disk_that_takes(1500), pytest.raises(SystemExit):
        compare(formats)
    assert "Cannot write" in capfd.readouterr().err
    compare(formats)
    for name in contents(inputs / "page"):
        (inputs / "page" / name).write_text("mine")
        before = contents(inputs / "page")
        with pytest.raises(SystemExit):
            compare(formats)
        assert name in capfd.readouterr().err and contents(inputs / "page") == before
        (inputs / "page" / name).unlink()
    (inputs / "page/comparison.html").write_text("mine")
    compare("--overwrite")
    assert "<html" in (inputs / "page/comparison.html").read_text()


def forecast(shift):
    return lambda n, level: shift + level + torch.randn(n, 400)


def predict(path, shift, **options):
    dqmc.predict(forecast(shift), [0.0, 1.0, 2.0], n=4, output=path, **options).close()


def save_scores(path, shift, **options):
    dqmc.score(forecast(shift), [(0.0, torch.zeros(400))] * 3, n=4).save(path, **options)


def save_model(path, shift, **options):
    dqmc.fit(log_prob=torch.distributions.Normal(torch.full((2,), float(shift)), 1.0)).save(path, **options)


FUNCTIONS = {
    "predict to netCDF": (predict, "members.nc"),
    "predict to zarr": (predict, "members.zarr"),
    "Scores.save": (save_scores, "scores.npz"),
    "TrainedTransport.save": (save_model, "model.ckpt"),
}


@pytest.mark.fresh_seeds
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function(tmp_path, name):
    write, file = FUNCTIONS[name]
    path = tmp_path / file
    with disk_that_takes(1000), pytest.raises(dqmc.DqmcError, match="Cannot write"):
        write(path, 0)
    assert not list(tmp_path.iterdir())
    write(path, 0)
    write(path, 0)
    written = contents(tmp_path)
    with pytest.raises(dqmc.DqmcError, match="another job"):
        write(path, 1)
    with (
        disk_that_takes(max(map(len, written.values())) * 9 // 10),
        pytest.raises(dqmc.DqmcError, match="Cannot write"),
    ):
        write(path, 1, overwrite=True)
    assert contents(tmp_path) == written

    ((path / "notes.txt") if path.is_dir() else path).write_text("mine")
    with pytest.raises(dqmc.DqmcError, match="has changed"):
        write(path, 0)
    (other := path.with_stem("other")).write_text("mine")
    with pytest.raises(dqmc.DqmcError, match="no record"):
        write(other, 0)
    assert other.read_text() == "mine"
    write(path, 1, overwrite=True)
    write(path, 1)
    with pytest.raises(dqmc.DqmcError, match="Cannot write"):
        write(other / file, 0)
