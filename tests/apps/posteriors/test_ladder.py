import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions
from torch.distributions import constraints

import dqmc
from dqmc.apps.posteriors.problem import Problem, as_box
from dqmc.apps.posteriors.search import find_peaks
from dqmc.apps.posteriors.whitening import Warp, Whitening
from dqmc.structure import Parameters
from tests.exact import standard_normal

pytestmark = pytest.mark.filterwarnings("error::dqmc.DqmcWarning")
RNG = np.random.default_rng(0)
HEIGHTS = 170 + 8 * RNG.normal(size=200)
INCOMES = -6e4 + 900 * HEIGHTS + 2e4 * RNG.normal(size=200)


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, x):
        self.calls += len(x)
        return self.function(x)


def assert_holds(result, truth, within):
    reach = torch.as_tensor(result.half_width(0.999))
    assert ((result.value - torch.as_tensor(truth, dtype=torch.float64)).abs() < reach + 1e-6).all()
    assert (reach < torch.as_tensor(within)).all()


def regression(x):
    residuals = torch.from_numpy(INCOMES) - x[:, :1] - x[:, 1:2] * torch.from_numpy(HEIGHTS)
    return -residuals.square().sum(1) / (2 * x[:, 2] ** 2) - 201 * x[:, 2].log()


@pytest.mark.parametrize("seed", range(3))
def test_a_regression_far_from_the_origin_needs_no_network(seed, tmp_path):
    fitted = dqmc.fit(log_prob=(counted := Counted(regression)), dim=3, constraints={2: "positive"}, seed=seed)
    assert fitted.rung == "gaussian" and counted.calls <= fitted.evaluations < 50_000
    fitted.save(tmp_path / "model.ckpt")
    loaded = dqmc.load(tmp_path / "model.ckpt")
    assert repr(loaded) == repr(fitted)
    line = stats.linregress(HEIGHTS, INCOMES)
    result = dqmc.estimate(lambda x: x[:, :2], loaded, log_prob=regression, n=1024)
    assert_holds(result, [line.intercept, line.slope], [line.intercept_stderr / 300, line.stderr / 300])
    assert loaded.using("ddim", steps=3)(dqmc.randn(256, 3, seed=0))[:, 1].std().item() == pytest.approx(
        line.stderr, rel=0.03
    )


SCALES = torch.tensor([1e-3, 1e3], dtype=torch.float64)
EASY = {
    "scales 1e6 apart": (lambda x: standard_normal(x / SCALES - 5), 2, None, 5 * SCALES, SCALES / 100),
    "finer than float32": (lambda x: standard_normal((x - 1e5) / 1e-3), 1, None, 1e5, 2e-4),
    "a mode on the boundary": (lambda x: -2 * x[:, 0], 1, "positive", 0.5, 0.005),
    "a boundary that is not declared": (lambda x: (-2 * x[:, 0]).where(x[:, 0] > 0, -math.inf), 1, None, 0.5, 0.01),
    "SciPy, which squeezes one row": (stats.multivariate_normal([1, 2]).logpdf, 2, None, [1, 2], 0.01),
    "one NumPy point": (lambda t: 3 * t[0] - math.exp(t[0]) - (t[1] - 1) ** 2, 2, None, [0.922784, 1], 0.01),
}


@pytest.mark.parametrize("name", EASY)
def test_awkward_targets_need_no_network(name):
    log_prob, dim, bounds, truth, within = EASY[name]
    fitted = dqmc.fit(log_prob=log_prob, dim=dim, constraints=bounds)
    assert fitted.rung != "network"
    assert_holds(dqmc.estimate(lambda x: x, fitted, log_prob=log_prob, n=512), truth, within)


def funnel(x):
    return standard_normal(x[:, :1] / 3) + standard_normal(x[:, 1:] / (x[:, :1] / 2).exp()) - 4.5 * x[:, 0]


@pytest.mark.slow
def test_the_centred_funnel_and_skewed_gammas():
    gammas = distributions.Gamma(torch.linspace(2, 8, 30), 2.0)
    for log_prob, dim, f, truth in ((funnel, 10, lambda x: x[:, 0] ** 2, 9), (gammas, 30, lambda x: x.mean(1), 2.5)):
        fitted = dqmc.fit(log_prob=log_prob, dim=dim)
        assert fitted.rung == "skewed" and fitted.evaluations <= 1e6
        assert_holds(dqmc.estimate(f, fitted, log_prob=log_prob, n=1024), truth, truth / 20)


def mixture(*parts):
    def log_prob(x):
        terms = [
            math.log(w) + standard_normal((x - torch.tensor(m)) / s) - x.shape[1] * math.log(s) for w, m, s in parts
        ]
        return torch.stack(terms).logsumexp(0)

    return log_prob


@pytest.mark.parametrize(
    "parts",
    [
        [(0.8, [12.0] * 3, 1), (0.2, [-12.0] * 3, 1)],
        [(0.5, [0.0, 0.0], 1), (0.5, [5.0, 5.0], 0.2)],
        [(0.98, [0.0] * 6, 1), (0.02, [4.0, -4.0] * 3, 1)],
        [(0.5, [0.0, 0.0], 1), (0.5, [60.0, -60.0], 1)],
        [(0.5, [0.0] * 12, 1), (0.5, [6.0] * 12, 1)],
        [(0.5, [300.0], 0.01), (0.5, [300.2], 0.01)],
        [(1 / 9, [8.0 * i, 8.0 * j], 0.5) for i in range(3) for j in range(3)],
    ],
    ids=["far apart", "narrow beside broad", "a light one", "remote", "12-D", "close together and far away", "nine"],
)
def test_the_search_finds_every_mode_with_its_mass(parts):
    peaks = find_peaks(Problem(log_prob=mixture(*parts), dim=len(parts[0][1])).target(), 0)
    assert sorted(math.exp(peak.log_mass) for peak in peaks) == pytest.approx(
        sorted(part[0] for part in parts), rel=0.05
    )


def test_two_modes_climb_to_the_network_within_the_budget_unless_a_rung_is_forced():
    two = mixture((0.7, [3.0, 0.0], 1), (0.3, [-4.0, 2.0], 0.7))
    fitted = dqmc.fit(log_prob=(counted := Counted(two)), dim=2, train_steps=400, width=32, max_evaluations=200_000)
    assert fitted.rung == "network" and "misses 1 of the modes" in fitted.reason
    assert counted.calls <= fitted.evaluations <= 200_000
    assert_holds(dqmc.estimate(lambda x: x, fitted, log_prob=two, n=512), [0.9, 0.6], 0.05)
    with pytest.raises(dqmc.DqmcError, match="misses 1 of the modes"):
        dqmc.fit(log_prob=two, dim=2, rung="gaussian")
    assert (
        dqmc.fit(log_prob=standard_normal, dim=1, rung="network", train_steps=2, width=4, max_evaluations=50_000).rung
        == "network"
    )


@pytest.mark.parametrize("budget", [2000, 6000, 20_000])
def test_a_small_budget_is_kept(budget):
    fitted = dqmc.fit(log_prob=(counted := Counted(lambda x: standard_normal(x - 3))), dim=3, max_evaluations=budget)
    assert counted.calls <= budget
    assert fitted(torch.zeros(1, 3))[0].tolist() == pytest.approx([3, 3, 3], abs=0.1)


def test_distributions_on_a_simplex_and_on_correlations():
    dirichlet, lkj = distributions.Dirichlet(torch.tensor([[2.0, 3, 5], [1, 1, 2]])), distributions.LKJCholesky(3, 2.0)

    def correlation(x):
        factor = x.view(-1, 3, 3)
        return (factor @ factor.mT)[:, 2, :2] ** 2

    for target, f, truth in ((dirichlet, torch.clone, dirichlet.mean.flatten()), (lkj, correlation, 1 / 6)):
        result = dqmc.estimate(f, dqmc.fit(log_prob=target), log_prob=target, n=1024)
        assert_holds(result, truth, 0.01)
        assert abs(result.log_normalizer) < 4 * result.log_normalizer_stderr < 0.01


def test_named_parameters_reach_the_result_the_summary_and_arviz():
    def log_prob(p):
        return standard_normal(p["cuts"]) + (p["w"] * torch.tensor([[1.0], [2.0]])).log().sum((1, 2)) - p["scale"]

    shapes = {"cuts": 2, "scale": (), "w": (2, 2)}
    fitted = dqmc.fit(
        log_prob=log_prob,
        dim=shapes,
        constraints={"cuts": "ordered", "scale": constraints.positive, "w": constraints.simplex},
    )
    result = dqmc.estimate(lambda p: {"cuts": p["cuts"], "twice": 2 * p["scale"]}, fitted, log_prob=log_prob, n=1024)
    assert result.names == ("cuts[0]", "cuts[1]", "twice") and "twice=" in repr(result)
    assert_holds(result, [-(math.pi**-0.5), math.pi**-0.5, 2], 0.03)
    members = dqmc.ensemble(fitted, n=1024, log_prob=log_prob)
    low, high = members.credible_interval(0.9, lambda p: p["scale"])
    assert (low.value, high.value) == pytest.approx(stats.expon.interval(0.9), rel=0.05)
    rows = {line.split()[0]: line.split()[1:] for line in repr(members.summary()).splitlines()[1:]}
    assert [float(rows["w[1,0]"][column]) for column in (0, 2)] == pytest.approx([0.5, 20**-0.5], abs=0.01)
    assert members.to_arviz().posterior["w"].shape == (8, 1024, 2, 2)
    assert [panel.get_xlabel() for panel in members.corner(["scale", "cuts[0]"]).axes[2:]] == ["scale", "cuts[0]"]


@given(st.integers(0, 99))
def test_coordinates_invert_and_have_the_determinant_of_autograd(seed):
    shapes = Parameters({"a": [], "w": [3], "L": [3, 3], "o": [2], "p": [2]})
    box = as_box(
        {"a": [1, 2], "w": "simplex", "L": "corr_cholesky", "o": "ordered", "p": "positive_ordered"}, 17, shapes.names
    )
    values = 0.3 * dqmc.randn(16, 10, seed=seed, sampler="iid", dtype=torch.float64)
    widths, shifts = values[8:].view(2, 4, 10) * (torch.arange(10) != 2)
    warp = Warp(values[0], values[1].exp(), values[2], values[3].exp(), widths, shifts, values[4, :2], 2)
    coordinates, y = Whitening.with_moments(values[5], torch.eye(10) + values[6:].T.cov(), box, warp), values[6:7]
    torch.testing.assert_close(coordinates.encode(coordinates.decode(y)), y)
    jacobian = torch.autograd.functional.jacobian(coordinates.decode, y)[0, :, 0]
    free_columns = [0, 1, 2, 7, 10, 11, 13, 14, 15, 16]
    assert coordinates.log_det(y).item() == pytest.approx(torch.linalg.slogdet(jacobian[free_columns])[1].item())
