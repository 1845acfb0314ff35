"""What an accelerator pays for, counted in the same way on a real one and on the simulated one.

A launch is an operation on the device that is not a view. A wait is one that stops the host until the device has done
all that was queued: reading a value or a shape that depends on values, or a copy that is not both `non_blocking` and
from page-locked memory.
"""

import sys
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import torch

from dqmc.estimators import driver
from dqmc.estimators.integrand import Integrand
from tests.devices.simulated import EagerMode, tensors_in

aten = torch.ops.aten
TORCH, SIMULATION = str(Path(torch.__file__).parent), (__file__, str(Path(__file__).with_name("simulated.py")))
INDEXING = (aten.index.Tensor, aten.index_put_.default, aten.index_put.default, aten._index_put_impl_.default)
READING_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
# These check their input or a status on the host, and no tag says so.
CHECKED_ON_HOST = (aten._linalg_check_errors.default, aten._linalg_eigh.default, aten._linalg_svd.default)
# Functions of dqmc's: those that try a model or a user's function once, before or in its first batch; and those in
# which a model makes samples.
TRIALS = {"probe", "_learn_draw_schedule", "verify", "differs_alone", "_first_call", "is_exact_on", "accelerated"}
SOLVERS = {"generate", "_jacobians"}


def is_a_wait(func, args, kwargs, result):
    if func is aten._to_copy.default or func is aten.copy_.default:
        source, target = (args[0], result) if func is aten._to_copy.default else (args[1], args[0])
        is_queued = kwargs.get("non_blocking") or (len(args) > 2 and args[2])
        return target.is_cpu or (source.is_cpu and not (is_queued and source.is_pinned()))
    if func in INDEXING:
        return any(index is not None and (index.is_cpu or index.dtype == torch.bool) for index in args[1])
    if func is aten._linalg_slogdet.default:  # CUDA hands larger matrices to MAGMA, which waits
        return args[0].shape[-1] > 16
    # A literal, such as torch.tensor([1.0], device="cuda"), is copied before the dispatcher sees it.
    return func is aten.lift_fresh.default or func in CHECKED_ON_HOST or bool(READING_TAGS & set(func.tags))


def where():
    """The line that called PyTorch, and the names of the functions that were running."""
    frame, line, names = sys._getframe(1), None, set()
    while frame is not None:
        file = frame.f_code.co_filename
        if line is None and not file.startswith((TORCH, *SIMULATION)) and frame.f_code.co_name != "__torch_function__":
            line = f"{Path(file).name}:{frame.f_lineno}"
        names.add(frame.f_code.co_name)
        frame = frame.f_back
    return line, names


class Meter(EagerMode):
    """Waits are counted by their line of code. `batch_waits` leaves out the trials, and `solver_waits` are among those.

    `uploaded`, `downloaded` and the `largest` tensor are in bytes.
    """

    def __init__(self):
        super().__init__()
        self.launches = self.uploaded = self.downloaded = self.largest = 0
        self.waits, self.batch_waits, self.solver_waits = Counter(), Counter(), Counter()
        self.calls, self.devices = Counter(), set()

    @property
    def batches(self):
        """A difference of two step counts is two batches for the model, and a batch of gradients has no integrand."""
        return max(self.calls.values(), default=0)

    def __enter__(self):
        self._patches = ExitStack()
        for owner, name in ((driver, "begin"), (Integrand, "__call__")):
            self._patches.enter_context(patch.object(owner, name, self._counted(getattr(owner, name))))
        return super().__enter__()

    def _counted(self, function):
        def call(*arguments):
            self.calls[function] += 1
            return function(*arguments)

        return call

    def __exit__(self, *details):
        self._patches.close()
        return super().__exit__(*details)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        tensors = tensors_in([*args, *kwargs.values(), result])
        on_device = [tensor for tensor in tensors if not (tensor.is_cpu or tensor.is_meta)]
        if not on_device:
            return result
        self.devices.update(tensor.device for tensor in on_device)
        if not func.is_view:
            self.launches += 1
            self.largest = max(self.largest, *(tensor.nbytes for tensor in on_device))
        if func in (aten._to_copy.default, aten.copy_.default) and len(on_device) < len(tensors):
            self.downloaded += result.nbytes * result.is_cpu
            self.uploaded += result.nbytes * (not result.is_cpu)
        if is_a_wait(func, args, kwargs, result):
            line, running = where()
            self.waits[line] += 1
            if not running & TRIALS:
                self.batch_waits[line] += 1
                self.solver_waits.update([line] if running & SOLVERS and "_decode" not in running else [])
        return result


def metered(call):
    with Meter() as meter:
        call()
    return meter
