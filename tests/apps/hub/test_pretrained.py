import copy
import types

import diffusers
import pytest
import torch
from diffusers.models.unets.unet_2d import UNet2DOutput
from scipy import stats
from torch.overrides import TorchFunctionMode

import dqmc
from dqmc.noise.rqmc import RQMCNoise
from dqmc.samplers.randomization import Randomization

BLOCKS = {"block_out_channels": (8, 8), "layers_per_block": 1, "norm_num_groups": 4, "sample_size": 8}
BLOCKS |= {"in_channels": 2, "out_channels": 2}


@pytest.fixture(scope="module")
def unet():
    torch.manual_seed(0)
    return diffusers.UNet2DModel(down_block_types=["DownBlock2D"] * 2, up_block_types=["UpBlock2D"] * 2, **BLOCKS)


@torch.no_grad()
def documented_loop(unet, scheduler, steps, z, step_options=None, **conditioning):
    scheduler.set_timesteps(steps)
    x = z * scheduler.init_noise_sigma
    for t in scheduler.timesteps:
        x = scheduler.step(
            unet(scheduler.scale_model_input(x, t), t, **conditioning).sample, t, x, **step_options or {}
        ).prev_sample
    return x


@pytest.mark.parametrize("prediction", ["epsilon", "v_prediction"])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (diffusers.DDIMScheduler, {"clip_sample": True}),
        (diffusers.DDIMScheduler, {"clip_sample": False}),
        (diffusers.EulerDiscreteScheduler, {}),
        (diffusers.DPMSolverMultistepScheduler, {}),
    ],
)
def test_it_equals_diffusers_own_loop(unet, kind, options, prediction):
    z = dqmc.randn(4, (2, 8, 8), seed=0)
    transport = dqmc.from_diffusers(unet, kind(prediction_type=prediction, **options), steps=5)
    expected = documented_loop(unet, kind(prediction_type=prediction, **options), 5, z)
    for _ in range(2):  # a scheduler keeps a position, which must not carry over
        torch.testing.assert_close(transport(z), expected, atol=1e-4, rtol=0)


def test_it_equals_a_real_pipeline(unet):
    pipeline = diffusers.DDIMPipeline(unet, diffusers.DDIMScheduler())
    pipeline.set_progress_bar_config(disable=True)
    images = pipeline(2, torch.Generator().manual_seed(3), num_inference_steps=4, output_type="np").images
    z = torch.randn(2, 2, 8, 8, generator=torch.Generator().manual_seed(3))
    ours = dqmc.from_diffusers(unet, pipeline.scheduler, steps=4)(z)
    torch.testing.assert_close(
        (ours / 2 + 0.5).clamp(0, 1), torch.from_numpy(images).permute(0, 3, 1, 2), atol=1e-4, rtol=0
    )


def test_conditioning_is_passed_through():
    torch.manual_seed(0)
    blocks = {"down_block_types": ["CrossAttnDownBlock2D", "DownBlock2D"], "up_block_types": ["UpBlock2D"] * 2}
    unet = diffusers.UNet2DConditionModel(cross_attention_dim=6, attention_head_dim=2, **blocks, **BLOCKS)
    text, z = torch.randn(1, 3, 6), dqmc.randn(2, (2, 8, 8), seed=0)
    transport = dqmc.from_diffusers(unet, diffusers.DDIMScheduler(), steps=3, encoder_hidden_states=text)
    expected = documented_loop(unet, diffusers.DDIMScheduler(), 3, z, encoder_hidden_states=text.repeat(2, 1, 1))
    torch.testing.assert_close(transport(z), expected, atol=1e-4, rtol=0)
    with pytest.raises(dqmc.DqmcError, match="one condition"):
        dqmc.from_diffusers(unet, diffusers.DDIMScheduler(), 2, encoder_hidden_states=text.repeat(2, 1, 1))


STOCHASTIC = {
    "DDPM": (diffusers.DDPMScheduler, {}, {}),
    "DDIM with eta": (diffusers.DDIMScheduler, {}, {"eta": 0.7}),
    "Euler ancestral": (diffusers.EulerAncestralDiscreteScheduler, {"prediction_type": "v_prediction"}, {}),
    "SDE DPM-Solver": (diffusers.DPMSolverMultistepScheduler, {"algorithm_type": "sde-dpmsolver++"}, {}),
}


class Replay(TorchFunctionMode):
    """Hands diffusers the given noise in place of its own."""

    def __init__(self, draws):
        super().__init__()
        self.draws = draws

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        return next(self.draws).view_as(result) if func is torch.randn else result


@pytest.mark.parametrize("name", STOCHASTIC)
def test_a_stochastic_scheduler_equals_diffusers_own_loop_on_the_same_noise(unet, name):
    kind, options, step_options = STOCHASTIC[name]
    noise = RQMCNoise(Randomization(dqmc.samplers.Sobol(), 4, 0), 0, 4)
    ours = dqmc.from_diffusers(unet, kind(**options), steps=5, **step_options).generate(noise)
    draws = (noise.draw(number, 128, torch.device("cpu"), torch.float32) for number in range(9))
    with Replay(draws):
        expected = documented_loop(unet, kind(**options), 5, torch.randn(4, 2, 8, 8), step_options)
    torch.testing.assert_close(ours, expected, atol=1e-4, rtol=1e-5)
    assert len(list(draws)) < 5


class Shrinking(torch.nn.Linear):
    def forward(self, x, t, return_dict=True):
        return UNet2DOutput(0.8 * x.tanh()) if return_dict else (0.8 * x.tanh(),)


@pytest.mark.parametrize("name", STOCHASTIC)
def test_a_stochastic_scheduler_has_diffusers_own_law(name):
    kind, options, step_options = STOCHASTIC[name]
    model = Shrinking(1, 1)
    transport = dqmc.from_diffusers(model, kind(**options), 6, latent_shape=(1, 2, 2), **step_options)
    members = dqmc.ensemble(transport, n=256, replicates=4)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        theirs = documented_loop(model, kind(**options), 6, torch.randn(2048, 1, 2, 2), step_options)
    assert stats.ks_2samp(members.samples.flatten(), theirs.flatten()).pvalue > 0.01
    assert members.run.stratified_share == 1


def test_a_brownian_tree_gets_the_same_numbers_when_it_asks_again():
    import torchsde

    def sample(n):
        tree = torchsde.BrownianInterval(0.0, 1.0, size=(n, 2), entropy=7, cache_size=0)
        return torch.stack([tree(0.0, 0.3), tree(0.3, 1.0), tree(0.0, 0.3), tree(0.0, 1.0)], dim=1)

    members = dqmc.ensemble(dqmc.from_sampler(sample), n=128, replicates=4)
    first, second, again, whole = members.samples.unbind(2)
    assert torch.equal(first, again)
    torch.testing.assert_close(first + second, whole, atol=1e-5, rtol=0)
    assert members.var().value[:, 0].tolist() == pytest.approx([0.3, 0.7, 0.3, 1], rel=0.15)


def test_a_whole_pipeline_works_through_from_sampler_and_stratify(unet):
    pipeline = diffusers.DDPMPipeline(unet, diffusers.DDPMScheduler())
    pipeline.set_progress_bar_config(disable=True)

    def sample(n, steps=3):
        return pipeline(batch_size=n, num_inference_steps=steps, output_type="np").images

    result = dqmc.estimate(lambda x: x, dqmc.from_sampler(sample, steps=3), n=16, replicates=4)
    ours = dqmc.estimate(
        lambda x: (x / 2 + 0.5).clamp(0, 1), dqmc.from_diffusers(unet, pipeline.scheduler, 3), n=16, replicates=4
    )
    torch.testing.assert_close(result.value.permute(2, 0, 1), ours.value, atol=1e-4, rtol=0)
    with dqmc.stratify(4, seed=0) as members:
        sample(4)
    assert members.stratified_share == result.stratified_share == 1


def test_the_model_is_left_in_its_mode(unet):
    dqmc.from_diffusers(unet.train(), diffusers.DDIMScheduler(), 2)(dqmc.randn(2, (2, 8, 8), seed=0))
    assert all(module.training for module in unet.modules())


def test_the_global_generator_is_left_alone(unet):
    state = torch.get_rng_state()
    transport = dqmc.from_diffusers(unet, diffusers.EulerDiscreteScheduler(), steps=2)
    dqmc.estimate(lambda x: x.mean((1, 2, 3)), transport, n=4, replicates=2)
    assert torch.equal(state, torch.get_rng_state())


def test_weights_are_refused(unet):
    with pytest.raises(dqmc.DqmcError, match="one-to-one"):
        dqmc.estimate(lambda x: x, dqmc.from_diffusers(unet, diffusers.DDIMScheduler(), 2), log_prob=torch.sum, n=4)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda z: z + torch.randn_like(z), "two different samples"),
        (lambda z: z.sum(), "one row"),
        (lambda z: {}, "dict"),
    ],
)
def test_a_bad_callable_is_refused(function, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        dqmc.from_callable(function, 3)


def test_a_learned_variance_is_used_as_the_pipeline_uses_it():
    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"], "block_out_channels": [32]}
    network = diffusers.UNet2DModel(sample_size=4, out_channels=6, layers_per_block=1, **blocks).eval()
    scheduler = diffusers.DDPMScheduler(variance_type="learned_range")

    def by_hand(n):
        x = torch.randn(n, 3, 4, 4)
        scheduler.set_timesteps(3)
        for t in scheduler.timesteps:
            x = scheduler.step(network(x, t).sample, t, x).prev_sample
        return x

    models = dqmc.from_diffusers(network, scheduler, 3), dqmc.from_sampler(by_hand)
    torch.testing.assert_close(*(dqmc.ensemble(model, 4, 2).samples for model in models))


def test_an_offloaded_model_runs_where_its_hooks_say(unet):
    resting = copy.deepcopy(unet).to("meta")
    resting.conv_in._hf_hook = types.SimpleNamespace(execution_device="cpu")
    resting.forward = unet.forward
    models = (dqmc.from_diffusers(each, diffusers.DDIMScheduler(), 2) for each in (resting, unet))
    torch.testing.assert_close(*(dqmc.ensemble(model, 4, 2).samples for model in models))


@pytest.mark.parametrize("kind", [diffusers.DDPMScheduler, diffusers.DPMSolverMultistepScheduler])
def test_sampling_changes_nothing_of_the_model(unet, kind):
    transport = dqmc.from_diffusers(unet, kind(), steps=3)

    def state():
        modes = [module.training for module in unet.modules()]
        return dict(vars(transport)), repr(vars(transport.scheduler)), modes

    before = state()
    dqmc.ensemble(transport, n=2, replicates=2)
    assert state() == before


def test_weights_may_be_stored_in_float8(unet):
    narrow = copy.deepcopy(unet)
    narrow.enable_layerwise_casting(storage_dtype=torch.float8_e4m3fn, compute_dtype=torch.float32)
    z = dqmc.randn(2, (2, 8, 8), seed=0)
    transport = dqmc.from_diffusers(narrow, diffusers.DDIMScheduler(), steps=2)
    expected = documented_loop(narrow, diffusers.DDIMScheduler(), 2, z)
    torch.testing.assert_close(transport(z), expected, atol=1e-4, rtol=0)
    assert dqmc.ensemble(transport, n=2, replicates=2).samples.isfinite().all()
