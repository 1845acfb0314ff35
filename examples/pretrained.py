"""Does it pay on a diffusers model? This one is tiny and untrained, so that nothing is downloaded."""

import torch
from diffusers import DDIMScheduler, DDPMPipeline, DDPMScheduler, UNet2DModel

import dqmc


def brightness(images):
    return images.mean((1, 2, 3))


def tiny_unet():
    torch.manual_seed(0)
    blocks = {"down_block_types": ["DownBlock2D"] * 2, "up_block_types": ["UpBlock2D"] * 2}
    return UNet2DModel(sample_size=8, block_out_channels=(8, 8), layers_per_block=1, norm_num_groups=4, **blocks)


def main():
    unet = tiny_unet()
    transport = dqmc.from_diffusers(unet, DDIMScheduler(prediction_type="v_prediction"), steps=5)
    comparison = dqmc.compare(brightness, transport, seed=0)
    print(comparison)

    # A whole pipeline, with the noise that it adds in every step.
    pipeline = DDPMPipeline(unet, DDPMScheduler(prediction_type="v_prediction"))
    pipeline.set_progress_bar_config(disable=True)

    def sample(n):
        return pipeline(batch_size=n, num_inference_steps=5, output_type="np").images

    with dqmc.stratify(16):
        images = sample(16)
    result = dqmc.estimate(brightness, dqmc.from_sampler(sample), n=64, seed=0)
    print(f"One ensemble: {brightness(images).mean():.4f}. With an error bar: {result}")
    return comparison, images, result


if __name__ == "__main__":
    main()
