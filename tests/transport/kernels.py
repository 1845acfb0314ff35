"""Networks that treat each row on its own, with kernels that round as an accelerator's do."""

import random

import torch
from torch.nn import functional

WIDTH = 24


def to_tf32(x):
    mantissa, exponent = torch.frexp(x)
    return torch.ldexp((mantissa * 2**11).round() / 2**11, exponent)


def in_parts(x, weight, dtype, order):
    """The product in `dtype`, whose partial sums over four runs of columns are added in this `order`."""
    xs, weights = x.to(dtype).float().chunk(4, 1), weight.to(dtype).float().chunk(4)
    return sum((xs[part] @ weights[part]).to(dtype) for part in order).float()


def by_size(dtype, smallest=2):
    return lambda x, weight, _: in_parts(x, weight, dtype, (0, 1, 2, 3) if len(x) < smallest else (3, 1, 2, 0))


def by_place(x, weight, _):
    is_odd = torch.arange(len(x))[:, None] % 2 == 1
    return torch.where(is_odd, *(in_parts(x, weight, torch.bfloat16, order) for order in ((0, 1, 2, 3), (3, 1, 2, 0))))


def by_chance(dtype):
    return lambda x, weight, rng: in_parts(x, weight, dtype, rng.sample(range(4), 4))


def tf32(smallest):
    return lambda x, weight, _: x @ weight if len(x) < smallest else to_tf32(x) @ to_tf32(weight)


def tf32_convolution(x, weight, _):
    image, filters = x.view(-1, 4, 6), weight.flatten()[:48].view(4, 4, 3) * 2**0.5
    if len(x) > 1:
        image, filters = to_tf32(image), to_tf32(filters)
    return functional.conv1d(image, filters, padding=1).flatten(1)


KERNELS = {
    "float32": lambda x, weight, _: x @ weight,
    "TF32 for batches": tf32(2),
    "TF32 for large batches": tf32(8),
    "TF32 convolutions": tf32_convolution,
    "float16 by size": by_size(torch.float16),
    "bfloat16 by size": by_size(torch.bfloat16),
    "bfloat16 for large batches": by_size(torch.bfloat16, 8),
    "bfloat16 by place": by_place,
    "float16 by chance": by_chance(torch.float16),
    "bfloat16 by chance": by_chance(torch.bfloat16),
}


def network(kernel, seed, outputs=WIDTH, depth=6, gain=2.5, activation=torch.tanh, change=0.0):
    """From (n, WIDTH) to float32 (n, outputs). Each weight moves by about `change` times its size."""
    weights, changes = torch.randn(2, depth, WIDTH, WIDTH, generator=torch.Generator().manual_seed(seed))
    weights, rng = gain * (weights + change * changes) / WIDTH**0.5, random.Random(seed)

    def forward(x):
        for weight in weights:
            x = activation(KERNELS[kernel](x, weight, rng))
        return x[:, :outputs]

    return forward
