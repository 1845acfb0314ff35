"""Calls of a user's network: its inputs, its precision, its own Jacobian if it has one, and its compilation."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from dqmc.acceleration import Compiled, Weights, in_bfloat16, is_launch_bound, with_weights
from dqmc.errors import DqmcError
from dqmc.transport.adapters import in_eval_mode
from dqmc.transport.jacobians import linearized

# Forward tangents hold dim + 1 copies of every activation, which stops paying beyond small problems.
MAX_TANGENT_DIM = 64


def network_inputs(x: Tensor, t: float, condition: Tensor | None, dtype: torch.dtype) -> list[Tensor]:
    """x (n, *event), t (n,) and any condition (n, ...), from one condition (1, ...) or one for each row.

    They are copies, since a network may write to its inputs.
    """
    state = x.to(dtype, copy=True)
    # An expanded time has stride 0, which tells a network that one embedding serves the whole batch.
    times = x.new_full((1,), t, dtype=dtype).expand(len(x))
    if condition is None:
        return [state, times]
    return [state, times, condition.clone().expand(len(x), *condition.shape[1:])]


def _own_jacobian(network: Any, *inputs: Tensor) -> tuple[Tensor, Tensor]:
    return network.value_and_jacobian(*inputs)


@dataclass(frozen=True)
class NetworkCalls:
    """How a transport runs its network. Each call of plain sampling is inside `around()`, such as a stopwatch."""

    forward: Callable[..., Tensor] = with_weights
    own_jacobian: Callable[..., tuple[Tensor, Tensor]] = _own_jacobian
    bfloat16: bool = False
    around: Callable[[], AbstractContextManager[Any]] = nullcontext

    def compiled(self, network: nn.Module, device: torch.device) -> "NetworkCalls":
        graphs = device.type == "cuda" and is_launch_bound(network)
        return replace(self, forward=Compiled(with_weights, graphs), own_jacobian=Compiled(_own_jacobian, graphs))

    @contextmanager
    def for_a_batch(self, network: nn.Module, device: torch.device) -> Iterator[Callable[..., Tensor]]:
        """The function `output(x, inputs)`, for all of one batch's steps, with the network in eval mode."""
        precision = in_bfloat16(network, device) if self.bfloat16 else nullcontext(Weights())
        with precision as weights, in_eval_mode(network.modules()):
            yield partial(self._output, network, weights)

    def _output(self, network: nn.Module, weights: Weights, x: Tensor, inputs: list[Tensor]) -> Tensor:
        """`network(*inputs)` for the inputs made from `x`, with the shape and type of `x`."""
        if not x.requires_grad:
            with self.around():
                output = self.forward(network, weights, *inputs)
        elif hasattr(network, "value_and_jacobian") and x.shape[1:].numel() <= MAX_TANGENT_DIM:
            with torch.no_grad():
                value, jacobian = self.own_jacobian(network, *[each.detach() for each in inputs])
            return linearized(x, value.to(x.dtype), jacobian.to(x.dtype))
        else:  # a Jacobian takes many backward passes, which compiled code does not allow
            output = network(*inputs)
        if output.shape != x.shape:
            raise DqmcError(f"The network turned shape {tuple(x.shape)} into {tuple(output.shape)}; they must agree.")
        return output.to(x.dtype)
