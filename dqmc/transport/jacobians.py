"""Exact Jacobians of maps that treat each row of a batch on its own."""

from collections.abc import Callable

import torch
from torch import Tensor

from dqmc.errors import DqmcError, first_line

# One Jacobian of this size takes 4,096 backward passes, and 64 MiB in float32.
MAX_JACOBIAN_DIM = 4096
# So much of PyTorch's own message is quoted in ours.
MAX_QUOTED_CHARACTERS = 70


def value_and_jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """y = `function(x)` for a batch x (n, ...), and its Jacobians (n, outputs, inputs), with both sides flattened:

        J[r, i, j] = d y[r, i] / d x[r, j] = d (sum_s y[s, i]) / d x[r, j]

    The two are equal because rows do not affect each other. So one reverse-mode gradient for each output i serves the
    whole batch.
    """
    if x[0].numel() > MAX_JACOBIAN_DIM:
        raise DqmcError(
            f"Exact Jacobians stop at {MAX_JACOBIAN_DIM:,} dimensions, and this latent has {x[0].numel():,}. "
            "Importance weights collapse long before that: use the plain estimator."
        )
    with torch.inference_mode(False), torch.enable_grad():
        x = x.detach().clone().requires_grad_()
        try:
            y = function(x)
        except RuntimeError as error:
            message = str(error).lower()
            if "inference tensor" not in message and "requires grad" not in message:
                raise
            quoted = first_line(error)[:MAX_QUOTED_CHARACTERS]
            raise DqmcError(
                f"The map cannot be differentiated ({quoted}...). Write it in torch operations, and "
                "make or clone its constants outside torch.inference_mode()."
            ) from error
        if not y.requires_grad:
            raise DqmcError("The map has no gradient. Write it in torch operations, outside torch.no_grad().")
        totals = y.reshape(len(y), -1).sum(0)
        rows = [torch.autograd.grad(total, x, retain_graph=True, materialize_grads=True)[0] for total in totals]
    jacobian = torch.stack(rows, dim=1).reshape(len(x), len(rows), -1)
    return y.detach(), jacobian


def linearized(x: Tensor, value: Tensor, jacobian: Tensor) -> Tensor:
    """A tensor equal to `value` (n, ...) whose derivative in `x` (n, ...) is `jacobian` (n, outputs, inputs):

        value + jacobian (x - stop_gradient(x))

    It lets autograd run through a solver step without running through a network that knows its own Jacobian.
    """
    displacement = (x - x.detach()).reshape(len(x), 1, -1)
    return value + (jacobian * displacement).sum(-1).view_as(value)
