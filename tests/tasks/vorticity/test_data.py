import shutil
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage.metrics import structural_similarity

import dqmc
from dqmc.tasks.vorticity import Physics, Vorticity, simulate
from dqmc.tasks.vorticity import data as cache
from dqmc.tasks.vorticity import task as metrics
from dqmc.tasks.vorticity.data import CachedWindows, TrajectoryCache, bicubic, make_context
from dqmc.tasks.vorticity.simulator import truncate


def small(folder_for_cache, **options):
    return Vorticity(
        folder_for_cache, **{"grid": (32, 17), "frames": 11, "train": 16, "validation": 2, "test": 3} | options
    )


def files(task):
    return {path.name: path.read_bytes() for path in task.cache.folder.glob("*.frames")}


@pytest.fixture
def generated(monkeypatch):
    groups, generate = [], TrajectoryCache._generate
    monkeypatch.setattr(
        TrajectoryCache, "_generate", lambda self, *group: (groups.append(group), generate(self, *group))
    )
    return groups


def test_metrics_against_scikit_image_and_scipy():
    rng = np.random.default_rng(0)
    truth = ndimage.gaussian_filter(rng.normal(size=(40, 24)), 2) * 30
    field = truth + rng.normal(size=truth.shape)
    options = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False, "data_range": np.ptp(truth)}
    expected = {
        "maer": np.abs(field - truth).sum() / np.abs(truth).sum(),
        "mssim_loss": 1 - structural_similarity(field, truth, **options),
        "laplacian_rmse": np.sqrt(np.mean(ndimage.laplace(field - truth, mode=["wrap", "nearest"]) ** 2)),
    }
    found = {
        name: metric(torch.tensor(field)[None], torch.tensor(truth)[None]).item()
        for name, metric in metrics.METRICS.items()
    }
    assert found == pytest.approx(expected, rel=1e-9)


def test_bicubic_interpolation_is_aligned_and_periodic():
    x, y = torch.meshgrid(torch.arange(128) * torch.pi / 64, torch.arange(65) * torch.pi / 64, indexing="ij")
    field = (2 * x + 1).sin() * y.cos()
    torch.testing.assert_close(bicubic(field[::4, ::4], (128, 65), 4), field, atol=4e-3, rtol=0)


def test_a_context_has_the_published_channels():
    fine = np.random.default_rng(0).normal(size=(9, 128, 65)).astype(np.float32)
    context = make_context(fine, fine[:, ::4, ::4].copy(), np.random.default_rng(1))
    assert np.array_equal(context.truth, fine[4:, :, :64])
    np.testing.assert_allclose(context.condition[:3, ::4, ::4], fine[[0, 4, 8], ::4, :64:4], atol=1e-6)
    np.testing.assert_allclose(context.baseline[:, ::4, ::4], fine[4:, ::4, :64:4], atol=1e-6)
    x, y = context.sensors.T.numpy()
    assert len(x) == 128
    assert (context.condition[3:, x, y] - torch.from_numpy(fine[[0, 4]][:, x, y])).std() == pytest.approx(0.1, rel=0.15)


def test_a_cached_window_is_a_fine_run_and_its_coarse_twin(tmp_path):
    task = small(tmp_path)
    task.prepare(0, False)
    fine, coarse = map(torch.from_numpy, CachedWindows(task.cache, "train", 16).read(9, 2))
    torch.testing.assert_close(simulate(fine[0]), fine, atol=1e-3, rtol=0)
    torch.testing.assert_close(simulate(truncate(fine[:1], 8, 5)[0]), coarse, atol=1e-3, rtol=0)
    assert len(set(files(task).values())) == 32  # no trajectory is in two splits


def test_contexts_depend_on_neither_their_count_nor_the_training_set(tmp_path):
    first, second = small(tmp_path).contexts(3, False), small(tmp_path, train=5).contexts(2, False)
    torch.testing.assert_close(first[:2], second, atol=0, rtol=0)
    with pytest.raises(dqmc.DqmcError, match="3 test trajectories"):
        small(tmp_path).contexts(4, False)


def test_shards_two_jobs_and_a_restart_make_the_same_files(tmp_path, generated):
    (whole := small(tmp_path / "whole")).prepare(0, False)
    for shard in range(3):
        (sharded := small(tmp_path / "sharded", shard=shard, shards=3)).prepare(0, False)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: small(tmp_path / "raced").prepare(0, False), range(2)))
    assert len(generated) == 3 * 4
    assert files(whole) == files(sharded) == files(small(tmp_path / "raced"))

    lost = whole.cache.path("train", 12)
    lost.rename(lost.with_name(f".{lost.name}.killed.partial"))
    whole.prepare(0, False)
    assert generated[12:] == [("train", 1)]
    assert files(whole) == files(sharded)
    assert not list(whole.cache.folder.glob("*.partial"))


def test_the_cache_is_keyed_by_its_settings(tmp_path):
    changes = [{}, {"data_seed": 1}, {"frames": 12}, {"physics": Physics(beta=0.2)}, {"steps_per_frame": 9}]
    assert len({small(tmp_path, **change).cache.folder for change in changes}) == 5
    assert small(tmp_path, train=99).cache.folder == small(tmp_path).cache.folder


def test_a_damaged_cache_is_an_error(tmp_path):
    task = small(tmp_path)
    task.contexts(1, False)
    whole = (path := task.cache.path("test", 0)).read_bytes()
    middle = len(whole) // 2
    for content in (whole[:middle], whole[:middle] + b"oops" + whole[middle + 4 :]):
        path.write_bytes(content)
        with pytest.raises(dqmc.DqmcError, match=r"damaged.*Delete it"):
            task.contexts(1, False)


def test_too_little_disk_stops_before_any_work(tmp_path, monkeypatch, generated):
    monkeypatch.setattr(cache.shutil, "disk_usage", lambda path: SimpleNamespace(free=10**9))
    with pytest.raises(dqmc.DqmcError, match=r"need 25\.\d+ GB"):
        Vorticity(tmp_path, train=3504, validation=1000, test=496).prepare(0, False)
    assert not generated


@pytest.fixture
def diffsrda(tmp_path):
    for seed in range(8, 14):
        (folder := tmp_path / f"seed{seed}").mkdir()
        for start in range(2):
            waves = np.random.default_rng(seed).normal(0, 0.01, (9, 32, 17))
            np.save(folder / f"seed{seed}_start{start}_hr_omega_00.npy", seed + waves)
            np.save(folder / f"seed{seed}_start{start}_lr_omega_no-noise_00.npy", np.full((9, 8, 5), seed, np.float32))
    return small(tmp_path / "unused", folder=tmp_path, train=3, validation=1, test=2)


def test_a_diffsrda_folder_is_split_by_trajectory(diffsrda):
    data = diffsrda.training_data(0, False)
    train, validation = (examples.read(torch.arange(len(examples)), 0)[0] for examples in (data.train, data.validation))
    test = torch.stack([context.truth for context in diffsrda.contexts(2, False)])
    seeds = [part.mean((1, 2, 3)).round().tolist() for part in (train, validation, test)]
    assert seeds == [[8, 8, 9, 9, 10, 10], [11, 11], [12, 13]]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: np.save(path, np.zeros((9, 32, 16))), r"shape \(9, 32, 16\)"),
        (lambda path: np.save(path, np.full((9, 32, 17), np.nan)), "NaN"),
        (lambda path: path.write_bytes(path.read_bytes()[:500]), "not a whole"),
        (lambda path: path.unlink(), "hr_omega_00.npy is missing"),
        (
            lambda path: path.with_name(path.name.replace("hr_omega", "lr_omega_no-noise")).unlink(),
            "noise_00.npy is missing",
        ),
        (lambda path: [shutil.rmtree(folder) for folder in path.parents[1].glob("seed1*")], "2 seed"),
    ],
)
def test_a_bad_window_is_named(diffsrda, spoil, message):
    spoil(diffsrda.folder / "seed9/seed9_start1_hr_omega_00.npy")
    with pytest.raises(dqmc.DqmcError, match=message):
        diffsrda.training_data(0, False)
