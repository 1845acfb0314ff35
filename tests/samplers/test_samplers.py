from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from scipy.stats import qmc

import dqmc
from dqmc.samplers import IID, Antithetic, BlockedSobol, LatinHypercube, Lattice, PointSet, Sobol, points, sobol_net
from dqmc.samplers.lattice import GENERATING_VECTOR

ALL = [
    IID(),
    Sobol(),
    Sobol("nested"),
    BlockedSobol(3),
    BlockedSobol(3, "nested"),
    Lattice(),
    LatinHypercube(),
    Antithetic(),
]
NETS = [Sobol(), Sobol("nested")]
seeds = st.integers(0, 2**40)


def estimates(sampler, f, n, dim, count):
    return np.array([f(sampler.points(n, dim, seed).uniform()).mean().item() for seed in range(count)])


@pytest.mark.parametrize(("n", "dim"), [(1, 3), (1024, 7), (16, 21201)])
def test_unscrambled_points_are_scipys(n, dim):
    assert np.array_equal(
        np.unique(sobol_net(n, dim), axis=0), np.unique(qmc.Sobol(dim, scramble=False).random(n), axis=0)
    )


@given(st.sampled_from(NETS), st.integers(0, 9), seeds)
def test_scrambles_keep_the_net_property(sampler, m, seed):
    u = sampler.points(2**m, 40, seed).uniform()
    for bits in range(m + 1):
        boxes = (u[:, 0] * 2**bits).long() * 2 ** (m - bits) + (u[:, 1] * 2 ** (m - bits)).long()
        assert len(boxes.unique()) == 2**m
    assert torch.equal((u * 2**m).long().sort(0).values, torch.arange(2**m)[:, None].expand(-1, 40))


@pytest.mark.parametrize("sampler", ALL, ids=repr)
def test_each_point_is_uniform(sampler):
    u = torch.stack([sampler.points(8, 5, seed).uniform() for seed in range(600)])
    for row in (0, 5):
        cells = (u[:, row, 1] * 4).long() * 4 + (u[:, row, 4] * 4).long()
        assert stats.chisquare(cells.bincount(minlength=16)).pvalue > 1e-4
        assert stats.kstest(u[:, row, 2] * 2**20 % 1, "uniform").pvalue > 1e-4


@given(st.sampled_from(ALL), st.integers(1, 9), st.lists(st.integers(0, 64), max_size=5), seeds)
def test_points_depend_on_neither_chunks_nor_tiles(sampler, dim, cuts, seed):
    whole = sampler.points(64, dim, seed).normal()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(points, "CPU_TILE_VALUES", 20)
        tiled = sampler.points(64, dim, seed)
    edges = sorted([0, *cuts, 64])
    assert torch.equal(torch.cat([tiled.normal(a, b) for a, b in pairwise(edges)]), whole)


@pytest.mark.parametrize("sampler", ALL, ids=repr)
def test_nested_says_whether_prefixes_are_sets(sampler):
    prefix, small = sampler.points(256, 7, 1).uniform(0, 16), sampler.points(16, 7, 1).uniform()
    assert torch.equal(prefix, small) == sampler.extensible


def test_the_extreme_cells_give_finite_symmetric_normals():
    class Corners(PointSet):
        def cells(self, start, stop):
            return torch.tensor([[-(2**31), 2**31 - 1]], dtype=torch.int32)

    corners = Corners(1, 2, "cpu")
    assert corners.uniform().tolist() == [[2.0**-33, 1 - 2.0**-33]]
    for dtype, u in ((torch.float32, 2.0**-25), (torch.float64, 2.0**-33)):
        assert corners.normal(dtype=dtype)[0].tolist() == pytest.approx([special.ndtri(u), -special.ndtri(u)], rel=1e-6)


def test_normals_are_the_inverse_cdf():
    net = Sobol().points(512, 30, 0)
    truth = special.ndtri(net.uniform().numpy())
    np.testing.assert_allclose(net.normal(dtype=torch.float64), truth, atol=1e-10)
    np.testing.assert_allclose(special.ndtr(net.normal().double()), net.uniform(), atol=2e-7)


@pytest.mark.parametrize("sampler", NETS, ids=repr)
def test_both_scrambles_have_owens_variance(sampler):
    # Nested scrambling in one dimension is stratified sampling: Var mean(u) = 1 / (12 n^3).
    means = torch.cat([sampler.points(8, 20000, seed).uniform().mean(0) for seed in range(4)])
    assert means.var().item() == pytest.approx(1 / (12 * 8**3), rel=0.06)
    assert (stats.kurtosis(means) > 2) == (sampler.scramble == "linear")


def test_shuffled_blocks_integrate_their_interaction():
    def interaction(u):
        return (u[:, 0] - 0.5) * (u[:, 2] - 0.5)

    monte_carlo = 1 / 12 / 256**0.5
    assert estimates(BlockedSobol(2), interaction, 256, 4, 400).std() < 2 * monte_carlo
    assert estimates(BlockedSobol(2, shuffle=False), interaction, 256, 4, 50).std() > 8 * monte_carlo


def test_blocks_are_nets_with_their_own_scrambles():
    u = BlockedSobol(4).points(64, 10, 0).uniform()
    assert torch.equal(u[:, :4], Sobol().points(64, 4, 0).uniform())
    assert len(((u[:, 4] * 8).long() * 8 + (u[:, 5] * 8).long()).unique()) == 64
    assert not torch.isin(u[:, 0], u[:, 4]).any()


@given(st.integers(1, 300), seeds)
def test_latin_hypercubes_fill_every_stratum(n, seed):
    strata = (LatinHypercube().points(n, 6, seed).uniform() * n).long()
    assert torch.equal(strata.sort(0).values, torch.arange(n)[:, None].expand(-1, 6))


def test_latin_hypercubes_have_scipys_variance():
    ours = LatinHypercube().points(24, 8000, 0).uniform().numpy() - 0.5
    theirs = qmc.LatinHypercube(8000, seed=0).random(24) - 0.5
    first, second = ((u[:, ::2] * u[:, 1::2]).mean(0).var() for u in (ours, theirs))
    assert first == pytest.approx(second, rel=0.1)


def test_antithetic_rows_mirror():
    z = dqmc.randn(10, 3, sampler="antithetic", seed=0)
    assert torch.equal(z.unique(dim=0), (-z).unique(dim=0))


def test_the_lattice_is_a_shifted_rank_one_lattice():
    u = Lattice().points(64, 5, 3).uniform()
    unshifted = np.rint((u - u[0]).numpy() % 1 * 64) % 64
    assert np.array_equal(np.unique(unshifted, axis=0), np.outer(np.arange(64), GENERATING_VECTOR[:5]) % 64)
    periodic = estimates(Lattice(), lambda u: (30 * (u * (1 - u)) ** 2).prod(1), 1024, 2, 10)
    assert np.abs(periodic - 1).max() < 1e-7


def test_randn_stands_in_for_torch_randn():
    state = torch.get_rng_state(), np.random.get_state()[1].copy()
    z = dqmc.randn(8, (5, 128, 64), seed=1)
    assert (z.shape, z.dtype) == ((8, 5, 128, 64), torch.float32)
    assert z.std().item() == pytest.approx(1, abs=0.01)
    assert z.mean(0).std() < 0.5 * 8**-0.5
    assert torch.equal(z, dqmc.randn(8, (5, 128, 64), seed=1))
    assert not torch.equal(z, dqmc.randn(8, (5, 128, 64), seed=2))
    assert dqmc.randn(4, 3, dtype=torch.bfloat16, device="meta", seed=0).dtype == torch.bfloat16
    assert torch.equal(state[0], torch.get_rng_state())
    assert np.array_equal(state[1], np.random.get_state()[1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dqmc.randn(0, 2, seed=0), "n must be"),
        (lambda: dqmc.randn(4, (2, 0), seed=0), "size in the shape"),
        (lambda: dqmc.randn(4, 2, seed=-1), "seed must be"),
        (lambda: dqmc.randn(4, 2, sampler="sobel", seed=0), "Did you mean 'sobol'"),
        (lambda: dqmc.randn(4, 2, sampler=Sobol, seed=0), "Pass an instance"),
        (lambda: dqmc.randn(4, 2, dtype=torch.int32, seed=0), "floating-point"),
        (lambda: dqmc.randn(4, 21202, sampler=Sobol(), seed=0), "sampler=blocked"),
        (lambda: dqmc.randn(4, 33, sampler="lattice", seed=0), "sampler=sobol"),
        (lambda: BlockedSobol(30000), "21,201"),
        (lambda: IID().points(4, 2, 0).uniform(2, 5), "not within"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        call()


def test_a_size_that_is_no_power_of_two_warns():
    with pytest.warns(dqmc.DqmcWarning, match="balanced only.*64 or 128"):
        assert len(dqmc.randn(100, 2, seed=0)) == 100
