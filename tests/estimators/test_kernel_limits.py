"""A batch that a card's kernels refuse is halved, like one that fills its memory."""

import pytest
import torch

import dqmc

LIMITS = [
    "CUDA error: invalid configuration argument",
    "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
    "cuDNN error: CUDNN_STATUS_NOT_SUPPORTED. This error may appear if you passed in a non-contiguous input.",
    "Expected canUse32BitIndexMath(input) && canUse32BitIndexMath(output) to be true, but got false.",
    "input tensor must fit into 32-bit index math",
    "upsample_nearest_nhwc only supports output tensors with less than INT_MAX elements",
    "Efficient attention cannot produce valid seed and offset outputs when the batch size exceeds (65535).",
]
# CUDA adds this to all its errors.
ADVICE = "\nCompile with `TORCH_USE_CUDA_DSA` to enable device-side assertions."


def limited(message, rows, sizes):
    def function(x):
        sizes.append(len(x))
        if len(x) > rows:
            raise RuntimeError(message + ADVICE)
        return x.sin()

    return function


@pytest.mark.parametrize("message", LIMITS)
@pytest.mark.parametrize("place", ["map", "sampler", "f"])
def test_the_batch_is_halved_and_the_estimate_stays(message, place):
    def estimate(function):
        model = dqmc.from_callable(function if place == "map" else torch.clone, 2)
        if place == "sampler":
            model = dqmc.from_sampler(lambda n: function(torch.randn(n, 2)))
        return dqmc.estimate(function if place == "f" else torch.clone, model, n=64, replicates=2, batch_size=64)

    sizes = []
    torch.testing.assert_close(estimate(limited(message, 20, sizes)).values, estimate(torch.sin).values)
    assert [size for size in sizes if size > 16] == [64, 32]


@pytest.mark.parametrize("message", ["CUDA error: device-side assert triggered", "mat1 and mat2 shapes differ"])
def test_another_error_is_raised_at_once(message):
    sizes = []
    with pytest.raises(RuntimeError, match=message):
        dqmc.estimate(torch.clone, dqmc.from_callable(limited(message, 20, sizes), 2), n=64, batch_size=64)
    assert sizes[-1] == 64 and 32 not in sizes


def test_a_limit_that_one_sample_passes_is_not_blamed_on_the_memory():
    with pytest.raises(RuntimeError, match="invalid configuration") as caught:
        dqmc.estimate(limited(LIMITS[0], 0, []), dqmc.from_callable(torch.clone, 2), n=8)
    assert not isinstance(caught.value, dqmc.DqmcError)
