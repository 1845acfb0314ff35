"""Which files dqmc may replace."""

import os
import shutil
import time
from functools import partial
from pathlib import Path

import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dqmc
from dqmc import files
from tests.guarantees.jobs import CASES, JOBS, PAIRED, contents, inputs  # noqa: F401
from tests.guarantees.test_walk import forecast


@given(st.lists(st.sampled_from(["a", "b", "edit", "touch", "copy", "delete", "overwrite"]), max_size=12))
def test_a_file_is_replaced_exactly_if_the_same_job_wrote_what_it_holds(tmp_path_factory, actions):
    path, writer = tmp_path_factory.mktemp("files") / "x", None
    for number, action in enumerate(actions):
        before = path.read_bytes() if path.exists() else None
        if action in ("a", "b", "overwrite"):
            job = "b" if action == "b" else "a"
            is_allowed = before is None or writer == job or action == "overwrite"
            try:
                with files.atomic_write(path, [job], action == "overwrite") as file:
                    file.write(b"%2d" % number)
                writer = job
            except dqmc.DqmcError:
                pass
            assert path.read_bytes() == (b"%2d" % number if is_allowed else before)
        elif action == "edit":
            path.write_bytes(b"e%c" % (65 + number))
            writer = None
        elif action == "copy":
            path = Path(shutil.copytree(path.parent, f"{path.parent}+", copy_function=shutil.copy)) / "x"
        elif before is not None:
            os.utime(path, (0, 0)) if action == "touch" else path.unlink()


def test_a_kill_between_the_receipt_and_the_file_leaves_a_known_file(tmp_path, monkeypatch):
    files.write_text(tmp_path / "x", "first")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(files, "_replace", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        files.write_text(tmp_path / "x", "second")
    files.write_text(tmp_path / "x", "third")
    assert (tmp_path / "x").read_text() == "third"


def test_much_content_is_read_once_until_it_changes(tmp_path, monkeypatch):
    read, original = [], files._read_digest
    monkeypatch.setattr(files, "_read_digest", lambda paths: read.append(paths) or original(paths))
    monkeypatch.setattr(files, "MIN_REMEMBERED_BYTES", 0)
    (path := tmp_path / "data").write_bytes(b"first")
    first = files.content_digest(path)
    assert files.content_digest(path) == first and len(read) == 2  # it is too new to be remembered
    monkeypatch.setattr(files, "SETTLING_SECONDS", 0)
    assert {files.content_digest(path) for _ in range(3)} == {first} and len(read) == 3
    before = path.stat()
    while path.stat().st_ctime_ns == before.st_ctime_ns:
        time.sleep(0.001)
        path.write_bytes(b"other")
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert files.content_digest(path) != first


@pytest.mark.parametrize("other", [[0.0, 1.0, 5.0], [0.0, 1.0], [5.0, 1.0, 2.0]])
def test_other_conditions_are_another_job(tmp_path, other):
    def sample(n, level):
        drawn.append(level)
        return level + torch.randn(n, 3)

    path, drawn = tmp_path / "members.nc", []
    first = dqmc.predict(sample, [0.0, 1.0, 2.0], n=2, output=path).load()
    dqmc.predict(sample, iter([0.0, 1.0, 2.0]), n=2, output=path).close()
    drawn.clear()
    with pytest.raises(dqmc.DqmcError, match="another job"):
        dqmc.predict(sample, other, n=2, output=path)
    assert set(drawn) == {other[0]}  # only its trials
    for conditions, options in ((iter(other), {}), ([0.0, 1.0, 2.0], {"seed": 1})):
        with pytest.raises(dqmc.DqmcError, match="another job"):
            dqmc.predict(sample, conditions, n=2, output=path, **options)
    xr.testing.assert_identical(first, xr.load_dataset(path))


@pytest.mark.parametrize(
    "models",
    [
        [lambda n, x: x + torch.randn(n, 3), lambda n, x: 5 * x + torch.randn(n, 3)],
        [partial(lambda level, n, x: level + torch.randn(n, 3), level) for level in (101_325, 101_326)],
    ],
)
def test_models_that_are_nearly_alike_on_the_first_condition_are_other_jobs(tmp_path, models):
    dqmc.predict(models[0], [0.0, 10.0], output=tmp_path / "members.nc").close()
    with pytest.raises(dqmc.DqmcError, match="another job"):
        dqmc.predict(models[1], [0.0, 10.0], output=tmp_path / "members.nc")


def test_a_stores_attributes_are_content(tmp_path):
    store = tmp_path / "data.zarr"
    store.mkdir()
    (store / ".zattrs").write_text('{"scale_factor": 1}')
    before = files.content_digest(store)
    (store / ".zattrs").write_text('{"scale_factor": 9}')
    assert files.content_digest(store) != before


@pytest.mark.slow
def test_an_overwrite_that_is_refused_or_fails_gives_nothing_up(inputs, commands, refused):  # noqa: F811
    job = [*JOBS["training and evaluation"][0], "hydra.run.dir=run"]
    commands.here(*job)
    before = contents(inputs)
    assert "no checkpoint" in refused(*job, "training.init_from=typo.ckpt", "overwrite=true")
    assert contents(inputs) == before
    commands.here(*job)

    job = [*JOBS["scores"][0], "hydra.run.dir=."]
    assert "is an input" in refused(*job, "study.output=truths.nc", "overwrite=true")
    (inputs / "out.nc").write_text("mine")
    assert "keep" in refused(*job, "study.keep=nothing", "overwrite=true")
    assert "out.nc exists" in refused(*job)


def test_a_file_that_has_a_predictions_attributes_is_not_one(tmp_path):
    dqmc.predict(forecast(0), [0.0], n=2).assign(observed=1).to_netcdf(path := tmp_path / "mine.nc")
    with pytest.raises(dqmc.DqmcError, match="no record"):
        dqmc.predict(forecast(0), [0.0], n=2, output=path)


@pytest.mark.parametrize("output", [None, "members.nc"])
def test_a_case_of_another_shape_ends_the_drawing(tmp_path, output):
    def sample(n, case):
        drawn.add(case)
        return torch.randn(n, 3 + (case == 2))

    drawn = set()
    with pytest.raises(dqmc.DqmcError, match="case 2 has"):
        dqmc.predict(sample, range(9), n=2, output=output and tmp_path / output)
    assert drawn == {0, 1, 2}


def test_overwrite_never_applies_to_an_input(inputs, commands, refused):  # noqa: F811
    commands.here("train", *PAIRED, "hydra.run.dir=model")
    before = contents(inputs)
    scores = ["evaluate", *PAIRED, "checkpoint=model", "overwrite=true"]
    assert "is an input" in refused(*scores, "study.output=fine.nc", "hydra.run.dir=.")
    assert "a training" in refused(*scores, "hydra.run.dir=model")
    again = ["train", *PAIRED, "training.init_from=model", "hydra.run.dir=model", "overwrite=true"]
    assert "is an input" in refused(*again)
    model = dqmc.load(inputs / "model/checkpoints/best.ckpt")
    with xr.open_dataset(inputs / "coarse.nc") as opened:
        for conditions in (opened, opened.coarse[:2], str(inputs / "co*.nc")):
            with pytest.raises(dqmc.DqmcError, match="is an input"):
                dqmc.predict(model, conditions, output=inputs / "coarse.nc", overwrite=True)
        for _ in range(2):
            dqmc.predict(model, opened.coarse[:2], n=2, output=inputs / "members.nc").close()
    assert before.items() <= contents(inputs).items()


@pytest.mark.slow
def test_overwrite_replaces_what_is_in_the_way_and_nothing_else(inputs, commands, refused):  # noqa: F811
    job, run = [*JOBS["scores"][0], "hydra.run.dir=run"], inputs / "run"
    run.mkdir()
    for name in ("results.json", "status.json", "settings.json", "out.nc", "samples.png", "notes.txt"):
        (run / name).write_text("mine")
    commands.here(*job, "overwrite=true")
    first = commands.results("run")["rows"]
    assert [name for name, content in contents(run).items() if content == b"mine"] in (
        ["samples.png", "notes.txt"],
        ["notes.txt", "samples.png"],
    )
    assert "seed was 0, now 1" in refused(*job, "seed=1", "allow_changes=true")
    commands.here(*job, "seed=1", "overwrite=true")
    commands.here(*JOBS["scores"][0], "seed=1", "hydra.run.dir=fresh")
    assert first != commands.results("run")["rows"] == commands.results("fresh")["rows"]
    assert xr.load_dataset(run / "out.nc").seed == 1


@pytest.mark.slow
def test_a_folder_without_receipts_is_an_earlier_releases(inputs, commands, refused):  # noqa: F811
    job = [*CASES, "-m", "study=scores", "study.output=out.nc", "logger=csv", "hydra.sweep.dir=sweep"]
    commands.here(*job)
    for receipt in list(inputs.rglob(".*.dqmc")):
        receipt.unlink()
    commands.here(*job, "tags=[again]")
    (inputs / "sweep/comparison.csv").write_text("mine")
    assert "has changed" in refused(*job)


def test_a_register_that_cannot_be_written_is_found_before_the_training(inputs, refused):  # noqa: F811
    (inputs / "outputs").write_text("a file")
    assert "Cannot write" in refused(*JOBS["training"][0], "hydra.run.dir=run")
    assert not list(inputs.rglob("*.ckpt"))


def test_a_refused_job_leaves_nothing_among_other_files(commands, refused):
    (folder := commands.folder / "mine").mkdir()
    (folder / "notes.txt").write_text("mine")
    assert "No training" in refused("evaluate", "experiment=gmm", "hydra.run.dir=mine")
    assert {path.name for path in folder.iterdir()} <= {"notes.txt", ".lock"}
