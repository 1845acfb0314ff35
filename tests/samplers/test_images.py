"""Cosine, simplex and mirrored points."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, stats

import dqmc
from dqmc.samplers import IID, Cosine, Mirrored
from dqmc.samplers.cosine import LowFrequencies, Simplex
from dqmc.samplers.randomization import UNMIRRORED, Randomization

CPU = torch.device("cpu")


def drawn(sampler, n, shape, seed=0, smallest=None, draw=0, rows=None):
    return Randomization(sampler, n, seed, smallest).normal(draw, shape, rows or range(n), CPU, torch.float64)


@given(st.lists(st.integers(1, 9), min_size=1, max_size=4), st.integers(1, 40))
def test_the_basis_is_scipys_cosine_transform_along_a_hyperbolic_cross(shape, count):
    basis, dim = LowFrequencies(tuple(shape), count), math.prod(shape)
    vectors = basis.field(torch.eye(basis.count, dtype=torch.float64))
    spectra = fft.dctn(vectors.view(-1, *shape).numpy(), axes=range(1, len(shape) + 1), norm="ortho").reshape(-1, dim)
    places = spectra.argmax(1)
    np.testing.assert_allclose(spectra, np.eye(dim)[places], atol=1e-12)
    products = (1 + np.indices(shape)).prod(0).flatten()
    assert len(set(places)) == min(count, dim) and products[places].tolist() == sorted(products)[:count]
    z = dqmc.randn(2, dim, dtype=torch.float64, seed=0)
    torch.testing.assert_close(basis.coordinates(z), z @ vectors.T)


def test_a_very_long_axis_gets_fewer_cosines():
    assert [LowFrequencies(size, 64).count for size in (2**16, 2**17)] == [64, 32]


@pytest.mark.parametrize(("smallest", "row"), [(4, 0), (4, 29), (6, 13), (16, 7)])
def test_one_simplex_point_is_standard_normal(smallest, row):
    points = Simplex(smallest).points(2**15, 14, 0)
    z = points.normal(dtype=torch.float64)[row :: points.frame_rows]
    for values, law in [
        (z[:, 1], stats.norm),
        (z.sum(1) / 14**0.5, stats.norm),
        (z.square().sum(1), stats.chi2(14)),
        (z[:, 2:7].square().sum(1), stats.chi2(5)),
    ]:
        assert stats.kstest(values, law.cdf).pvalue > 1e-3
    for values in (z, z.square()):
        assert (torch.corrcoef(values.T) - torch.eye(14)).abs().max() < 4.5 / len(z) ** 0.5


@pytest.mark.parametrize("sampler", [Cosine(6), Cosine(6, "sobol"), Mirrored(Cosine(6))], ids=repr)
def test_one_cosine_point_is_standard_normal_and_its_draws_are_independent(sampler):
    def both_draws(seed):
        return torch.cat([drawn(sampler, 8, (2, 3, 3), seed, draw=draw, rows=range(5, 6)) for draw in (0, 1)], 1)

    z = torch.cat([both_draws(seed) for seed in range(200)])
    assert stats.kstest(z.square().sum(1), stats.chi2(36).cdf).pvalue > 1e-3
    assert stats.kstest(z.sum(1) / 6, stats.norm.cdf).pvalue > 1e-3
    assert (z.T.cov() - torch.eye(36)).abs().max() < 0.35


@pytest.mark.parametrize("rows", [16, 32, 64])
def test_each_doubling_of_simplex_points_balances_twice_the_products(rows):
    """Independent points have a variance of 1 / rows in each mean and product. The radii leave about 2 / 15 of it."""
    width = rows * 15 // 16
    z = torch.stack([Simplex(16).points(64, 64, seed).normal(0, rows)[:, :width] for seed in range(20)])
    products = (z.mT @ z / rows - torch.eye(width)).square().mean()
    assert rows * products < 3 / 15 and rows * z.mean(1).square().mean() < 1 / 15


@given(st.sampled_from([Cosine(), Cosine(5, "sobol"), Mirrored()]), st.integers(0, 63), st.integers(0, 2))
def test_a_set_grows_in_place_and_reads_in_any_batches(sampler, start, draw):
    whole = drawn(sampler, 512, (3, 6, 5), smallest=16, draw=draw)
    part = drawn(sampler, 64, (3, 6, 5), smallest=16, draw=draw, rows=range(start, 64))
    torch.testing.assert_close(part, whole[start:64])


@pytest.mark.parametrize("name", UNMIRRORED)
def test_any_points_can_be_mirrored_in_every_draw(name):
    for draw in (0, 1):
        z = drawn(Mirrored(name), 16, (2, 4), draw=draw)
        torch.testing.assert_close(z[0::2], -z[1::2])
        if name != "cosine":
            assert torch.equal(z[0::2], drawn(UNMIRRORED[name], 8, (2, 4), draw=draw))


def test_mirrored_independent_points_are_the_antithetic_ones():
    assert torch.equal(*(dqmc.randn(7, 3, sampler=sampler, seed=0) for sampler in (Mirrored(IID()), "antithetic")))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Mirrored("auto"), "sobol"),
        (lambda: Mirrored(Mirrored()), "twice"),
        (lambda: Cosine(0), "leading"),
        (lambda: Cosine(1025), "1,024"),
        (lambda: Cosine(net="grid"), "simplex"),
        (lambda: dqmc.estimate(abs, abs, latent_shape=4, sampler="mirrored", log_prob=torch.sum), "weights"),
    ],
)
def test_mistakes_are_refused(make, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        make()


@pytest.mark.parametrize("layout", ["first", "second", "one a call"])
def test_unchanged_code_gets_the_net_on_its_low_frequencies(layout):
    block = dqmc.stratify(32, sampler="mirrored", seed=0, axis=int(layout == "second"))
    with block as members, torch.autocast("cpu", torch.bfloat16):
        if layout == "one a call":
            z = torch.cat([torch.randn(1, 3, 10, 12) for _ in members])
        else:
            z = torch.randn(32, 3, 10, 12) if layout == "first" else torch.randn(3, 32, 10, 12).transpose(0, 1)
    torch.testing.assert_close(z.sort(0)[0], dqmc.randn(32, (3, 10, 12), sampler="mirrored", seed=0).sort(0)[0])
    low = torch.from_numpy(fft.dctn(z.numpy(), axes=(1, 2, 3), norm="ortho"))[:, :2, :2, :2].flatten(1)[:, :7]
    assert (low.T @ low / 32 - torch.eye(7)).square().mean() < 0.2 / 16
