import csv
import json
import sys
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
import pytest
import torch
import transformers
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import stats
from torchmetrics.image.fid import FrechetInceptionDistance
from torchmetrics.image.kid import KernelInceptionDistance

import dqmc
from benchmarks.quality import coverage, exact_frechet, laws, normal_groups, with_law
from dqmc.reporting import ranking
from dqmc.reporting.report import build_report
from dqmc.reporting.results import find_runs
from dqmc.studies import features
from dqmc.studies.distances import GROUPS, Group, frechet, kid, recipe_interval, training_deviation
from tests.tasks.test_images import UNET, write_classes

pytestmark = pytest.mark.usefixtures("without_drawing")
CPU = torch.device("cpu")


def groups_of(rows):
    return [Group.of(part) for part in rows.tensor_split(GROUPS)]


def theirs(fake, real):
    """torchmetrics' Fréchet distance, and its KID on one whole subset."""
    same = torch.nn.Identity()
    same.num_features = fake.shape[1]
    metrics = FrechetInceptionDistance(same), KernelInceptionDistance(same, subsets=2, subset_size=len(fake))
    for metric in metrics:
        metric.update(fake.double(), real=False)
        metric.update(real.double(), real=True)
    return metrics[0].compute().item(), metrics[1].compute()[0].item()


@pytest.mark.filterwarnings("ignore:.*will save all extracted features")
def test_both_distances_are_torchmetrics():
    fake, real = 100 + torch.randn(301, 24) @ torch.randn(24, 24), 100 + torch.randn(301, 24).exp()
    ours = [distance(groups_of(fake), groups_of(real)).plain for distance in (frechet, kid)]
    assert ours == pytest.approx(theirs(fake, real), rel=1e-6)


@given(st.integers(2, 40), st.integers(2, 40))
def test_groups_join_and_part_exactly(first, second):
    rows = 1e4 + torch.randn(first + second, 3, dtype=torch.float64)
    whole = Group.of(rows[:first]).joined(Group.of(rows[first:]))
    torch.testing.assert_close(whole.scatter / (len(rows) - 1), rows.T.cov())
    torch.testing.assert_close(whole.joined(Group.of(rows[first:]), -1)[:3], Group.of(rows[:first])[:3])


def test_the_bias_is_removed_where_a_jackknife_alone_leaves_it():
    """At 2.1 samples a dimension, that would be off by about 2.5."""
    law = (torch.zeros(128).double(), torch.ones(128).double())
    found = [frechet(*(with_law(normal_groups(272, 128), law) for _ in range(2))) for _ in range(6)]
    assert np.mean([each.plain for each in found]) > 30
    assert abs(np.mean([each.values.mean() for each in found])) < 0.6


def test_intervals_cover_and_are_of_use():
    shares = coverage(8, 160, trials=60, with_kid=30)
    assert len(shares) == 8 and min(shares.values()) >= 0.85 and np.mean(list(shares.values())) >= 0.92
    reference, other = laws(8).values()
    values = frechet(with_law(normal_groups(4000, 8), other), with_law(normal_groups(4000, 8), reference)).values
    assert values.std() / GROUPS**0.5 < 0.15 * exact_frechet(reference, other)


@pytest.mark.parametrize("deviations", [(0, 0), (1, 1), (3, 0.3)])
def test_a_recipes_interval_has_the_scatter_of_its_trainings(deviations):
    def recipe(deviation):
        return deviation * torch.randn(2, 1).double() + 2 * torch.randn(2, GROUPS).double()

    intervals = [recipe_interval([recipe(deviations[0]), -recipe(deviations[1])]) for _ in range(300)]
    assert np.mean([low <= 0 <= high for _, low, high in intervals]) >= 0.9
    many = deviations[0] * torch.randn(400, 1) + 2 * torch.randn(400, GROUPS) + torch.randn(GROUPS)
    assert training_deviation(many) == pytest.approx(deviations[0], rel=0.1, abs=0.2)


def test_dinov2_is_the_librarys_class_token(tmp_path, monkeypatch):
    config = transformers.Dinov2Config(hidden_size=8, num_hidden_layers=1, num_attention_heads=1, image_size=28)
    (network := transformers.Dinov2Model(config).eval()).save_pretrained(tmp_path)
    sizes = {"size": {"shortest_edge": 32}, "crop_size": {"height": 28, "width": 28}}
    (tmp_path / "preprocessor_config.json").write_text(
        json.dumps({"image_processor_type": "BitImageProcessor", **sizes})
    )
    monkeypatch.setattr(features, "DINOV2", str(tmp_path))
    images = torch.randint(256, (3, 1, 9, 9), dtype=torch.uint8)
    pictures = [Image.fromarray(each[0].numpy()).convert("RGB") for each in images]
    inputs = transformers.AutoImageProcessor.from_pretrained(tmp_path)(pictures, return_tensors="pt")
    torch.testing.assert_close(
        features.Features("dinov2", CPU, "float32")(images), network(**inputs).last_hidden_state[:, 0]
    )
    monkeypatch.setattr(features, "DINOV2", str(tmp_path / "absent"))
    with pytest.raises(dqmc.DqmcError, match="cannot be downloaded"):
        features.Features("dinov2", CPU, "float32")(images)


def test_inception_is_torch_fidelitys_network_with_random_weights(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, str(Path(sys.prefix) / "fidelity")])
    # Its other networks and its data sets need torchvision, of which no build may fit this torch.
    stand_in = MagicMock(CIFAR10=object, CIFAR100=object, STL10=object)
    with monkeypatch.context() as patch:
        for name in ("", ".datasets", ".transforms", ".transforms.functional"):
            patch.setitem(sys.modules, f"torchvision{name}", stand_in)
        library = pytest.importorskip("torch_fidelity.feature_extractor_inceptionv3")
    asked = []
    monkeypatch.setattr(library, "load_state_dict_from_url", lambda url, **_: asked.append(url))
    monkeypatch.setattr(library.FeatureExtractorInceptionV3, "load_state_dict", lambda *_: None)
    images = torch.randint(256, (2, 1, 9, 9), dtype=torch.uint8)
    torch.manual_seed(1)
    expected = library.FeatureExtractorInceptionV3("inception", ["2048"]).eval()(images.repeat(1, 3, 1, 1))[0]
    torch.manual_seed(1)
    assert torch.equal(features.Features("inception", CPU, "float32")(images), expected)
    assert expected.shape == (2, 2048) and "inception-2015-12-05" in asked[1]


def ranked(commands, folder, quantity="frechet"):
    with (commands.folder / folder / "comparison.csv").open() as file:
        return [row for row in csv.DictReader(file) if row["quantity"] == quantity]


@pytest.mark.slow
def test_a_sweep_over_solvers_is_ranked_on_shared_noise(commands, trained, refused):
    job = [trained.option, "study=quality", "study.references=4000", "task.examples=4096"]
    commands.here("evaluate", "-m", *job, "solver=euler,heun", "solver.steps=1,16", "n=4000", "hydra.sweep.dir=sweep")
    results, rows = commands.results("sweep/0"), ranked(commands, "sweep")
    assert (results["config"]["sampler"]["_target_"], results["summary"]["samples"]) == ("dqmc.samplers.IID", 4000)
    assert (
        json.loads((commands.folder / "sweep/0/status.json").read_text())["headline"] == results["summary"]["frechet"]
    )
    assert [row["verdict"] for row in rows[::2]] == ["worse"] * 2 and "best" in [row["verdict"] for row in rows[1::2]]
    values = {row["rank"]: commands.results(f"sweep/{job}")["rows"][0]["values"] for job, row in enumerate(rows)}
    (second,) = (row for row in rows if row["rank"] == "2")
    paired = stats.ttest_rel(values["2"], values["1"]).confidence_interval(1 - 0.05 / 6)
    assert (float(second["difference_low"]), float(second["difference_high"])) == pytest.approx(paired)
    assert np.corrcoef(values["2"], values["1"])[0, 1] > 0.5
    assert {"calls.png", "ranking.png"} <= {path.name for path in (commands.folder / "sweep").iterdir()}
    assert len(list(commands.folder.glob("data/features/*"))) == 1
    assert "sampler=iid" in refused("evaluate", *job, "sampler=sobol")
    assert "at least 64" in refused("evaluate", *job, "n=8")
    assert "no grey or colour" in refused("evaluate", *job, "study.features=dinov2")


@pytest.mark.slow
def test_the_studys_own_size_replaces_the_experiments(commands, trained):
    commands.here("evaluate", trained.option, "study=quality", "study.references=64", "hydra.run.dir=run")
    assert commands.results("run")["summary"]["samples"] == 10_000


MINE = """
import os, torch
def sample(n, low=0.0): return low + (1 - low) * torch.rand(n, 4, 4, 3)
def corners(images): return images[:, :, 0, 0]
def scaled(images): return float(os.environ['SCALE']) * corners(images)
"""


@pytest.mark.filterwarnings("ignore:.*will save all extracted features")
def test_written_samples_and_a_folder_give_other_tools_the_same_figures(commands, refused):
    (commands.folder / "mine.py").write_text(MINE)
    job = ["experiment=pretrained", "task.sample=mine.sample", "study=quality", "study.features=pixels", "n=128"]
    real = np.random.default_rng(0).integers(0, 256, (128, 4, 4, 3), dtype=np.uint8)
    np.save(commands.folder / "real.npy", real)
    assert "study.reference" in refused("evaluate", *job)
    job.append("study.reference=real.npy")
    assert "study.range" in refused("evaluate", *job, "+task.arguments.low=-1")
    job += ["+task.arguments.low=-1", "study.range=[-1,1]", "study.output=samples/", "hydra.run.dir=run"]
    commands.here("evaluate", *job)
    fake = np.stack([np.asarray(Image.open(path)) for path in sorted((commands.folder / "run/samples").iterdir())])
    rows = commands.results("run")["rows"]
    expected = theirs(*(torch.from_numpy(each).flatten(1) / 255 for each in (fake, real)))
    assert [row["plain"] for row in rows] == pytest.approx(expected, rel=1e-4)
    assert all(row["low"] < 0 < row["high"] for row in rows) and rows[0]["plain"] > rows[0]["high"]
    (commands.folder / "run/results.json").unlink()
    commands.here("evaluate", *job)
    assert commands.results("run")["rows"] == rows
    np.save(commands.folder / "floats.npy", real.astype(float))
    assert "references run from 0 to 255" in refused("evaluate", *job, "study.reference=floats.npy", "hydra.run.dir=b")
    sys.modules.pop("mine")


@pytest.mark.slow
def test_recipes_over_training_seeds_and_too_few_references(commands, capfd):
    write_classes(commands.folder / "photos", count=72)
    (commands.folder / "mine.py").write_text(MINE)
    training = [
        "experiment=images",
        "task.data=photos",
        *UNET,
        "training.learning_rate=0.02",
        "trainer.precision=32-true",
    ]
    commands.here("train", "-m", *training, "training.steps=1,40", "seed=0,1", "hydra.sweep.dir=models")
    job = ["experiment=images", "checkpoint=models", "study=quality", "n=128", "solver.steps=2"]
    commands.here("evaluate", "-m", *job, "study.features=mine.corners", "hydra.sweep.dir=sweep")
    rows = ranked(commands, "sweep")
    assert [(row["recipe"], row["recipe_rank"], row["models"]) for row in rows[::2]] == [
        ("training.steps=1", "2", "2"),
        ("training.steps=40", "1", "2"),
    ]
    assert float(rows[0]["recipe_difference"]) == pytest.approx(
        np.mean([float(row["mean"]) for row in rows[:2]]) - np.mean([float(row["mean"]) for row in rows[2:]])
    )
    assert "sd of training" in capfd.readouterr().out
    commands.here("evaluate", *job, "training.seed=0", "study.features=pixels", "task.label=red", "hydra.run.dir=few")
    results = commands.results("few")
    assert (results["rows"][0]["high"], results["summary"]["references"]) == ("Infinity", 72)
    commands.here(
        "evaluate", *job, "study.features=mine.corners", "task.label=red", "study.reference=photos", "hydra.run.dir=red"
    )
    assert commands.results("red")["summary"]["references"] == 72
    sys.modules.pop("mine")


@pytest.mark.slow
def test_features_whose_weights_have_changed_meet_no_cache_work_or_rival(commands, refused, monkeypatch):
    (commands.folder / "mine.py").write_text(MINE)
    np.save(commands.folder / "real.npy", np.random.default_rng(0).random((128, 4, 4, 3)) ** 2)
    job = ["experiment=pretrained", "task.sample=mine.sample", "study=quality", "n=128", "study.reference=real.npy"]
    for scale in (1, 2):
        monkeypatch.setenv("SCALE", str(scale))
        commands.here("evaluate", *job, "study.features=mine.scaled", f"seed={scale}", f"hydra.run.dir=runs/{scale}")
    assert "Seed any random" in refused(
        "evaluate", *job, "study.features=mine.scaled", "seed=1", "hydra.run.dir=runs/1"
    )
    commands.here("evaluate", *job, "study.features=mine.scaled", "seed=1", "hydra.run.dir=same")
    first, doubled = (commands.results(folder)["summary"]["frechet"] for folder in ("runs/1", "same"))
    assert doubled == pytest.approx(4 * first, rel=1e-5)
    report = build_report(find_runs([commands.folder / "runs"]), commands.folder)
    assert len(report.records) == 4 and not any("rank" in record for record in report.records)
    sys.modules.pop("mine")


def test_equal_models_are_seldom_told_apart():
    def has_a_worse_one():
        rivals = sorted(((object(), torch.randn(GROUPS)) for _ in range(12)), key=lambda pair: pair[1].mean())
        return any(ranking._of_the_model(model, rivals)["verdict"] == "worse" for model, _ in rivals)

    assert np.mean([has_a_worse_one() for _ in range(800)]) <= 0.06


@pytest.mark.slow
def test_a_model_is_not_compared_with_other_data_than_its_own_unasked(commands, refused):
    (commands.folder / "idx").mkdir()
    header = b"".join(size.to_bytes(4, "big") for size in (2051, 80, 28, 28))
    (commands.folder / "idx/train-images-idx3-ubyte").write_bytes(header + bytes(range(196)) * 320)
    commands.here("train", "experiment=mnist", "task.folder=idx", *UNET, "training.steps=1")
    job = ["experiment=mnist", "task.mirrors=[]", "study=quality", "study.features=pixels", "n=64", "solver.steps=1"]
    assert "was not trained on" in refused("evaluate", *job)


@pytest.mark.slow
def test_the_units_of_the_same_pixels_change_no_distance(commands, refused):
    pixels = np.random.default_rng(0).integers(50, 200, (128, 4, 4), dtype=np.uint8)
    stacks = {
        "bytes": pixels,
        "floats": pixels.astype(float),
        "faint": pixels * 1e-6,
        "words": pixels.astype(np.uint16),
    }
    for name, stack in stacks.items():
        np.save(commands.folder / f"{name}.npy", stack)
        training = [f"task.data={name}.npy", *UNET, "training.steps=1", "trainer.precision=32-true"]
        commands.here("train", "experiment=images", *training, f"hydra.run.dir={name}")
    job = ["experiment=images", "study=quality", "study.features=pixels", "n=128", "solver.steps=1"]

    def distance(name, *options):
        commands.here("evaluate", *job, f"checkpoint={name}", *options, f"hydra.run.dir={name}-{len(options)}")
        return commands.results(f"{name}-{len(options)}")["summary"]["frechet"]

    stretched = distance("floats")
    assert stretched > 0.1
    assert [distance("faint"), distance("words"), distance("words", "study.reference=words.npy")] == pytest.approx(
        [stretched] * 3, rel=0.02
    )
    assert "study.range=[0,255]" in refused("evaluate", *job, "checkpoint=floats", "study.reference=bytes.npy")
    assert distance("floats", "study.reference=bytes.npy", "study.range=[0,255]") == pytest.approx(
        distance("bytes"), rel=0.02
    )
    assert "references run only from" in refused("evaluate", *job, "checkpoint=bytes", "study.reference=words.npy")


@pytest.mark.slow
def test_models_with_and_without_classes_are_ranked_and_time_budgets_are_recipes(commands):
    write_classes(commands.folder / "photos", count=60)
    (commands.folder / "mine.py").write_text(MINE)
    training = ["experiment=images", "task.data=photos", *UNET, "training.steps=3", "trainer.precision=32-true"]
    commands.here("train", "-m", *training, "trainer.max_time=null,'01:00:00:00'", "seed=0,1", "hydra.sweep.dir=models")
    commands.here("train", *training, "task.classes=false", "hydra.run.dir=models/plain")
    job = ["experiment=images", "checkpoint=models", "study=quality", "n=64", "solver.steps=1"]
    commands.here("evaluate", "-m", *job, "study.features=mine.corners", "hydra.sweep.dir=sweep")
    rows = ranked(commands, "sweep")
    assert sorted(row["rank"] for row in rows) == list("12345")
    assert sorted({row["recipe"]: row["models"] for row in rows}.values()) == list("122")
    sys.modules.pop("mine")
