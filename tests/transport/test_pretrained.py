import diffusers
import pytest
import torch

import dqmc

BLOCKS = {"block_out_channels": (8, 8), "layers_per_block": 1, "norm_num_groups": 4, "sample_size": 8}
BLOCKS |= {"in_channels": 2, "out_channels": 2}


@pytest.fixture(scope="module")
def unet():
    torch.manual_seed(0)
    return diffusers.UNet2DModel(down_block_types=["DownBlock2D"] * 2, up_block_types=["UpBlock2D"] * 2, **BLOCKS)


@torch.no_grad()
def documented_loop(unet, scheduler, steps, z, **conditioning):
    scheduler.set_timesteps(steps)
    x = z * scheduler.init_noise_sigma
    for t in scheduler.timesteps:
        x = scheduler.step(unet(scheduler.scale_model_input(x, t), t, **conditioning).sample, t, x).prev_sample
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
    z = dqmc.randn(4, (2, 8, 8))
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
    text, z = torch.randn(1, 3, 6), dqmc.randn(2, (2, 8, 8))
    transport = dqmc.from_diffusers(unet, diffusers.DDIMScheduler(), steps=3, encoder_hidden_states=text)
    expected = documented_loop(unet, diffusers.DDIMScheduler(), 3, z, encoder_hidden_states=text.repeat(2, 1, 1))
    torch.testing.assert_close(transport(z), expected, atol=1e-4, rtol=0)
    with pytest.raises(dqmc.DqmcError, match="one condition"):
        dqmc.from_diffusers(unet, diffusers.DDIMScheduler(), encoder_hidden_states=text.repeat(2, 1, 1))


@pytest.mark.parametrize(
    "scheduler",
    [
        diffusers.DDPMScheduler(),
        diffusers.EulerAncestralDiscreteScheduler(),
        diffusers.DPMSolverMultistepScheduler(algorithm_type="sde-dpmsolver++"),
    ],
    ids=lambda scheduler: type(scheduler).__name__,
)
def test_a_stochastic_scheduler_is_refused(unet, scheduler):
    with pytest.raises(dqmc.DqmcError, match=r"adds fresh noise.*gain would be lost"):
        dqmc.from_diffusers(unet, scheduler)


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
