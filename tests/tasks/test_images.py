import io
import os

import datasets
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import dqmc
from dqmc.tasks import Images
from dqmc.tasks.image_files import open_images
from dqmc.tasks.images import split

COLOUR = np.random.default_rng(0).integers(0, 256, (6, 8, 3), dtype=np.uint8)
GREY = COLOUR[..., 0]
UNET = [
    "network.width=8",
    "network.groups=1",
    "network.multipliers=[1]",
    "training.batch_size=16",
    "training.validation_examples=8",
]


def write_classes(folder, count=12):
    """Each class is bright in one colour."""
    noise = np.random.default_rng(0).integers(0, 40, (count, 8, 8, 3))
    for channel, name in enumerate(["red", "green"]):
        (folder / name).mkdir(parents=True)
        for number in range(count // (1 + 2 * channel)):
            pixels = noise[number] + 200 * (np.arange(3) == channel)
            Image.fromarray(pixels.astype(np.uint8)).save(folder / name / f"{number}.png")
    return folder


def turned():
    exif = Image.Exif()
    exif[274] = 6
    return Image.fromarray(np.rot90(COLOUR)), {"exif": exif}


SAVED_AS = {
    "a.png": (lambda: (Image.fromarray(COLOUR), {}), COLOUR),
    "A.BMP": (lambda: (Image.fromarray(COLOUR), {}), COLOUR),
    "lossless.webp": (lambda: (Image.fromarray(COLOUR), {"lossless": True}), COLOUR),
    "palette.gif": (lambda: (Image.fromarray(COLOUR).quantize(), {}), COLOUR),
    "cmyk.tif": (lambda: (Image.fromarray(COLOUR).convert("CMYK"), {}), COLOUR),
    "opaque.png": (lambda: (Image.fromarray(COLOUR).convert("RGBA"), {}), COLOUR),
    "clear.png": (lambda: (Image.fromarray(np.dstack([COLOUR, 0 * GREY])), {}), 0 * COLOUR + 255),
    "turned.png": (turned, COLOUR),
    "grey.png": (lambda: (Image.fromarray(GREY), {}), GREY),
    "grey.gif": (lambda: (Image.fromarray(GREY).quantize(), {}), GREY),
    "grey alpha.png": (lambda: (Image.fromarray(GREY).convert("LA"), {}), GREY),
    "16 bits.png": (lambda: (Image.fromarray(GREY.astype(np.uint16) * 257), {}), GREY),
    "16 bits.pgm": (lambda: (Image.fromarray(GREY.astype(np.uint16) * 257), {}), GREY),
    "big end.tif": (lambda: (Image.fromarray((GREY.astype(np.uint16) * 257).astype(">u2")), {}), GREY),
    "one bit.png": (lambda: (Image.fromarray(GREY > 127), {}), 255 * (GREY > 127)),
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_an_image_is_read_as_it_looks(tmp_path, name):
    make, expected = SAVED_AS[name]
    image, options = make()
    image.save(tmp_path / name, **options)
    for stray in (".DS_Store", "._a.png", "notes.txt", "Thumbs.db", ".ipynb_checkpoints/a.png", "__MACOSX/a.png"):
        (tmp_path / stray).parent.mkdir(exist_ok=True)
        (tmp_path / stray).write_bytes(b"no image")
    task, expected = Images(tmp_path), np.moveaxis(np.atleast_3d(expected), 2, 0) / 255
    assert (len(task.source), task.shape, task.condition_shape) == (1, expected.shape, None)
    np.testing.assert_allclose(task.source.read(0, task.shape), expected, atol=1e-6)


def test_mixed_images_get_one_shape_from_their_middles(tmp_path):
    wide = np.zeros((600, 1800, 3), dtype=np.uint8)
    wide[:, 560:1240, 1] = 255
    Image.fromarray(wide).save(tmp_path / "a.jpg", quality=95)
    Image.fromarray(np.full((5, 7), 51, dtype=np.uint8)).save(tmp_path / "b.png")
    task = Images(tmp_path)
    assert task.shape == (3, 32, 32) and Images(tmp_path, size=[4, 6], channels=1).shape == (1, 4, 6)
    assert np.abs(task.source.read(0, task.shape) - np.array([0, 1, 0])[:, None, None]).max() < 0.03
    np.testing.assert_allclose(task.source.read(1, task.shape), 0.2, atol=1e-6)
    assert task.source.read(0, (1, 4, 4)).mean() == pytest.approx(0.587, abs=0.02)


def everything_in(task):
    data = task.training_data(0, False)
    parts = [part.read(torch.arange(len(part)), 0) for part in (data.train, data.validation)]
    return data.classes, [[each.tolist() for each in part] for part in parts]


def test_every_source_and_any_order_of_listing_give_the_same_examples(tmp_path, monkeypatch):
    source = open_images(folder := write_classes(tmp_path / "all/train"))
    expected = everything_in(Images(folder))
    assert expected[0] == {"green": 4, "red": 11}
    files = [source.stored(number) for number in range(len(source))]
    stack = np.stack([np.asarray(Image.open(io.BytesIO(file))) for file in files])
    names = np.array(source.names)[source.labels]
    np.savez_compressed(tmp_path / "last.npz", x_train=stack, y_train=names, x_test=stack[:2], y_test=names[:2])
    np.savez(tmp_path / "first.npz", images=stack.transpose(0, 3, 1, 2) / 255, labels=names[:, None])
    features = datasets.Features(img=datasets.Image(), label=datasets.ClassLabel(names=source.names))
    table = datasets.Dataset.from_dict({"img": [{"bytes": file} for file in files], "label": source.labels}, features)
    datasets.DatasetDict(train=table, test=table.select([0])).save_to_disk(tmp_path / "saved")
    table.to_parquet(tmp_path / "snapshot/data/train-00000.parquet")
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    write_classes(tmp_path / "all/test")
    for place in ("last.npz", "first.npz", "saved", "snapshot", "all"):
        classes, parts = everything_in(Images(tmp_path / place))
        assert classes == expected[0], place
        for found, wanted in zip(parts, expected[1], strict=True):
            np.testing.assert_allclose(found[0], wanted[0], atol=1e-6)
            assert found[1] == wanted[1]

    class Backwards(list):
        __enter__, __exit__ = lambda self: self, lambda *_: None

    listing = os.scandir
    monkeypatch.setattr(os, "scandir", lambda path: Backwards(list(listing(path))[::-1]))
    assert everything_in(Images(folder)) == expected


def test_a_stack_of_other_numbers_keeps_its_units(tmp_path):
    np.save(tmp_path / "kelvin.npy", stack := np.linspace(250, 300, 5 * 6 * 6 * 7).reshape(5, 6, 6, 7))
    with pytest.raises(dqmc.DqmcError, match=r"task\.channels"):
        _ = Images(tmp_path / "kelvin.npy").shape
    data = Images(tmp_path / "kelvin.npy", channels=7).training_data(0, False)
    assert data.value_range == [250, 300] and data.coordinates.encode(torch.tensor(stack)).aminmax() == (-1, 1)
    assert data.train.read(torch.arange(4), 0)[0].shape == (4, 7, 6, 6)


@given(st.lists(st.integers(0, 4), min_size=2, max_size=200))
def test_the_split_shares_out_every_image_and_keeps_each_class(labels):
    labels = np.array([*labels, labels[0]])
    train, validation = split(labels)
    assert sorted([*train, *validation]) == list(range(len(labels))) and len(validation)
    assert set(labels[train]) == set(labels)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda folder: (folder / "red/3.png").write_bytes((folder / "red/3.png").read_bytes()[:90]), "red/3.png"),
        (lambda folder: (folder / "red/phone.heic").write_bytes(b"ftypheic"), "phone.heic"),
        (lambda folder: [(folder / f"red/{name}.jpg").touch() for name in "abc"], "Nor can 2 more"),
        (lambda folder: Image.fromarray(np.float32(GREY)).save(folder / "red/raw.tif"), "raw.tif has values beyond"),
        (lambda folder: (folder / "red/3.png").rename(folder / "loose.png"), "task.classes=false"),
        (lambda folder: folder.rename(folder.with_name("other")), "does not exist"),
    ],
)
def test_bad_data_is_named_before_the_training(commands, refused, spoil, message):
    spoil(write_classes(commands.folder / "photos"))
    assert message in refused("train", "experiment=images", "task.data=photos", *UNET, "hydra.run.dir=run")
    assert not (commands.folder / "run/checkpoints").exists()


@pytest.mark.usefixtures("without_drawing")
@pytest.mark.slow
def test_from_a_folder_to_a_guided_model(commands, refused):
    folder = write_classes(commands.folder / "photos")
    learning = ["objective=flow", "training.steps=120", "training.learning_rate=0.02", "trainer.precision=32-true"]
    commands.here("train", "experiment=images", "task.data=photos", *UNET, *learning, "logger=csv", "hydra.run.dir=run")
    grid = np.asarray(Image.open(commands.folder / "run/training.png"))
    assert grid.shape == (20, 80, 3) and [row.mean((0, 1)).argmax() for row in (grid[:10], grid[10:])] == [1, 0]
    curves = (commands.folder / "run/metrics.csv").read_text()
    assert all(name in curves for name in ("learning_rate", "gradient_norm", "examples_per_second"))

    folder.rename(moved := commands.folder / "moved")  # the checkpoint has all that an evaluation needs
    job = [
        "experiment=images",
        "task.f=dqmc.tasks.images.colour_and_contrast",
        "n=16",
        "replicates=4",
        "solver.steps=4",
    ]
    commands.here("evaluate", "-m", *job, "task.label=green,null", "guidance=1,2", "hydra.sweep.dir=sweep")
    rows = [{row["quantity"]: row for row in commands.results(f"sweep/{job}")["rows"]} for job in range(4)]
    green = [each["green"]["mean"] for each in rows]
    assert green[1] > green[0] > 0.6 and green[2] == pytest.approx(0.08 + 0.78 * 4 / 15, abs=0.08)
    assert rows[1]["red"]["network_calls"] == 2 * rows[0]["red"]["network_calls"]
    assert "guidance=2" in (commands.folder / "sweep/comparison.csv").read_text()

    assert "Did you mean 'green'" in refused("evaluate", *job, "task.label=gren")
    commands.here("evaluate", *job, "task.data=moved/")
    (moved / "red/0.png").unlink()
    assert "other images" in refused("evaluate", *job, "task.data=moved/")


@pytest.mark.usefixtures("without_drawing")
def test_any_f_is_averaged_on_mnist():
    found = dqmc.tasks.MNIST(f=lambda x: x[:, 0, 14, :2], names=["a", "b"]).quantities(torch.ones(2, 1, 28, 28))
    assert found.names == ["a", "b"] and found.f(torch.ones(3, 1, 28, 28)).shape == (3, 2)


@pytest.mark.parametrize(
    ("folders", "classes"),
    [
        (["training/0", "training/1", "testing/0"], ["0", "1"]),
        (["archive/seg_train/a", "archive/seg_train/b", "archive/seg_test/a", "archive/seg_pred"], ["a", "b"]),
        (["car", "train"], ["car", "train"]),
    ],
)
def test_splits_and_wrappers_are_no_classes(tmp_path, folders, classes):
    for folder in folders:
        (tmp_path / folder).mkdir(parents=True)
        Image.fromarray(GREY).save(tmp_path / folder / "a.png")
    assert (open_images(tmp_path).names, len(open_images(tmp_path))) == (classes, 2)


def test_small_classes_give_their_share_to_validation():
    assert len(split(np.arange(1900) // 19)[1]) == pytest.approx(95, abs=6)


def test_one_hot_labels_are_classes_and_several_at_once_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", images=COLOUR, labels=np.eye(3)[[0, 1, 2, 2, 1, 0]])
    assert open_images(tmp_path / "a.npz").labels.tolist() == [0, 1, 2, 2, 1, 0]
    np.savez(tmp_path / "a.npz", images=COLOUR, labels=np.ones((6, 3)))
    with pytest.raises(dqmc.DqmcError, match=r"task\.classes=false"):
        open_images(tmp_path / "a.npz")


def test_a_folder_from_the_environment_stays_out_of_the_checkpoint(commands, monkeypatch):
    monkeypatch.setenv("PHOTOS", str(write_classes(commands.folder / "private-7731")))
    job = ["experiment=images", "task.data=${oc.env:PHOTOS}", *UNET, "training.steps=1", "hydra.run.dir=run"]
    commands.here("train", *job)
    assert b"private-7731" not in (commands.folder / "run/checkpoints/best.ckpt").read_bytes()


def test_an_archives_labels_are_found_by_their_words_and_measurements_are_no_classes(tmp_path):
    np.savez(tmp_path / "a.npz", trainX=COLOUR, trainY=[0, 1, 2, 2, 1, 0], testX=COLOUR[:2], testY=[0, 1])
    source = open_images(tmp_path / "a.npz")
    assert (source.part, source.labels.tolist()) == ("trainX", [0, 1, 2, 2, 1, 0])
    np.savez(tmp_path / "a.npz", x=COLOUR, y=np.linspace(0, 1, 6))
    with pytest.raises(dqmc.DqmcError, match=r"task\.classes=false"):
        open_images(tmp_path / "a.npz")


def test_a_fourth_band_is_alpha_unless_it_is_asked_for(tmp_path):
    np.save(tmp_path / "a.npy", bands := np.random.default_rng(0).integers(0, 256, (3, 4, 6, 6), dtype=np.uint8))
    assert Images(tmp_path / "a.npy").shape == (3, 6, 6)
    task = Images(tmp_path / "a.npy", channels=4)
    np.testing.assert_allclose(task.source.read(1, task.shape), bands[1] / 255, rtol=1e-6)


@pytest.mark.parametrize(("dtype", "white"), [(np.uint8, 1), (np.uint16, 9 / 65535), (np.float32, 9)])
def test_dark_images_are_stretched_unless_they_are_bytes(tmp_path, dtype, white):
    np.save(tmp_path / "dark.npy", (COLOUR % 10).astype(dtype))
    assert Images(tmp_path / "dark.npy").training_data(0, False).value_range == pytest.approx([0, white])
