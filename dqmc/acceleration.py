"""Running a network fast: its memory layout, bfloat16, `torch.compile` and CUDA graphs.

Any module works. Ours also declare what suits them:

    lay_out_for(device, is_compiled)   arranges the weights in memory
    takes_bfloat16_weights             it uses the weights of its linear and convolution layers only in their products
    is_launch_bound                    a GPU runs its kernels faster than Python can launch them
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from dqmc.devices import is_out_of_memory
from dqmc.errors import DqmcError, DqmcWarning, first_line

Weights = dict[str, Tensor]
MAX_OWN_SIZES = 3
# All the models of a process count against PyTorch's limit, which is 8.
MAX_COMPILATIONS = 128


def check_compile(name: str, wanted: Any) -> None:
    if not isinstance(wanted, bool) and wanted != "auto":
        raise DqmcError(f"{name} must be true, false or auto, not {wanted!r}.")


def uses_compiler(wanted: bool | str, device: torch.device) -> bool:
    """For "auto", on a CUDA card: on a CPU the compiled U-Net is slower, and the MLP's time is in its products."""
    check_compile("compile", wanted)
    return device.type == "cuda" if wanted == "auto" else bool(wanted)


def is_launch_bound(network: nn.Module) -> bool:
    return bool(getattr(network, "is_launch_bound", False))


def lay_out_for(network: nn.Module, device: torch.device, is_compiled: bool = False) -> nn.Module:
    if (arrange := getattr(network, "lay_out_for", None)) is not None:
        arrange(device, is_compiled)
    return network


@contextmanager
def in_bfloat16(network: nn.Module, device: torch.device) -> Iterator[Weights]:
    """Autocast for many calls of `network`, with each weight converted once. Call it `with_weights` that this gives.

    Autocast's own cache serves neither frozen weights nor compiled code. So a network that takes them gets converted
    weights. Any other may need some of its own in float32: its frozen ones only pass for trainable, where no gradient
    is taken. Nothing outlasts the block, so weights that change later are never stale.
    """
    weights: Weights = {}
    with ExitStack() as stack:
        if getattr(network, "takes_bfloat16_weights", False):
            for prefix, layer in network.named_modules():
                if isinstance(layer, nn.Linear | nn.Conv2d):
                    weights |= {name: weight.bfloat16() for name, weight in layer.named_parameters(prefix)}
        elif not torch.is_grad_enabled():
            stack.callback(torch.clear_autocast_cache)  # a caller's own autocast would keep it
            for weight in network.parameters():
                if weight.dtype == torch.float32 and not (weight.requires_grad or weight.is_inference()):
                    stack.callback(weight.requires_grad_(True).requires_grad_, False)
        with torch.autocast(device.type, torch.bfloat16):
            yield weights


def with_weights(network: nn.Module, weights: Weights, *inputs: Tensor) -> Tensor:
    """`network(*inputs)`, with these `weights` in place of its own."""
    return functional_call(network, weights, inputs, tie_weights=False) if weights else network(*inputs)


@contextmanager
def _compiler_settings() -> Iterator[None]:
    """Room for a sweep's models. And a backward pass is compiled with its forward one, where a failure is caught."""
    from torch._dynamo import config as tracing
    from torch._functorch import config as differentiating

    at_once = {name: True for name in ["force_non_lazy_backward_lowering"] if hasattr(differentiating, name)}
    with (
        tracing.patch(cache_size_limit=max(tracing.cache_size_limit, MAX_COMPILATIONS)),
        differentiating.patch(at_once),
    ):
        yield


class Compiled:
    """`function` of a batch, through `torch.compile`. Without a compiler, it says so once and runs as it is.

    The first few batch sizes that are powers of two get kernels of their own, which are replayed as CUDA `graphs` if
    asked. Other sizes share kernels, so that no run compiles again and again.
    """

    def __init__(self, function: Callable[..., Any], graphs: bool = False) -> None:
        self.function, self.graphs, self.has_failed = function, graphs, False
        self._for_one_size = torch.compile(function, dynamic=False, mode="reduce-overhead" if graphs else None)
        self._for_any_size = torch.compile(function)
        self._own_sizes: set[int] = set()

    def __call__(self, *arguments: Any) -> Any:
        """The last argument has a row for each sample."""
        if not self.has_failed:
            try:
                with _compiler_settings():
                    return self._compiled(arguments)
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                self.has_failed = True
                message = f"Compilation failed ({first_line(error)}); running the network uncompiled."
                warnings.warn(message, DqmcWarning, stacklevel=2)
        return self.function(*arguments)

    def _compiled(self, arguments: tuple[Any, ...]) -> Any:
        size = len(arguments[-1])
        if size.bit_count() == 1 and len(self._own_sizes) < MAX_OWN_SIZES:
            self._own_sizes.add(size)
        if size not in self._own_sizes:
            return self._for_any_size(*arguments)
        if not self.graphs:
            return self._for_one_size(*arguments)
        torch.compiler.cudagraph_mark_step_begin()
        output = self._for_one_size(*arguments)
        # A graph's next replay overwrites its outputs.
        return output.clone() if isinstance(output, Tensor) else tuple(part.clone() for part in output)
