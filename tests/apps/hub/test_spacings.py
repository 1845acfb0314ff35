"""Step counts are refused by what they do to diffusers' own loop, with the exact network for Gaussian data."""

import re

import diffusers
import pytest
import torch

import dqmc
from dqmc.apps.hub.pretrained import check_steps

VARIANCE = 0.25
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


class Exact(torch.nn.Linear):
    def __init__(self, scheduler):
        super().__init__(1, 1)
        self.levels = getattr(scheduler, "alphas_cumprod", None)

    def forward(self, x, t, return_dict=False):
        if self.levels is None:
            u = t / 1000
            return ((u - (1 - u) * VARIANCE) * x / (u**2 + (1 - u) ** 2 * VARIANCE),)
        a = self.levels[t]
        return ((1 - a).sqrt() * x / (a * VARIANCE + 1 - a),)


def wrapped(scheduler, steps, **options):
    return dqmc.from_diffusers(Exact(scheduler), scheduler, steps, latent_shape=(1, 1, 1), **options)


def spread_by_hand(scheduler, steps):
    scheduler.set_timesteps(steps)
    x = torch.ones(1, 1, 1, 1)
    for t in scheduler.timesteps:
        x = scheduler.step(Exact(scheduler)(x, t)[0], t, x).prev_sample
    return x.item()


@pytest.mark.parametrize("name", ["DDIMScheduler", "PNDMScheduler"])
@pytest.mark.parametrize(("spacing", "steps"), [("trailing", 350), ("trailing", 150), ("linspace", 400)])
def test_a_count_that_changes_the_samples_is_refused_and_those_that_are_named_do_not(name, spacing, steps):
    options = {"clip_sample": False} if name == "DDIMScheduler" else {"skip_prk_steps": True}
    scheduler = getattr(diffusers, name)(timestep_spacing=spacing, **options)
    assert spread_by_hand(scheduler, steps) > 1.05 * VARIANCE**0.5
    with pytest.raises(dqmc.DqmcError, match="other times") as refusal:
        wrapped(scheduler, steps)
    for count in map(int, re.search(r"Use (\d+) or (\d+) steps", str(refusal.value)).groups()):
        assert wrapped(scheduler, count)(torch.ones(1, 1, 1, 1)).item() == pytest.approx(VARIANCE**0.5, rel=0.03)
    with pytest.raises(dqmc.DqmcError, match="other times"):
        dqmc.estimate(torch.square, wrapped(scheduler, 100), steps=steps)


@pytest.mark.parametrize("name", ["DDIMScheduler", "DDPMScheduler", "PNDMScheduler", "EulerDiscreteScheduler"])
def test_ordinary_counts_work_at_the_default_spacing(name):
    latent_models = {"beta_schedule": "scaled_linear", "beta_start": 0.00085, "beta_end": 0.012, "steps_offset": 1}
    for scheduler in (getattr(diffusers, name)(**options) for options in ({}, latent_models)):
        for steps in (4, 7, 20, 28, 30, 50, 64, 75, 100, 128, 150, 200, 250, 300, 500):
            check_steps(scheduler, steps)
    for steps in (256, 350, 400):  # a latent model's signal is still strong where these begin
        check_steps(getattr(diffusers, name)(), steps)


@pytest.mark.parametrize(("options", "steps"), [({"timestep_spacing": "trailing"}, 61), ({"steps_offset": 1}, 1000)])
def test_a_time_that_the_model_does_not_have_is_named(options, steps):
    with pytest.raises(dqmc.DqmcError, match=r"lists time (-1|1000) ") as refusal:
        wrapped(diffusers.DDIMScheduler(**options), steps)
    assert "from_sampler" not in str(refusal.value)


def test_added_noise_forgets_a_late_start_unless_it_is_very_late():
    scheduler = diffusers.DDPMScheduler(beta_schedule="squaredcos_cap_v2")
    for steps in (128, 150, 300):
        check_steps(scheduler, steps)
    with pytest.raises(dqmc.DqmcError, match="begins at time 500"):
        check_steps(scheduler, 501)


def test_one_step_from_no_signal():
    check_steps(diffusers.DDIMScheduler(timestep_spacing="trailing", rescale_betas_zero_snr=True), 1)


def test_no_other_count_than_the_users_is_tried():
    scheduler = diffusers.DDPMScheduler(num_train_timesteps=3, beta_start=0.3, beta_end=0.99)
    assert dqmc.ensemble(wrapped(scheduler, 3), n=4, replicates=2).run.stratified_share == 1
    assert not wrapped(scheduler, 1).traits.adds_noise and wrapped(scheduler, 1).with_steps(3).traits.adds_noise


def test_a_flows_shift_goes_to_its_scheduler():
    scheduler = diffusers.FlowMatchEulerDiscreteScheduler(use_dynamic_shifting=True)
    with pytest.raises(dqmc.DqmcError, match=r"`mu` must be passed.* No nearby count works"):
        wrapped(scheduler, 8)
    assert wrapped(scheduler, 100, mu=1.0)(torch.ones(1, 1, 1, 1)).item() == pytest.approx(VARIANCE**0.5, rel=0.03)
