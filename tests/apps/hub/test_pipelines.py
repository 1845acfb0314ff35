"""diffusers pipelines: by name or folder, and with other schedulers."""

import diffusers
import huggingface_hub.constants
import numpy as np
import pytest
import torch
from PIL import Image

import dqmc
from dqmc.apps.hub.pipelines import pipeline_transport
from dqmc.structure import as_tensor
from dqmc.tasks import Pretrained

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:diffusers")
COMMIT = "a1" * 20
JOB = ["experiment=pretrained", "task.steps=2", "n=4", "replicates=2"]
# As in a file, with every value spelled out.
SAVED = {key: value for key, value in diffusers.DDPMScheduler().config.items() if not key.startswith("_")}
COMPATIBLE = sorted(kind.__name__ for kind in diffusers.DDPMScheduler().compatibles)
USABLE = [name for name in COMPATIBLE if name != "EDMEulerScheduler"]


def colour_pipeline():
    torch.manual_seed(0)
    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"], "block_out_channels": [8]}
    unet = diffusers.UNet2DModel(sample_size=(4, 8), norm_num_groups=4, layers_per_block=1, **blocks)
    pipeline = diffusers.DDPMPipeline(unet.eval(), diffusers.DDPMScheduler())
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


@pytest.fixture
def cache(tmp_path, monkeypatch):
    repository = tmp_path / "cache" / "models--someone--tiny"
    pipeline = colour_pipeline()
    pipeline.unet.conv_out.bias.data = torch.tensor([50.0, -50.0, 50.0])  # green
    pipeline.save_pretrained(repository / "snapshots" / COMMIT)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(COMMIT)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    return repository / "snapshots" / COMMIT


def test_a_hub_name_runs_offline_and_its_report_is_in_colour(commands, cache):
    commands.here("evaluate", *JOB, "task.folder=someone/tiny", "hydra.job.chdir=true", "hydra.run.dir=out")
    results = commands.results("out")
    assert results["provenance"]["revision"] == COMMIT
    assert results["summary"]["network_calls"] == results["rows"][-1]["network_calls"] == 2 * (8 + 2)
    for name, (tall, wide) in {"fields": (4, 8), "samples": (4, 8 * 8 + 7)}.items():
        red, green, blue = np.asarray(Image.open(commands.folder / f"out/{name}.png").convert("RGB")).transpose(2, 0, 1)
        rows, columns = np.nonzero((green > 200) & (red < 40) & (blue < 40))
        assert np.ptp(columns) / np.ptp(rows) == pytest.approx(wide / tall, rel=0.03)


def test_a_failed_download_is_one_line(refused, cache):
    assert "someone/other is no folder" in refused("evaluate", *JOB, "task.folder=someone/other")
    assert "at revision v2" in refused("evaluate", *JOB, "task.folder=someone/tiny", "task.revision=v2")
    (weights := next(cache.rglob("*.safetensors"))).write_bytes(weights.read_bytes()[:-100])
    assert "models--someone--tiny is incomplete" in refused("evaluate", *JOB, "task.folder=someone/tiny")


class Gaussian(torch.nn.Linear):
    """The exact denoiser of N(0.1, 0.2^2), for a model that was trained with DDPM's schedule."""

    signal = diffusers.DDPMScheduler().alphas_cumprod.double()
    config = type("Config", (), {"sample_size": 8, "in_channels": 1})

    def forward(self, x, t, return_dict):
        ratio = np.exp(np.interp(float(t), np.arange(1000), ((1 - self.signal) / self.signal).log().numpy() / 2))
        alpha = (1 + ratio**2) ** -0.5
        return (ratio * (x - 0.1 * alpha) / (alpha * (0.04 + ratio**2)),)


def gaussian_pipeline(scheduler):
    pipeline = colour_pipeline()
    vars(pipeline).update(unet=Gaussian(1, 1), scheduler=scheduler)
    return pipeline


@pytest.mark.parametrize("name", USABLE)
def test_each_compatible_scheduler_gives_what_from_diffusers_gives(name):
    pipeline, scheduler = (
        gaussian_pipeline(diffusers.DDPMScheduler(**SAVED)),
        getattr(diffusers, name).from_config(SAVED),
    )
    models = pipeline_transport(pipeline, name, 4, {}, None), dqmc.from_diffusers(pipeline.unet, scheduler, 4)
    ours, expected = (dqmc.ensemble(model, 2, 1, sampler="iid") for model in models)
    torch.testing.assert_close(ours.samples, (expected.samples / 2 + 0.5).clamp(0, 1))
    scheduler.set_timesteps(4)
    assert ours.run.network_calls == 2 * len(scheduler.timesteps)


# The Brownian tree of the one left out makes thousands of draws.
@pytest.mark.parametrize("name", [name for name in USABLE if name != "DPMSolverSDEScheduler"])
def test_each_samples_the_models_law_even_if_its_own_defaults_differ(name):
    transport = pipeline_transport(gaussian_pipeline(diffusers.DDPMScheduler()), name, 50, {}, None)
    samples = dqmc.ensemble(transport, 32, 1).samples
    assert samples.mean() == pytest.approx(0.55, abs=0.005) and samples.std() == pytest.approx(0.1, abs=0.025)


@pytest.mark.parametrize(
    ("name", "steps", "arguments", "message"),
    [
        ("EDMEulerScheduler", 4, {}, "EDMEulerScheduler assumes other noise"),
        ("FlowMatchEulerDiscreteScheduler", 4, {}, "assumes other noise"),
        ("DDIMInverseScheduler", 4, {}, "assumes other noise"),
        ("DDIM", 4, {}, "Choose task.scheduler from: DDIMScheduler"),
        ("KarrasVeScheduler", 4, {}, "KarrasVeScheduler"),
        ("ScoreSdeVeScheduler", 4, {}, "ScoreSdeVeScheduler"),
        ("PNDMScheduler", 3, {}, "PNDMScheduler fails: .* Use 4 steps"),
        ("DDIMScheduler", 1001, {}, "1,001 steps, DDIMScheduler fails"),
        ("EulerDiscreteScheduler", 4, {"eta": 1.0}, "has no eta"),
        ("EulerDiscreteScheduler", 4, {"generator": 0}, "seed="),
    ],
)
def test_other_schedulers_are_refused_by_name(name, steps, arguments, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        pipeline_transport(colour_pipeline(), name, steps, arguments, None)


def test_a_swap_does_not_start_clipping_or_change_the_family():
    pipeline = gaussian_pipeline(diffusers.DPMSolverMultistepScheduler())
    assert not pipeline_transport(pipeline, "DDIMScheduler", 4, {}, None).scheduler.config.clip_sample
    pipeline = gaussian_pipeline(diffusers.FlowMatchEulerDiscreteScheduler())
    with pytest.raises(dqmc.DqmcError, match="assumes other noise"):
        pipeline_transport(pipeline, "IPNDMScheduler", 4, {}, None)


def test_a_learned_variance_is_left_out_for_a_scheduler_without_one():
    class WithVariance(Gaussian):
        def forward(self, x, t, return_dict):
            return (torch.cat([*super().forward(x, t, return_dict), x], 1),)

    scheduler = diffusers.DDIMScheduler.from_config(SAVED | {"variance_type": "learned_range"})
    z = dqmc.randn(2, (1, 8, 8), seed=0)
    assert torch.equal(*(dqmc.from_diffusers(kind(1, 1), scheduler, 3)(z) for kind in (WithVariance, Gaussian)))


@pytest.mark.parametrize(
    ("name", "steps", "message"),
    [
        ("EDMEulerScheduler", 4, "ignores the betas"),
        ("FlowMatchEulerDiscreteScheduler", 4, "ignores the betas"),
        ("DDIMInverseScheduler", 4, "no samples"),
        ("DDIMScheduler", 501, "begins at time 500 .* Use 500 or"),
        ("DDIMScheduler", None, "number of steps"),
    ],
)
def test_from_diffusers_refuses_a_scheduler_that_would_be_wrong(name, steps, message):
    dqmc.from_diffusers(Gaussian(1, 1), diffusers.DDIMScheduler.from_config(SAVED), 500)
    with pytest.raises(dqmc.DqmcError, match=message):
        dqmc.from_diffusers(Gaussian(1, 1), getattr(diffusers, name).from_config(SAVED), steps)


def test_arguments_reach_the_schedulers_constructor():
    arguments = {"use_karras_sigmas": True, "output_type": "pil", "num_inference_steps": 3}
    transport = pipeline_transport(colour_pipeline(), "DPMSolverMultistepScheduler", 50, arguments, None)
    assert transport.scheduler.config.use_karras_sigmas and transport.steps == 3


def test_another_pipeline_is_refused_a_scheduler_whose_noise_it_does_not_scale():
    class Bare(diffusers.DDPMPipeline):
        pass

    with pytest.raises(dqmc.DqmcError, match=r"Bare with EulerDiscreteScheduler .* does not scale"):
        pipeline_transport(Bare(**colour_pipeline().components), "EulerDiscreteScheduler", 3, {}, None)
    with pytest.raises(dqmc.DqmcError, match="Bare with HeunDiscreteScheduler failed"):
        pipeline_transport(Bare(**colour_pipeline().components), "HeunDiscreteScheduler", 3, {}, None)


def test_a_pipeline_that_scales_its_noise_takes_any_scheduler():
    class Scaling(diffusers.DDPMPipeline):
        def __call__(self, batch_size, num_inference_steps, output_type):
            self.scheduler.set_timesteps(num_inference_steps)
            x = torch.randn(batch_size, 3, 4, 8) * self.scheduler.init_noise_sigma
            for t in self.scheduler.timesteps:
                x = self.scheduler.step(self.unet(self.scheduler.scale_model_input(x, t), t).sample, t, x).prev_sample
            return (x.permute(0, 2, 3, 1).numpy(),)

    unet, name = colour_pipeline().unet, "EulerDiscreteScheduler"
    ours = pipeline_transport(Scaling(unet, diffusers.DDPMScheduler()), name, 3, {}, None)
    scheduler = diffusers.EulerDiscreteScheduler.from_config(diffusers.DDPMScheduler().config)
    samples = [dqmc.ensemble(model, 4, 2).samples for model in (ours, dqmc.from_diffusers(unet, scheduler, 3))]
    torch.testing.assert_close(*samples, atol=1e-3, rtol=1e-4)


def test_ddim_with_eta_is_the_pipelines_own(tmp_path):
    (pipeline := colour_pipeline()).save_pretrained(tmp_path)
    task = Pretrained(folder=tmp_path, steps=3, scheduler="DDIMScheduler", arguments={"eta": 1.0})
    ddim = diffusers.DDIMPipeline(pipeline.unet, pipeline.scheduler)
    theirs = dqmc.from_sampler(lambda n: ddim(n, eta=1.0, num_inference_steps=3, output_type="np").images)
    ours = task.own_model(torch.device("cpu")).transport
    torch.testing.assert_close(*(dqmc.ensemble(ours, 4, 2).samples.movedim(2, -1), dqmc.ensemble(theirs, 4, 2).samples))


def test_bytes_do_not_wrap_around_in_silence():
    def as_bytes(n):
        return (200 + 10 * torch.randn(n, 4, 4, 3)).clamp(0, 255).round().to(torch.uint8)

    def second_moment(sample):
        return dqmc.estimate(lambda x: (x * x).float().mean((1, 2, 3)), dqmc.from_sampler(sample), n=8).value

    assert second_moment(lambda n: list(map(Image.fromarray, as_bytes(n).numpy()))) == pytest.approx(40100, rel=2e-3)
    with pytest.raises(dqmc.DqmcError, match="wrap around"):
        second_moment(as_bytes)
    assert dqmc.estimate(lambda x: (x & 1).float().mean((1, 2, 3)), dqmc.from_sampler(as_bytes), n=8).value < 1


def test_a_palette_image_gives_its_colours():
    red = Image.new("RGB", (4, 4), (255, 0, 0)).convert("P")
    assert as_tensor("sample", [red]).mean((0, 1, 2)).tolist() == [255, 0, 0]
