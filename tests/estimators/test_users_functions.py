"""f, log_prob and maps as people write them."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pandas
import pytest
import torch
from torch import nn

import dqmc
from dqmc.devices import full_precision
from dqmc.transport import Euler, FlowTransport
from dqmc.transport.adapters import Adapter
from tests.exact import random_mlp, standard_normal

pytestmark = pytest.mark.filterwarnings("error::dqmc.DqmcWarning")
SMALL = {"n": 256, "replicates": 8}
WIDE = dqmc.from_callable(lambda z: 1.5 * z, 1, invertible=True)


def first(x):
    return x[:, 0]


def assert_holds(result, truth, within=0.01):
    assert abs(result.value - truth) < result.half_width(0.999) + 1e-6 < within


def subtracting(x):
    x -= 0.5
    return -x.square().sum(1) / 2


def subtracting_through_numpy(x):
    values = x.numpy()
    values -= 0.5
    return -(values**2).sum(1) / 2


@pytest.mark.parametrize(
    "log_prob",
    [
        subtracting,
        subtracting_through_numpy,
        lambda x: [-((v - 0.5) ** 2) / 2 - 1e7 for v in x[:, 0].tolist()],
        lambda x: pandas.Series(-((x[:, 0].double().numpy() - 0.5) ** 2) / 2 - 1e9),
        lambda x: -(x - 0.5).square().sum(1) / 2 - 3e7,
        lambda x: -np.sum((x.astype(float) - 0.5) ** 2, axis=1) / 2,
        lambda point: -math.pow(point[0] - 0.5, 2) / 2,
        lambda point: (-np.sum((point - 0.5) ** 2) / 2, "a blob"),
    ],
    ids=["in place", "NumPy view", "list", "series", "large float32", "NumPy", "one point", "emcee blobs"],
)
def test_densities(log_prob):
    assert_holds(dqmc.estimate(first, WIDE, log_prob=log_prob, **SMALL), 0.5)


def test_a_density_of_one_point_is_not_misled_by_a_batch_of_its_own_length():
    transport = dqmc.from_callable(lambda z: 1.2 * z, 2, invertible=True)
    result = dqmc.estimate(
        first, transport, log_prob=lambda t: -((t[0] - 0.5) ** 2 + t[1] ** 2) / 2, batch_size=2, **SMALL
    )
    assert_holds(result, 0.5, 0.1)


def test_f_and_maps_may_change_their_argument():
    doubling = dqmc.from_callable(lambda z: z.mul_(1.5), 1, invertible=True)
    assert_holds(dqmc.estimate(lambda x: x.square_()[:, 0], doubling, log_prob=standard_normal, **SMALL), 1)
    members = dqmc.ensemble(WIDE)
    before = members.samples.clone()
    members.mean(torch.Tensor.neg_)
    assert torch.equal(members.samples, before)


@pytest.mark.parametrize(
    "log_prob",
    [lambda x: standard_normal(x.float()) - 3e7, lambda x: (standard_normal(x.float()) - 1e6).double() + 1e6]
    + [lambda x, by=by: (standard_normal(x) - by).bfloat16().float() for by in (900, 9000)],
    ids=["large", "large, then shifted back", "bfloat16 in a few steps", "bfloat16 in one or two"],
)
def test_rounding_that_cannot_be_cured_is_flagged(log_prob):
    with pytest.warns(dqmc.DqmcWarning) as said:
        dqmc.estimate(torch.square, WIDE, log_prob=log_prob, **SMALL)
    assert any("rounded in steps" in str(each.message) for each in said)


def test_a_density_with_steps_and_a_sentinel_beside_its_support_is_right():
    def log_prob(x):
        return torch.where(x[:, 0].abs() < 1, (x[:, 0] > 0).float(), -1e30)

    assert_holds(dqmc.estimate(first, WIDE, log_prob=log_prob, **SMALL), math.tanh(0.5) / 2, 0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(
            ({"log_prob": lambda x, v=v: x.new_full((len(x),), v, dtype=torch.float64)}, "stands for zero")
            for v in (-1e10, -1e300)
        ),
        ({"log_prob": lambda x: standard_normal(x) - standard_normal(x).max()}, "other rows of its batch"),
        ({"f": lambda x: np.ma.masked_greater(x.numpy(), 1)}, "masked"),
        ({"f": lambda x: pandas.Series([None] * len(x), dtype="Float64")}, "NaN|Series"),
        ({"f": lambda x: ["a"] * len(x)}, "tensor of numbers"),
    ],
)
def test_what_would_be_wrong_is_refused(options, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        dqmc.estimate(**{"f": first, "transport": WIDE, **SMALL} | options)


def test_what_f_returns_keeps_its_precision():
    for wrap in (list, pandas.Series, lambda v: pandas.DataFrame({"a": v}), lambda v: np.array(v, ">f8")[::-1][::-1]):
        result = dqmc.estimate(lambda x, wrap=wrap: wrap([1e9 + v**2 for v in x[:, 0].tolist()]), WIDE, **SMALL)
        assert float(result.value) - 1e9 == pytest.approx(2.25, abs=0.05)


@pytest.mark.parametrize("scale", [1e-170, 1e170])
@pytest.mark.parametrize("options", [{}, {"log_prob": standard_normal, "n": 1024}, {"rel_tol": 1e-3}])
def test_any_size_of_f_keeps_its_error_bar(scale, options):
    plain, scaled = (
        dqmc.estimate(lambda x, s=s: s * x[:, 0].double().cos(), WIDE, **SMALL | options) for s in (1, scale)
    )
    assert (scaled.value / scale, scaled.error / scale, scaled.n) == pytest.approx((plain.value, plain.error, plain.n))


class Hiding(nn.Linear):
    @torch.no_grad()
    def forward(self, x, t):
        return 0.2 * x.tanh()


@pytest.mark.parametrize(
    "transport",
    [
        dqmc.from_callable(lambda z: z + z.detach().tanh(), 1, invertible=True),
        dqmc.from_callable(lambda z: 1.3 * z + 0.02 * torch.from_numpy(np.sin(z.detach().numpy())), 3, invertible=True),
        FlowTransport(Hiding(1, 1), 2, prediction="drift", solver=Euler(4)),
    ],
    ids=["detach", "a small part in NumPy", "a network under no_grad"],
)
def test_a_jacobian_that_misses_part_of_the_map_is_refused(transport):
    with pytest.raises(dqmc.DqmcError, match="finite differences"):
        dqmc.estimate(first, transport, log_prob=standard_normal, **SMALL)


@pytest.mark.parametrize(
    "function",
    [
        lambda z: nn.functional.leaky_relu(z, 0.5),
        lambda z: 3000 + z,
        lambda z: z + (30 * z).tanh(),
        lambda z: 1e-6 * z.sinh(),
    ],
    ids=["kink", "offset", "sharp", "tiny"],
)
def test_a_true_jacobian_passes(function):
    for dim in (1, 5):
        assert dqmc.from_callable(function, dim, invertible=True).verify(weighted=True, batch_size=64) is None


@pytest.mark.parametrize("kind", ["batch norm", "dropout"])
def test_modules_whose_training_mode_matters_are_refused_and_left_alone(kind):
    norm = nn.BatchNorm1d(1, affine=False)
    norm.running_mean.fill_(-0.5)
    model = nn.Sequential(norm.train(kind == "batch norm"), nn.Dropout(0.5).train(kind == "dropout"))
    with pytest.raises(dqmc.DqmcError, match=r"Call \.eval"):
        dqmc.from_callable(lambda z: model(z), 1)
    with pytest.raises(dqmc.DqmcError, match=r"Call \.eval"):
        dqmc.estimate(lambda x: model(x)[:, 0] > 99, torch.clone, latent_shape=1, **SMALL)
    assert (norm.running_mean.item(), norm.num_batches_tracked.item()) == (-0.5, 0)
    assert any(layer.training for layer in model)
    for layer in model:
        layer.eval()
    assert_holds(dqmc.estimate(lambda x: model(x)[:, 0], dqmc.from_callable(model, 1), **SMALL), 1)
    assert model.training
    network = random_mlp((1,))
    FlowTransport(network, 1)(torch.zeros(1, 1))
    assert network.training


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda z: z - z.mean(0), "other rows"),
        (lambda z: z + torch.randn(z.shape, generator=torch.Generator().manual_seed(0)), "place among them"),
        (lambda z: nn.functional.dropout(z, 0.1), "two different samples"),
    ],
)
def test_a_map_that_is_no_function_of_each_row_is_refused(function, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        dqmc.estimate(first, function, latent_shape=100, **SMALL)


def test_autocast_and_reduced_products_do_not_reach_the_weights():
    matrix = torch.linalg.qr(dqmc.randn(64, 64, seed=0)).Q * 1.002
    transport = dqmc.from_callable(lambda z: z @ matrix, 64, invertible=True)

    def run():
        return dqmc.estimate(first, transport, log_prob=standard_normal, n=32, replicates=2).values

    exact = run()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", torch.bfloat16):
            assert torch.equal(run(), exact)
            assert (torch.get_float32_matmul_precision(), torch.is_autocast_enabled("cpu")) == ("medium", True)
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.skipif(not hasattr(torch.backends.mkldnn, "matmul"), reason="this torch has only the older switches")
def test_the_newer_precision_switches_are_overridden_and_put_back():
    switches = [torch.backends.mkldnn.matmul, torch.backends.mkldnn.conv, torch.backends.cudnn.conv]
    before = [switch.fp32_precision for switch in switches]
    switches[1].fp32_precision = "bf16"
    try:
        with full_precision(torch.device("cuda")):
            assert {switch.fp32_precision for switch in switches} <= {"none", "ieee"}
        assert [switch.fp32_precision for switch in switches] == [before[0], "bf16", before[2]]
    finally:
        switches[1].fp32_precision = before[1]


def test_numpy_integers_work_and_never_reach_a_checkpoint(tmp_path):
    i = np.int64
    fitted = dqmc.fit(
        dqmc.randn(i(64), np.array([2]), seed=0),
        seed=i(1),
        width=i(4),
        train_steps=i(2),
        constraints={i(0): [i(-9), 9]},
    )
    fitted.using(steps=i(6)).save(tmp_path / "model.ckpt")
    options = {"n": 64, "replicates": 2, "seed": 1, "batch_size": 9, "control_steps": 2, "max_n": 64}
    found = (
        dqmc.estimate(first, dqmc.load(tmp_path / "model.ckpt"), **{k: kind(v) for k, v in options.items()})
        for kind in (int, i)
    )
    assert torch.equal(*(result.values for result in found))


@dataclass(frozen=True)
class Damped(Euler):
    damping: float = 1.0

    def step(self, model, x, t, s):
        return x + self.damping * (s - t) * model.velocity(x, t)


class Undeclared(Euler):
    def __init__(self, steps=4, spacing="linear", factor=1.0):
        super().__init__(steps, spacing)
        vars(self)["damping"] = factor


def test_a_users_solver_keeps_its_options(trained, tmp_path):
    transport = dqmc.load(trained.path, solver=Damped(4, damping=0.5)).using(steps=8)
    transport.save(tmp_path / "model.ckpt")
    assert dqmc.load(tmp_path / "model.ckpt", trust=True, steps=9).solver == Damped(9, damping=0.5)
    transport = transport.using(Undeclared(factor=0.5)).using(steps=8)
    assert transport.solver.damping == 0.5
    with pytest.raises(dqmc.DqmcError, match="all its options"):
        transport.save(tmp_path / "model.ckpt")


def test_a_compiled_f_gets_no_warning_of_our_hooks_and_leaves_no_filter_behind():
    f = torch.compile(nn.Linear(1, 1), backend="eager")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*global hooks")
        before = list(warnings.filters)
        Adapter("f", f)(torch.ones(2, 1))
        assert warnings.filters == before


def test_a_filter_that_f_sets_in_its_first_call_stays():
    def f(x):
        warnings.filterwarnings("ignore", message="the user's own")
        return x

    with warnings.catch_warnings():
        before = list(warnings.filters)
        Adapter("f", f)(torch.ones(2, 1))
        assert warnings.filters[0][1].pattern == "the user's own" and warnings.filters[1:] == before
