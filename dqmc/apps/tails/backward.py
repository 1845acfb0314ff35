"""One backward pass from a batch's scores to its noise, and the ways in which that can fail."""

import textwrap
from typing import NamedTuple

import torch
from torch import Tensor

from dqmc.apps.tails.differentiating import DrawGroup, Tape
from dqmc.devices import is_out_of_memory
from dqmc.errors import first_line
from dqmc.formatting import format_number
from dqmc.transport.adapters import CALL_ERRORS

# With more segments of the tape than this, the pilot's repeated passes would cost about as much as splitting.
MAX_SEGMENTS = 32
GIB = 2**30
ONLY_TORCH = "A shift needs differentiable PyTorch operations all the way from the noise to the score."
FEWER_STEPS = "Write the sampler as sample(n, steps), and pass steps= to from_sampler: a gradient then takes few steps."


class ShiftUnsuited(Exception):
    """Why the event is left to splitting. If there is a `cure`, the user is warned."""

    def __init__(self, reason: str, cure: str = "") -> None:
        super().__init__(reason)
        self.cure = cure


class Backward(NamedTuple):
    """The `scores` (samples,), and their `gradients` (samples, the group's size) in each group of draws that has one.

    `sample_bytes` is what autograd saved for one sample. If some traced value `reaches_numpy`, a part may be missing.
    """

    scores: Tensor
    gradients: dict[DrawGroup, Tensor]
    sample_bytes: int
    reaches_numpy: bool


def backpropagate(tape: Tape) -> Backward:
    """For a tape whose forward pass gives the scores and their `TracedNoise`. It closes the tape.

    Running out of memory is left to the driver. Any other failure is a `ShiftUnsuited`.
    """
    try:
        scores, gradients = _scores_and_gradients(tape)
    except (*CALL_ERRORS, AssertionError) as error:
        if is_out_of_memory(error):
            raise
        cause = textwrap.shorten(first_line(error), 120)
        raise ShiftUnsuited(f"taking a gradient failed ({cause})", ONLY_TORCH) from error
    finally:
        tape.close()
    # A tape that could not count its bytes is taken to be full with one sample.
    sample_bytes = tape.total_bytes // len(scores) if tape.is_bounded else tape.budget
    return Backward(scores, gradients, sample_bytes, tape.mode.reached_numpy)


def _scores_and_gradients(tape: Tape) -> tuple[Tensor, dict[DrawGroup, Tensor]]:
    """Samples do not interact, so the gradient of the scores' sum holds each sample's own in its row."""
    scores, traced = tape.record()
    if tape.total_bytes > MAX_SEGMENTS * tape.budget:
        needed = format_number(tape.total_bytes / len(scores) / GIB, ".1f")
        raise ShiftUnsuited(f"the gradient of one sample needs {needed} GiB", FEWER_STEPS)
    gradients = {}
    if scores.requires_grad and traced.leaves:
        with torch.inference_mode(False), torch.enable_grad():
            found = torch.autograd.grad(scores.sum(), list(traced.leaves.values()), allow_unused=True)
        gradients = {group: part for group, part in zip(traced.leaves, found, strict=True) if part is not None}
    if not gradients and tape.mode.reached_numpy:
        raise ShiftUnsuited("NumPy cuts the score off from the noise", ONLY_TORCH)
    if not gradients:
        raise ShiftUnsuited("the score has no gradient in the noise", ONLY_TORCH)
    return scores.detach(), gradients
