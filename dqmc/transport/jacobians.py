"""Exact Jacobians of maps that treat each row of a batch on its own."""

from collections.abc import Callable

import torch
from torch import Tensor

from dqmc.errors import DqmcError, first_line

MAX_JACOBIAN_DIM = 4096


def value_and_jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """`function(x)`, and its Jacobians (n, outputs, inputs) by one backward pass per output."""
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
            if "nference tensor" not in str(error) and "requires grad" not in str(error):
                raise
            raise DqmcError(
                f"The map cannot be differentiated ({first_line(error)[:70]}...). Write it in torch operations, and "
                "make or clone its constants outside torch.inference_mode()."
            ) from error
        if not y.requires_grad:
            raise DqmcError("The map has no gradient. Write it in torch operations, outside torch.no_grad().")
        totals = y.reshape(len(y), -1).sum(0)
        rows = [torch.autograd.grad(total, x, retain_graph=True, materialize_grads=True)[0] for total in totals]
    return y.detach(), torch.stack(rows, dim=1).reshape(len(x), len(rows), -1)


def linearized(x: Tensor, value: Tensor, jacobian: Tensor) -> Tensor:
    """A tensor equal to `value` whose first derivative with respect to `x` is `jacobian`.

    It lets autograd run through a solver step without running through a network that knows its own Jacobian.
    """
    displacement = (x - x.detach()).reshape(len(x), 1, -1)
    return value + (jacobian * displacement).sum(-1).view_as(value)
