"""One call of a user's network: its inputs, its own Jacobian if it has one, and its compilation."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from dqmc.devices import is_out_of_memory
from dqmc.errors import DqmcError, DqmcWarning, first_line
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


def network_output(network: nn.Module, forward: Callable[..., Tensor], x: Tensor, inputs: list[Tensor]) -> Tensor:
    """`network(*inputs)` for the inputs made from `x`, with the shape and type of `x`.

    `forward` is the network as plain sampling calls it, perhaps compiled or timed. Derivatives take the network itself.
    """
    own_jacobian = getattr(network, "value_and_jacobian", None)
    if x.requires_grad and own_jacobian is not None and x.shape[1:].numel() <= MAX_TANGENT_DIM:
        with torch.no_grad():
            value, jacobian = own_jacobian(*inputs)
        return linearized(x, value.to(x.dtype), jacobian.to(x.dtype))
    output = network(*inputs) if x.requires_grad else forward(*inputs)
    if output.shape != x.shape:
        raise DqmcError(f"The network turned shape {tuple(x.shape)} into {tuple(output.shape)}; they must agree.")
    return output.to(x.dtype)


class CompiledIfPossible:
    """`torch.compile` needs a compiler at run time; without one, say so once and run eagerly.

    The failure is remembered only so that later calls do not repeat the attempt.
    """

    def __init__(self, network: nn.Module) -> None:
        self.network = network
        self._compiled: Callable[..., Tensor] | None = torch.compile(network)

    def __call__(self, *inputs: Any) -> Tensor:
        if self._compiled is not None:
            try:
                return self._compiled(*inputs)
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                self._compiled = None
                message = f"Compilation failed ({first_line(error)}); running the network uncompiled."
                warnings.warn(message, DqmcWarning, stacklevel=2)
        return self.network(*inputs)
