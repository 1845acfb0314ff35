"""Devices: what each can do, moving tensors without waits, precision, and compiling."""

import copy
import hashlib
import platform
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils.weak import WeakIdKeyDictionary

from dqmc.errors import DqmcError, DqmcWarning, check_choice, first_line

# What differs between devices: float64, memory, and which cards there are.

ASSUMED_MEMORY = 8 * 2**30
CPU_CHUNK_VALUES, MEMORY_PER_CHUNK_VALUE = 2**18, 1024
# In lower case. Only CUDA's own allocator raises the dedicated error.
NO_MEMORY = ("out of memory", "allocate memory", "alloc_failed", "allocation_failed")
KERNEL_LIMITS = (
    "invalid configuration argument",  # a grid of over 65,535 blocks along y or z
    "cuda error: invalid argument",  # the same, from CUDA 13 on
    "batch size exceeds",  # efficient attention
    "32-bit index",
    "32bitindexmath",
    "int_max",  # upsampling
    "numeric_limits<int32_t>::max()",
    "numeric_limits<int>::max()",
    "cudnn_status_not_supported",
    "unable to find an engine",
    "unable to find a valid cudnn algorithm",
)
# After these, every call on the card fails.
FATAL = ("device-side assert triggered", "illegal memory access", "illegal instruction", "launch failure")


@cache
def has_float64(device: torch.device) -> bool:
    """Apple's MPS has none."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float64 if has_float64(device) else torch.float32


def nearest_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    return widest_float(device) if dtype == torch.float64 else dtype


def with_index(device: torch.device | str | int) -> torch.device:
    """A device without an index means the card that is current now, and that may change."""
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:  # a build without CUDA asserts
        raise DqmcError(
            f'The device "{device}" cannot be used ({first_line(error)[:100]}). Give "cpu", "cuda", "cuda:1" or "mps".'
        ) from None


def memory_of(device: torch.device) -> int:
    """Of an accelerator, in bytes."""
    properties = getattr(torch.get_device_module(device), "get_device_properties", None)
    return getattr(properties and properties(device), "total_memory", ASSUMED_MEMORY)


def batch_scale(device: torch.device) -> int:
    """How many times larger a batch is here than on a CPU: about one for each GiB of the device's memory."""
    return 1 if device.type == "cpu" else max(memory_of(device) >> 30, 1)


def chunk_values(device: torch.device) -> int:
    """How many values an elementwise computation should take at a time.

    On a CPU they fit the cache. An accelerator pays for each launch, so there they and their temporaries take a few
    percent of its memory.
    """
    return CPU_CHUNK_VALUES if device.type == "cpu" else max(memory_of(device) // MEMORY_PER_CHUNK_VALUE, 1)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a smaller batch may cure this error: the memory is full, or a kernel's limit on sizes is passed."""
    if isinstance(error, torch.OutOfMemoryError | MemoryError):
        return True
    return _says(error, NO_MEMORY + KERNEL_LIMITS) and not _says(error, FATAL)


def is_kernel_limit(error: BaseException) -> bool:
    """Of those errors, the ones that more memory would not cure. Some also have causes other than the batch's size."""
    return _says(error, KERNEL_LIMITS)


def _says(error: BaseException, phrases: tuple[str, ...]) -> bool:
    return isinstance(error, RuntimeError) and any(phrase in str(error).lower() for phrase in phrases)


def cards_from_current() -> list[torch.device]:
    """All cards, with the current one first; none before CUDA has started, since asking must not start it."""
    kind = None
    with suppress(RuntimeError):  # torch 2.6 raises where there is none
        kind = torch.accelerator.current_accelerator()
    if kind is None:
        return []
    module = torch.get_device_module(kind)
    if not getattr(module, "is_initialized", module.is_available)():
        return []
    current, count = getattr(module, "current_device", lambda: 0)(), module.device_count()
    return [torch.device(kind.type, (current + offset) % count) for offset in range(count)]


# Moving tensors between the host and an accelerator, without making either stand idle.
#
# The host queues work and runs ahead of the device. Every read stops it until the queue is empty, and so does a plain
# `tensor.to(device)`. So values go up through `upload`, constants stay there through `resident`, and results come down
# together through `to_host`.

CPU = torch.device("cpu")
T = TypeVar("T")
_copies: Any = WeakIdKeyDictionary()


@cache
def can_queue_copies(device: torch.device) -> bool:
    """Apple's MPS reads the source of a queued copy later, when it may be gone. CUDA keeps page-locked ones alive."""
    if device.type in ("cpu", "mps"):
        return False
    try:
        torch.empty(1, device=device)  # first, or locking pages would start the current card, which may be another
        return torch.empty(1, device=CPU).pin_memory().is_pinned()
    except RuntimeError:
        return False


def upload(tensor: Tensor, device: torch.device | str, dtype: torch.dtype | None = None) -> Tensor:
    """`tensor.to(device, dtype)`, as a copy that joins the device's queue."""
    if device == CPU and tensor.is_cpu and dtype is None:  # the common case, which must cost nothing
        return tensor
    device = torch.device(device)
    if not tensor.is_cpu or tensor.requires_grad or not can_queue_copies(device):
        return tensor.to(device, dtype)
    # The owner of a page-locked tensor may write to it before the copy has run, so that one is copied too.
    own = tensor.to(CPU, dtype, copy=tensor.is_pinned()).contiguous()
    return own.pin_memory().to(device, non_blocking=True)


def resident(constant: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """A tensor that never changes, on `device`. It is uploaded once, and its copy lives as long as it does."""
    if device.type == "cpu" or not constant.is_cpu or constant.requires_grad:
        return constant.to(device, dtype)
    copies = _copies.setdefault(constant, {})
    if (device, dtype) not in copies:
        with torch.inference_mode(False):  # a later caller may take gradients through it
            copies[device, dtype] = upload(constant, device, dtype)
    return copies[device, dtype]


def to_host(*tensors: Tensor) -> list[Tensor]:
    """The tensors on the CPU. They travel as one block of bytes, which takes one wait."""
    away = [tensor.detach() for tensor in tensors if not tensor.is_cpu]
    if not away:
        return list(tensors)
    if len(away) == 1:
        return [tensor if tensor.is_cpu else away[0].cpu() for tensor in tensors]
    pieces = [_bytes_of(tensor.to(away[0].device)) for tensor in away]
    try:
        block = torch.cat(pieces)
    except torch.OutOfMemoryError:
        return [tensor.detach().cpu() for tensor in tensors]
    arrived = iter(block.cpu().split([len(piece) for piece in pieces]))
    return [t if t.is_cpu else next(arrived).clone().view(t.dtype).view(t.shape) for t in tensors]


def _bytes_of(tensor: Tensor) -> Tensor:
    flat = tensor.reshape(-1)
    if flat.stride(0) != 1:  # a single value counts as contiguous at any stride
        flat = flat.clone(memory_format=torch.contiguous_format)
    return flat.view(torch.uint8)


def all_to_host(record: T) -> T:
    """Nested dictionaries, lists and tuples with all their tensors on the CPU, after one wait at most."""
    found: list[Tensor] = []
    _map_tensors(found.append, record)
    arrived = iter(to_host(*found))
    return _map_tensors(lambda _: next(arrived), record)


def _map_tensors(function: Callable[[Tensor], Any], content: Any) -> Any:
    if isinstance(content, Tensor):
        return function(content)
    if type(content) is dict:
        return {key: _map_tensors(function, value) for key, value in content.items()}
    if type(content) in (list, tuple):
        return type(content)(_map_tensors(function, value) for value in content)
    return content


# The arithmetic that a network runs in.

PRECISIONS = ("float32", "bfloat16", "auto")


def has_native_bfloat16(device: torch.device) -> bool:
    """Whether bfloat16 is faster than float32 here; where it is emulated, it is far slower."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    # PyTorch has no public test of this in all the versions that we support.
    probe = getattr(torch.cpu, "_is_avx512_bf16_supported", None)
    return device.type == "cpu" and probe is not None and bool(probe())


def uses_bfloat16(precision: str, device: torch.device) -> bool:
    check_choice("precision", precision, PRECISIONS)
    return precision == "bfloat16" or (precision == "auto" and has_native_bfloat16(device))


def kernels_key(device: torch.device, batch_size: int | None) -> str | None:
    """A hash of what chooses the kernels, so that equal keys mean equal rounding. None if cuDNN chooses by timing."""
    if torch.backends.cudnn.benchmark:
        return None
    switches: list[Any] = [switch.fp32_precision for switch in _newer_switches()]
    switches = switches or [torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32]
    processor = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.node()
    facts = device.type, processor, torch.__version__, torch.get_num_threads(), switches, batch_size
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Real float32, whatever the process has chosen: no autocast, TF32 or bfloat16 products.

    Their rounding is the same in every replicate, so it would bias importance weights unseen.
    """
    with ExitStack() as stack:
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        # PyTorch has an older and a newer set of switches. The older write to the newer, and refuse to be read
        # once the two disagree.
        switches = _newer_switches()
        for switch in switches:
            stack.callback(_restore, switch, switch.fp32_precision)
        with suppress(RuntimeError):
            if (matmul := torch.get_float32_matmul_precision()) != "highest":
                stack.callback(torch.set_float32_matmul_precision, matmul)
                torch.set_float32_matmul_precision("highest")
        with suppress(RuntimeError):
            if device.type == "cuda" and torch.backends.cudnn.allow_tf32:
                stack.callback(setattr, torch.backends.cudnn, "allow_tf32", True)
                torch.backends.cudnn.allow_tf32 = False
        for switch in switches:
            on_cudnn = any(switch is getattr(torch.backends.cudnn, name, None) for name in ("conv", "rnn"))
            if switch.fp32_precision not in ("none", "ieee") and (device.type == "cuda" or not on_cudnn):
                switch.fp32_precision = "ieee"
        yield


@cache
def _newer_switches() -> list[Any]:
    backends = (torch.backends.cuda, torch.backends.cudnn, torch.backends.mkldnn)
    found = [getattr(backend, name, None) for backend in backends for name in ("matmul", "conv", "rnn")]
    return [switch for switch in found if hasattr(switch, "fp32_precision")]


def _restore(switch: Any, value: str) -> None:
    if switch.fp32_precision != value:
        switch.fp32_precision = "none"  # it may only have followed the process-wide switch
        if switch.fp32_precision != value:
            switch.fp32_precision = value


# Running a network fast: its memory layout, bfloat16, `torch.compile` and CUDA graphs.
#
# Any module works. Ours also declare what suits them:
#
#     lay_out_for(device, is_compiled)   arranges the weights in memory
#     takes_bfloat16_weights             it uses the weights of its linear and convolution layers only in their products
#     is_launch_bound                    a GPU runs its kernels faster than Python can launch them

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


def first_weight(network: nn.Module, dtype: torch.dtype = torch.float32) -> Tensor:
    """It has the network's device and type. One with no weights is on the CPU, in `dtype`."""
    weights = (weight for weight in network.parameters() if weight.is_floating_point())
    return next(weights, torch.empty(0, dtype=dtype, device=CPU))


def copy_of(network: nn.Module) -> nn.Module:
    """A deep copy. `weight_norm` and pruning keep a computed weight, which cannot be copied with its graph."""
    held = (value for module in network.modules() for value in vars(module).values() if isinstance(value, Tensor))
    return copy.deepcopy(network, {id(value): value.detach().clone() for value in held if not value.is_leaf})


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
