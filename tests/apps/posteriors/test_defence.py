"""Far mass is found, reached with exact weights, or refused."""

import contextlib
import math
import warnings

import pytest
import torch
from torch.distributions import Normal

import dqmc
from dqmc.apps.posteriors.whitening import Warp
from dqmc.noise.bases import STANDARD, Defensive, FarLaw, Gaussian, Rotation
from dqmc.samplers import BlockedSobol
from tests.exact import standard_normal

pytestmark = pytest.mark.filterwarnings("error::dqmc.DqmcWarning")
FAINT, WIDE = 1e-5, 300.0
SECOND_MOMENT = 1 - FAINT + FAINT * WIDE**2
BASE = Defensive(Gaussian(1.2), 1.2, (FarLaw(200.0), FarLaw(90.0, (0.6, 0.0, 0.8))))


def with_a_plateau(x):
    first = x[:, 0].double()
    narrow, wide = Normal(0.0, 1.0).log_prob(first), Normal(0.0, WIDE).log_prob(first)
    return torch.logaddexp(narrow + math.log1p(-FAINT), wide + math.log(FAINT)) - x[:, 1:].square().sum(1) / 2


def holds(result, truth, width):
    assert abs(float(result.value) - truth) < 2 * float(result.half_width()) < width


def test_the_mixtures_density_is_that_of_its_points():
    z = BASE.draw(BlockedSobol().points(2**16, 3, 0), 0, 2**16, torch.float64)
    along = z @ z.new_tensor([0.6, 0.0, 0.8])
    log_densities = {
        0.005: STANDARD.log_prob(z),
        0.03: Normal(0.0, 15.0).log_prob(z).sum(1),
        0.02: STANDARD.log_prob(z) + along**2 / 2 * (1 - 1 / 100) - math.log(10),
    }
    for tolerance, log_p in log_densities.items():
        assert (log_p - BASE.log_prob(z)).exp().mean().item() == pytest.approx(1, abs=tolerance)


def test_a_rotation_leaves_the_far_points_on_their_axis():
    rotation = Rotation.onto(torch.tensor([[0.0, 0.6, 0.8], [1.0, 0.0, 0.0]]))
    z = 20 * torch.randn(50, 3, dtype=torch.float64) * torch.rand(50, 1)
    assert BASE.before(rotation).log_prob(z).allclose(BASE.log_prob(rotation(z)))


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
@pytest.mark.parametrize("dim", [1, 4])
def test_faint_wide_mass_is_found(dim, tmp_path):
    dqmc.fit(log_prob=with_a_plateau, dim=dim, seed=0).save(tmp_path / "model.ckpt")
    model, options = dqmc.load(tmp_path / "model.ckpt"), {"log_prob": with_a_plateau, "replicates": 8, "seed": 0}
    holds(dqmc.estimate(lambda x: x[:, 0] ** 2, model, **options), SECOND_MOMENT, 0.1)
    holds(dqmc.estimate(lambda x: x[:, 0] ** 2, model, base="student_t", **options), SECOND_MOMENT, 0.1)
    holds(dqmc.ensemble(model, **options).mean(lambda x: x[:, 0] ** 2), SECOND_MOMENT, 0.1)


def test_faint_mass_along_a_diagonal_is_followed():
    turn = torch.tensor([[0.6, 0.8, 0.0], [-0.8, 0.6, 0.0], [0.0, 0.0, 1.0]])
    model = dqmc.fit(log_prob=lambda x: with_a_plateau(x @ turn.T.to(x)), dim=3, seed=0)
    holds(dqmc.estimate(lambda x: (x @ turn[0]) ** 2, model, replicates=8), SECOND_MOMENT, 0.5)


def test_a_far_points_weight_does_not_cancel():
    model = dqmc.from_callable(lambda z: z.clone(), 1, dtype=torch.float64, invertible=True)
    model.proposal = model.proposal._replace(far_laws=(FarLaw(1e12),))
    with warnings.catch_warnings(action="ignore"):  # a Gaussian is a poor model of Cauchy's law
        result = dqmc.estimate(
            lambda x: x[:, 0].abs() > 1e9, model, log_prob=lambda x: -x[:, 0].square().log1p(), n=2048
        )
    assert result.value == pytest.approx(2e-9 / math.pi, rel=0.1)


def test_a_fitted_model_may_overflow_far_out():
    model = dqmc.from_callable(lambda z: z + torch.zeros_like(z).masked_fill(z > 6, math.inf), 1, invertible=True)
    model.proposal = model.proposal._replace(needs_weights=True, base_width=2.0)
    holds(dqmc.estimate(lambda x: x[:, 0] ** 2, model, log_prob=standard_normal, n=512), 1.0, 1e-2)


def test_a_tame_density_pays_nothing():
    assert not dqmc.fit(log_prob=standard_normal, dim=3, seed=0).proposal.far_laws


def test_what_overflows_or_raises_far_out_counts_for_nothing():
    def log_prob(x):
        if (x[:, 0] > 400).any():
            raise RuntimeError("no convergence")
        return standard_normal(x).where(x[:, 0] > -100, math.nan)

    model = dqmc.from_callable(lambda z: z.clone(), 1, invertible=True)
    model.proposal = model.proposal._replace(far_laws=(FarLaw(500.0),), base_width=2.0)
    holds(dqmc.estimate(lambda x: x[:, 0].exp(), model, log_prob=log_prob, n=512, seed=0), math.exp(0.5), 1e-2)


def test_errors_beside_mass_that_counts_are_refused():
    def log_prob(x):
        if (x[:, 0] > 500).any():
            raise RuntimeError("no convergence")
        return with_a_plateau(x)

    with pytest.raises(dqmc.DqmcError, match=r"no convergence.*allow_missing_mass"):
        dqmc.fit(log_prob=log_prob, dim=1, seed=0)
    assert "no convergence" in repr(dqmc.fit(log_prob=log_prob, dim=1, seed=0, allow_missing_mass=True))


def test_the_doubts_of_an_earlier_release_are_refused():
    model = dqmc.fit(log_prob=standard_normal, dim=1, seed=0)
    model.origin["fit"]["doubts"] = ["A mode is missing."]
    with pytest.raises(dqmc.DqmcError, match=r"A mode is missing.*allow_missing_mass"):
        dqmc.ensemble(model)


def test_a_bananas_ridge_is_followed_beyond_the_fits_points():
    model = dqmc.fit(log_prob=lambda x: -(x[:, 0] ** 2) / 2 - 2 * (x[:, 1] - x[:, 0] ** 2) ** 2, dim=2, seed=0)
    ridge = torch.tensor([[-6.0, 36.0], [6.0, 36.0]], dtype=torch.float64)
    y = model.coordinates.encode(ridge)
    assert y.norm(dim=1).tolist() == pytest.approx([6, 6], abs=1)
    assert model.coordinates.decode(y).allclose(ridge)
    assert Warp.of(model.coordinates.warp).bends is not None


@pytest.mark.parametrize(("df", "width"), [(2.5, 0.1), (2.2, 2.0), (2.0, math.inf), (1.0, math.inf)])
def test_what_a_power_law_holds_beyond_the_reach_is_in_the_error(df, width):
    model = dqmc.fit(log_prob=lambda x: 7 + torch.distributions.StudentT(df).log_prob(x[:, 0]), dim=1)
    with pytest.warns(dqmc.DqmcWarning, match="square is infinite") if df <= 2 else contextlib.nullcontext():
        result = dqmc.estimate(lambda x: {"square": x[:, 0] ** 2, "is_positive": x[:, 0] > 0}, model)
    (low, high), half = result["square"].interval(), result["is_positive"]
    assert high == math.inf if df <= 2 else low < df / (df - 2) < high < low + 2 * width
    holds(half, 0.5, 0.01)
