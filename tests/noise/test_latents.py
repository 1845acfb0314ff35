import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dqmc.noise.bases import Rotation
from dqmc.samplers import Sobol
from dqmc.transport import Gaussian, Logistic, StudentT


@pytest.mark.parametrize(
    ("base", "truth"),
    [
        (Gaussian(), stats.norm()),
        (Gaussian(1.5), stats.norm(scale=1.5)),
        (Logistic(0.7), stats.logistic(scale=0.7)),
        (StudentT(5, 1.2), stats.t(5, scale=1.2)),
    ],
)
def test_bases_are_scipys(base, truth):
    points = Sobol().points(64, 3, 0)
    z = base.draw(points, 0, 64, torch.float64)
    np.testing.assert_allclose(z, truth.ppf(points.uniform()), atol=1e-9)
    np.testing.assert_allclose(base.log_prob(z), truth.logpdf(z).sum(1), atol=1e-9)
    assert base.needs_weights == (base != Gaussian())


@given(st.integers(1, 12), st.integers(1, 12), st.integers(0, 1000))
def test_a_rotation_is_orthogonal_and_leads_with_its_directions(dim, rank, seed):
    generator = torch.Generator().manual_seed(seed)
    directions = torch.linalg.qr(torch.randn(dim, dim, generator=generator, dtype=torch.float64)).Q[:rank]
    rotation = Rotation.onto(directions)
    images = rotation(torch.eye(dim, dtype=torch.float64))
    assert rotation.normals.shape == directions.shape
    torch.testing.assert_close(images @ images.T, torch.eye(dim, dtype=torch.float64))
    np.testing.assert_allclose((images[:rank] * directions).sum(1).abs(), 1)
