"""What `auto` chooses on images, and error bars on mirrored members."""

import math

import numpy as np
import pytest
import torch
from scipy import fft, stats

import dqmc
from dqmc.estimators.mirroring import GROUP, GroupNoise, Variances
from dqmc.samplers import Mirrored

SHAPE = (2, 12, 12)
COSINES = torch.from_numpy(fft.dct(np.eye(12), norm="ortho", axis=0)).float()
WAVES = 1 + torch.arange(12.0) ** 2


def smooth(z, power=-1.0):
    """A field of variance 1 on average, whose spectrum falls like that of a photograph."""
    amplitudes = (WAVES[:, None] * WAVES) ** power
    return COSINES.T @ (amplitudes / amplitudes.square().mean().sqrt() * (COSINES @ z @ COSINES.T)) @ COSINES


MODELS = {
    "saturated and nearly odd": (lambda z: (2 * smooth(z) + 0.1).tanh(), "mirrored Cosine"),
    "even": (lambda z: smooth(z).abs(), ("Latin", "Cosine")),
    "a sum of single effects": (lambda z: smooth(z) + 0.2 * z.tanh(), "Latin"),
    "odd, but rough": (lambda z: (z + z.roll(1, 3)).tanh(), "Latin"),
    "a few numbers": (lambda z: smooth(z).tanh()[:, 0, 0, :3], "Latin"),
}


def model(name):
    return dqmc.from_callable(MODELS[name][0], SHAPE)


@pytest.mark.parametrize("name", MODELS)
def test_auto_chooses_from_the_model(name):
    for seed in range(4):
        assert dqmc.ensemble(model(name), 128, 8, seed=seed).run.latent.startswith(MODELS[name][1])


def test_the_pilots_variances_are_those_of_a_known_polynomial():
    z = GroupNoise(0, 0, GROUP * 8000).draw(0, (8, 8), torch.device("cpu"), torch.float64)
    parts = [z.mean(1) * 8, z[:, 0] ** 2, z[:, 0] * z[:, 1] * z[:, 2], z @ (-1.0) ** torch.arange(64).double() / 8]
    found = Variances.of(torch.stack(parts, 1).view(-1, GROUP, 4))
    assert found.odd.tolist() == pytest.approx([1, 0, 1, 1], rel=0.15, abs=1e-9)
    assert found.even.tolist() == pytest.approx([0, 2, 0, 0], rel=0.15, abs=1e-9)
    assert found.interactions.tolist() == pytest.approx([0, 0, 1, 0], rel=0.15, abs=1e-9)
    assert found.rest[[0, 3]].tolist() == pytest.approx([0, 1], abs=0.1)


def test_auto_then_beats_both_peers_and_its_spread_beats_that_of_plain_pairs():
    transport = model("saturated and nearly odd")
    options = {"n": 64, "replicates": 32, "samplers": ["auto", "antithetic", "lhs"]}
    gains = dqmc.compare(lambda x: x, transport, **options)
    assert gains["auto"].value > 1.3 * gains["antithetic"].value > 1.3 * gains["lhs"].value
    spreads = [
        dqmc.ensemble(transport, 64, 32, sampler=name).samples.square().mean(1) for name in ("auto", "antithetic")
    ]
    assert 1.3 * spreads[0].var(0).sum() < spreads[1].var(0).sum()


def test_an_even_f_gets_the_net_without_the_mirror():
    result = dqmc.estimate(lambda x: x.std((1, 2, 3)), model("saturated and nearly odd"), n=64)
    assert result.latent.startswith("Cosine") and not result.mirrored


@pytest.mark.parametrize(
    ("n", "replicates", "pilot"),
    [(8, 16, 0), (16, 7, 0), (33, 8, 0), (16, 8, 9), (128, 8, 9), (128, 9, 18), (256, 40, 144)],
)
def test_the_pilot_follows_the_run_and_is_counted(n, replicates, pilot):
    made = []

    def sample(n):
        made.append(n)
        return MODELS["saturated and nearly odd"][0](torch.randn(n, *SHAPE))

    transport = dqmc.from_sampler(sample).for_a_run()
    run = dqmc.ensemble(transport, n, replicates).run
    assert (run.pilot_evaluations, run.mirrored) == (pilot, pilot > 0)
    assert run.cost == n * replicates + pilot == sum(made) - transport.checked_samples.total()


def test_a_model_that_adds_noise_keeps_its_hypercube_after_three_samples():
    run = dqmc.ensemble(dqmc.from_sampler(lambda n: (2 * noisy_walk(n, 16) - 2).tanh()), 32).run
    assert run.latent.startswith("Latin") and run.pilot_evaluations == 3


def test_code_that_cannot_make_a_single_sample_keeps_working():
    def sample(n):
        return torch.randn(n, *SHAPE).squeeze().flatten(1).tanh()

    assert dqmc.ensemble(dqmc.from_sampler(sample), 32, batch_size=2).run.latent.startswith("Latin")


def test_an_automatic_rotation_gives_way_to_the_net():
    assert dqmc.estimate(lambda x: x, model("saturated and nearly odd"), n=32, rotation="auto").mirrored


def test_flat_noise_and_named_samplers_get_no_pilot():
    assert dqmc.ensemble(dqmc.from_sampler(lambda n: torch.randn(n, 300)), 32).run.pilot_evaluations == 0
    assert dqmc.ensemble(model("even"), 32, sampler="lhs").run.pilot_evaluations == 0


def noisy_walk(n, steps):
    return 1 + sum(smooth(torch.randn(n, *SHAPE)) for _ in range(steps)) / steps**0.5


@pytest.mark.parametrize("sampler", ["mirrored", Mirrored("lhs")], ids=repr)
@pytest.mark.parametrize(
    ("sample", "options"),
    [
        (noisy_walk, {"n": 33, "batch_size": 5}),
        (noisy_walk, {"n": 32, "control_steps": [1]}),
        (noisy_walk, {"n": 32, "control_steps": 2}),
        (noisy_walk, {"n": 8, "abs_tol": 1e-9, "max_n": 32}),
        (lambda n, steps: torch.cat([noisy_walk(1, steps) for _ in range(n)]), {"n": 32}),
    ],
    ids=["odd sizes", "levels", "a control", "a tolerance", "by calls"],
)
@pytest.mark.filterwarnings("ignore:The budget ran out")
def test_every_way_to_run_has_the_right_mean(sampler, sample, options):
    transport = dqmc.from_sampler(sample, steps=4)
    result = dqmc.estimate(lambda x: x.square().mean((1, 2, 3)), transport, sampler=sampler, replicates=12, **options)
    assert abs(result.value - 2) < result.half_width(0.999) < 1


def test_statistics_of_mirrored_members_match_closed_forms():
    members = dqmc.ensemble(dqmc.from_sampler(lambda n: 2 * torch.randn(n, 20, 20)), 4, 8, sampler="mirrored")
    assert members.var().value.mean() == pytest.approx(4, rel=0.04)
    assert members.crps(0.0).value.mean() == pytest.approx(2 * (2**0.5 - 1) / math.pi**0.5, rel=0.04)
    cases = [(0.0, truth) for truth in dqmc.randn(32, (20, 20), sampler="iid", seed=1)]
    scores = dqmc.score(lambda n, _: torch.randn(n, 20, 20), cases, n=2, sampler="mirrored")
    assert scores["fair_crps"].value == pytest.approx(math.pi**-0.5, rel=0.02)
    assert scores["spread_skill"].value == pytest.approx(1, rel=0.03)


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
def test_a_pair_is_one_piece_of_evidence_for_an_even_event():
    """N mirrored points are then N / 2 independent ones, each counted twice, and must get their error bar."""
    transport = dqmc.from_callable(lambda z: z, 1)

    def error(sampler, n):
        return dqmc.estimate(lambda z: z[:, 0].abs() > 2.5, transport, n=n, replicates=8, sampler=sampler).error

    assert error("antithetic", 64) == pytest.approx(error("iid", 32), rel=1e-6)
    level = stats.halfnorm.ppf(0.9)
    quantiles = [dqmc.ensemble(transport, 16, seed=seed, sampler="antithetic").quantile(0.9, abs) for seed in range(60)]
    assert np.mean([abs(each.value - level).item() < each.half_width().item() for each in quantiles]) >= 0.9
