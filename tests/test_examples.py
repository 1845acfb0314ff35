import gzip
from pathlib import Path

import pytest
import torch

import dqmc
from examples import eight_schools, from_samples, idx_to_folder, my_model, pretrained, rqmc_points


def test_eight_schools_agree_with_quadrature(quick_fit):
    result = eight_schools.main()
    assert ((result.value - torch.tensor([4.396821, 3.597705, 6.211884])).abs() < result.half_width(0.999)).all()
    assert (result.stderr < 0.02).all()
    assert abs(result.log_normalizer + 31.311347) < 4 * result.log_normalizer_stderr < 0.01
    assert result.ess > 0.7


def test_eight_schools_from_a_config_dir(commands):
    shared = [f"--config-dir={Path(eight_schools.__file__).parent}", "experiment=custom", "task=eight_schools"]
    commands.here("train", *shared, "training.steps=300", "network.width=32")
    commands.here("evaluate", *shared, "estimator=self_normalized", "n=512", "hydra.run.dir=out")
    rows = {row["quantity"]: row for row in commands.results("out")["rows"]}
    for name, exact in {"mu": 4.396821, "tau": 3.597705, "theta_1": 6.211884}.items():
        assert abs(rows[name]["mean"] - exact) < 4 * rows[name]["stderr"] < 0.5


def test_a_file_of_samples(quick_fit):
    assert from_samples.main().value.tolist() == pytest.approx([0, 1], abs=0.1)


def test_a_pretrained_model():
    comparison, images, result = pretrained.main()
    assert comparison["sobol"].low > 1
    assert pretrained.brightness(images).mean().item() == pytest.approx(result.value, abs=0.01)


def test_the_plain_ddpm_loop_has_the_mean_of_its_dots():
    result = dqmc.estimate(torch.clone, dqmc.from_sampler(my_model.sample, steps=50), n=128, replicates=8)
    assert (result.value.flatten() - my_model.DOTS.mean(0)).abs().max() < 0.02
    assert result.stratified_share == 1


def test_only_independent_points_leave_cells_empty(tmp_path):
    independent, even = rqmc_points.main(tmp_path / "points.png")
    assert even == 0 and abs(independent - 64 / torch.e) < 10


def test_idx_files_become_a_folder_of_classes(tmp_path):
    (tmp_path / "train-images-idx3-ubyte.gz").write_bytes(gzip.compress(bytes(16 + 784) + b"\xff" * 784))
    (tmp_path / "train-labels-idx1-ubyte.gz").write_bytes(gzip.compress(bytes(8) + bytes([7, 8])))
    idx_to_folder.main(tmp_path, tmp_path / "fashion")
    source = dqmc.tasks.Images(tmp_path / "fashion").source
    assert source.names == ["bag", "sneaker"] and [source.read(n, (1, 28, 28)).mean() for n in (0, 1)] == [1, 0]
