import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions

import dqmc
from dqmc.estimators.integrand import Evaluated
from dqmc.estimators.summary import summarize
from dqmc.estimators.sums import Sums
from dqmc.tasks import GaussianMixture
from dqmc.transport import Euler, FlowTransport
from tests.exact import mixture_flow, random_mlp, squared_norm, standard_normal

pytestmark = pytest.mark.filterwarnings("error::dqmc.DqmcWarning")
MIXTURE = GaussianMixture()
FLOW = mixture_flow(MIXTURE.means.tolist())
RECIPE = {"base": "gaussian", "rotation": "none"}


def linear(scale=1.0, dim=2):
    return dqmc.from_callable(lambda z: scale * z, dim, dtype=torch.float64, invertible=True)


def assert_covers(result, truth, at_most):
    low, high = result.interval(0.999)
    assert low < truth < high
    assert result.stderr < at_most


@pytest.mark.parametrize("solver", ["euler", "ddim", "heun"])
def test_weights_remove_the_bias_of_a_poor_model(solver):
    poor = mixture_flow([[2, 1.5], [-1.5, -2]], std=2.0)
    options = {"n": 2048, "solver": solver, "steps": 6, **RECIPE}
    plain = dqmc.estimate(squared_norm, poor, **options)
    assert abs(plain.value - 20) > max(1, 50 * plain.stderr)
    assert plain.ess is plain.log_normalizer is None
    with warnings.catch_warnings(action="ignore", category=dqmc.DqmcWarning):  # the ESS is low on purpose
        weighted = dqmc.estimate(squared_norm, poor, log_prob=MIXTURE.log_prob, normalized=True, **options)
    assert_covers(weighted, 20, 0.1)


def test_sobol_points_beat_iid_on_the_mixture():
    options = {"log_prob": MIXTURE.log_prob, "normalized": True, "n": 4096, **RECIPE}
    iid, sobol = (dqmc.estimate(squared_norm, FLOW, sampler=name, **options) for name in ("iid", "sobol"))
    assert_covers(iid, 20, 0.08)
    assert_covers(sobol, 20, iid.stderr / 10)


@pytest.mark.parametrize("offset", [-5000.0, 3.0, 5000.0])
def test_self_normalized_returns_the_constant(offset):
    result = dqmc.estimate(squared_norm, FLOW, log_prob=lambda x: MIXTURE.log_prob(x) + offset, n=512)
    assert_covers(result, 20, 0.02)
    assert abs(result.log_normalizer - offset) < 4 * result.log_normalizer_stderr < 0.005


@pytest.mark.parametrize("base", ["wide", "student_t", "logistic"])
@pytest.mark.parametrize("rotation", ["gradient", "jacobian"])
def test_every_base_and_rotation_is_unbiased(base, rotation):
    options = {"log_prob": MIXTURE.log_prob, "normalized": True, "n": 512, "base": base, "rotation": rotation}
    assert_covers(dqmc.estimate(squared_norm, FLOW, **options), 20, 0.02)


def test_the_ess_has_its_closed_form():
    result = dqmc.estimate(squared_norm, linear(1.5), log_prob=standard_normal, **RECIPE)
    assert result.ess == pytest.approx((2 * 1.5**2 - 1) / 1.5**4, abs=1e-3)


def test_error_bars_are_student_t_over_replicates():
    result = dqmc.estimate(lambda x: x.view(-1, 1, 2).exp(), linear(), n=64, replicates=5)
    assert result.values.shape == (5, 1, 2)
    np.testing.assert_allclose(result.stderr, stats.sem(result.values))
    np.testing.assert_allclose(torch.stack(result.interval(0.9)), stats.t.interval(0.9, 4, result.value, result.error))
    assert "±" in repr(result)


@pytest.mark.parametrize("options", [{}, {"normalized": True}, {"normalized": False, "abs_tol": 0.02}], ids=str)
def test_intervals_cover(options):
    weights = {"log_prob": standard_normal} if options else {}
    transport, covered = linear(1.2 if options else 1.0), 0
    for seed in range(100):
        low, high = dqmc.estimate(
            lambda x: x.sum(1).cos(), transport, n=32, replicates=8, seed=seed, **weights, **options
        ).interval()
        covered += low < math.exp(-1) < high
    assert covered >= 88


@pytest.mark.parametrize("sampler", ["iid", "sobol", "lhs", "antithetic", "lattice"])
def test_the_batch_size_changes_nothing(sampler):
    transport = FlowTransport(random_mlp((2,), scale=0.02), 2, prediction="drift", solver=Euler(3), dtype=torch.float64)
    options = {"log_prob": standard_normal, "n": 64, "replicates": 2, "sampler": sampler}
    first, second = (dqmc.estimate(torch.sin, transport, batch_size=size, **options) for size in (7, 64))
    torch.testing.assert_close(first.values, second.values, atol=1e-12, rtol=0)
    assert first.ess == pytest.approx(second.ess)


def test_no_batch_is_larger_than_asked():
    seen = []
    dqmc.estimate(lambda x: seen.append(len(x)) or x[:, 0], linear(), n=1024, replicates=2, batch_size=100)
    assert (max(seen), sum(seen)) == (100, 2048)


@given(st.lists(st.tuples(st.floats(-700, 700) | st.just(-math.inf), st.floats(-9, 9)), min_size=2), st.integers(0, 99))
def test_sums_merge_like_one_pass(pairs, cut):
    log_weights, values = torch.tensor([(0.0, 1.0), *pairs], dtype=torch.float64).T
    batch, cut = Evaluated(values, log_weights), 1 + cut % len(pairs)
    merged = Sums.of(batch.rows(cut, len(values))) + Sums.of(batch.rows(0, cut))
    assert merged.total.item() / merged.weight == pytest.approx((log_weights.softmax(0) @ values).item(), abs=1e-9)
    assert merged.max_log_weight + math.log(merged.weight) == pytest.approx(log_weights.logsumexp(0).item(), abs=1e-9)


def test_neighbouring_seeds_share_no_replicate():
    first, second = (dqmc.estimate(squared_norm, linear(), n=16, seed=seed).values for seed in (0, 1))
    assert len(torch.cat([first, second]).unique()) == 32


def test_f_is_never_called_where_the_density_is_zero():
    def logarithm(x):
        assert (x > 0).all()
        return x[:, 0].log()

    result = dqmc.estimate(logarithm, linear(dim=1), log_prob=distributions.HalfNormal(1.0), batch_size=2, n=256)
    assert_covers(result, -(np.euler_gamma + math.log(2)) / 2, 0.01)


def test_one_replicate_has_a_value_and_no_error_bar():
    result = dqmc.estimate(squared_norm, linear(), log_prob=standard_normal, replicates=1)
    assert result.value == pytest.approx(2, abs=0.02)
    assert result.stderr is None
    with pytest.raises(dqmc.DqmcError, match="at least 2"):
        result.interval()


def test_it_works_inside_inference_mode():
    with torch.inference_mode():
        assert_covers(dqmc.estimate(squared_norm, FLOW, log_prob=MIXTURE.log_prob, n=256), 20, 0.05)


@pytest.mark.parametrize("sampler", ["sobol", "lhs"])
def test_a_tolerance_doubles_n_and_reuses_its_points(sampler):
    seen, transport = [], linear()
    result = dqmc.estimate(lambda x: seen.append(len(x)) or squared_norm(x), transport, rel_tol=3e-4, sampler=sampler)
    assert result.stopped_by == "tolerance"
    assert sum(seen) == 16 * (result.n if sampler == "sobol" else 2 * result.n - 256)
    fixed, half = (dqmc.estimate(squared_norm, transport, n=n, sampler=sampler) for n in (result.n, result.n // 2))
    torch.testing.assert_close(result.values, fixed.values)
    assert result.half_width() <= 3e-4 * result.value < half.half_width()


def test_a_spent_budget_says_so():
    with pytest.warns(dqmc.DqmcWarning, match="Raise max_n"):
        result = dqmc.estimate(squared_norm, linear(), abs_tol=1e-12, max_n=1000)
    assert (result.stopped_by, result.n) == ("budget", 512)


def test_a_folded_step_is_an_error_or_on_request_a_warning():
    folding = mixture_flow([[0.2], [-0.2]], std=0.01, solver=Euler(1), prediction="noise")
    folding.network.forward = lambda x, t: x + torch.tanh(3 * x)
    options = {"log_prob": standard_normal, "n": 64}
    with pytest.raises(dqmc.FoldError, match=r"step 1.*more solver steps"):
        dqmc.estimate(squared_norm, folding, **options)
    with pytest.warns(dqmc.DqmcWarning) as warned:
        assert dqmc.estimate(squared_norm, folding, allow_folds=True, **options).folded_steps == (1,)
    assert any("folded at step 1" in str(warning.message) for warning in warned)
    with pytest.raises(dqmc.FoldError):
        dqmc.estimate(squared_norm, dqmc.from_callable(torch.sin, 1, invertible=True), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "n must be"),
        ({"replicates": 0}, "replicates must be"),
        ({"f": lambda x: x[:, 0].log()}, "f returned NaN"),
        ({"f": lambda x: x.mean()}, "one row for each sample"),
        ({"f": lambda x: x[:, :1] - x[:, 1]}, "broadcast"),
        ({"f": lambda x: {"a": x, "b": x.sum()}}, "one row for each"),
        ({"log_prob": lambda x: x[:, :1]}, r"shape \(64, 1\)"),
        ({"log_prob": lambda x: x[:, 0].log()}, "log_prob returned nan"),
        ({"log_prob": lambda x: 0 * x[:, 0] - math.inf}, "Every weight is zero"),
        ({"log_prob": lambda x: standard_normal(x) - 900, "normalized": True}, "not normalized"),
        ({"log_prob": distributions.Normal(torch.zeros(3), 1)}, "3 dimensions"),
        ({"normalized": True}, "there is none"),
        ({"base": "wide"}, "plain estimator would be wrong"),
        ({"base": "gausian"}, "Did you mean 'gaussian'"),
        ({"abs_tol": 0.1, "replicates": 1}, "needs an error bar"),
        ({"steps": 4}, "own solver"),
        ({"f": lambda x: x > 0, "rotation": "gradient"}, "differentiable"),
        ({"transport": torch.sin}, "latent_shape"),
        ({"transport": torch.log, "latent_shape": 2}, "NaN or infinite samples"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        dqmc.estimate(**{"f": squared_norm, "transport": linear(), "n": 64} | options)


def test_a_control_variate_has_the_fine_solvers_expectation():
    fine, coarse = (dqmc.estimate(squared_norm, FLOW, steps=steps) for steps in (32, 4))
    controlled, rebatched = (
        dqmc.estimate(squared_norm, FLOW, steps=32, control_steps=4, n=256, replicates=8, batch_size=size)
        for size in (256, 31)
    )
    assert_covers(controlled, fine.value, abs(fine.value - coarse.value) / 20)
    torch.testing.assert_close(controlled.values, rebatched.values)
    with pytest.raises(dqmc.DqmcError, match="exact already"):
        dqmc.estimate(squared_norm, FLOW, log_prob=MIXTURE.log_prob, control_steps=2)


@pytest.mark.parametrize("log_weights", [[0.0, -1.0], [2.0, 2.0]])
def test_the_plain_rule_refuses_noise_that_has_weights(log_weights):
    batch = Evaluated(torch.ones(2), torch.tensor(log_weights, dtype=torch.float64))
    with pytest.raises(dqmc.DqmcError, match="Importance"):
        summarize([[Sums.of(batch, weighted=False)]], dqmc.estimators.Plain(), 0.0)
