"""Step counts at which one of diffusers' schedulers does not go the way that its model was trained for.

DDIM and PNDM list their times by `timestep_spacing`, but always step from t to t - T // steps. Unless the two agree,
each step lands at another noise level than the next one starts from. And "leading" spacing rounds its stride down, so
that 501 steps of T = 1,000 begin at time 500.
"""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

from dqmc.errors import DqmcError, first_line
from dqmc.transfers import CPU

# A smaller change of the samples is within the error of the steps themselves.
MAX_CHANGE = 0.02
# Of data from -1 to 1, and of a latent model's.
DATA_VARIANCES = (0.25, 1.0)
# A late start shrinks the mean, and changes the samples far less than a few steps do until it is very late.
MAX_CHANGE_BY_START = 0.1
MAX_TRIED = 128
AS_IT_IS = "To run this scheduler as it is, wrap its loop or its pipeline with from_sampler."


def scheduled(scheduler: Any, steps: int, **options: Any) -> Any:
    """A copy of the scheduler, at the start of this many steps."""
    scheduler = copy.deepcopy(scheduler)
    # A scheduler looks its times up in tables on the CPU. Times on the device would make each step wait for it.
    scheduler.set_timesteps(steps, device=CPU, **options)
    return scheduler


def check_steps(scheduler: Any, steps: int, **options: Any) -> None:
    """Refuse a count that fails or changes the samples, and name the nearest ones that do not."""
    if (fault := _fault(scheduler, steps, options)) is None:
        return
    top = min(steps, scheduler.config.get("num_train_timesteps") or steps)
    sides = (range(top, max(top // 4, 1), -1), range(steps + 1, 2 * steps + MAX_TRIED))
    working = [str(count) for side in sides for count in itertools.islice(_working(scheduler, side, options), 1)]
    cure = f"Use {' or '.join(working)} steps, or another scheduler." if working else "No nearby count works either."
    if not fault.startswith(("fails", "lists")):  # those fail in any loop
        cure += f" {AS_IT_IS}"
    raise DqmcError(f"With {steps:,} steps, {type(scheduler).__name__} {fault}. {cure}")


def _working(scheduler: Any, counts: range, options: dict[str, Any]) -> Iterator[int]:
    """Past the nearest ones, only the divisors of T are worth a try."""
    total = scheduler.config.get("num_train_timesteps") or 1
    tried = [*counts[:MAX_TRIED], *(count for count in counts[MAX_TRIED:] if total % count == 0)]
    return (count for count in tried if _fault(scheduler, count, options) is None)


def _fault(scheduler: Any, steps: int, options: dict[str, Any]) -> str | None:
    try:
        scheduler = scheduled(scheduler, steps, **options)
    except (ValueError, IndexError, ZeroDivisionError) as error:
        return f"fails: {first_line(error).rstrip('. ')}"
    if getattr(scheduler, "alphas_cumprod", None) is None or scheduler.config.get("use_flow_sigmas"):
        return None
    levels, spacing = scheduler.alphas_cumprod.tolist(), scheduler.config.get("timestep_spacing")
    total, name = len(levels), type(scheduler).__name__
    # PNDM repeats some of its times, and adds others between them.
    listed = getattr(scheduler, "_timesteps", scheduler.timesteps) if "PNDM" in name else scheduler.timesteps
    times = sorted(map(int, listed.tolist()), reverse=True)
    if not hasattr(scheduler, "sigmas") and not 0 <= times[-1] <= times[0] < total:
        stray = times[-1] if times[-1] < 0 else times[0]
        return f"lists time {stray} of 0 to {total - 1}, by its {spacing} spacing and its steps_offset"
    if not 0 <= times[-1] <= times[0] < total:
        return None

    starts, ends = [levels[time] for time in times], [*(levels[time] for time in times[1:]), 1.0]
    if ("DDIM" in name or "PNDM" in name) and not hasattr(scheduler, "previous_timestep"):
        reached = [*(levels[time - total // steps] if time >= total // steps else 1.0 for time in times[:-1]), 1.0]
        if (change := _change(starts, reached, ends, starts[0])) > MAX_CHANGE:
            return f"steps to other times than its {spacing} spacing lists, which changes the samples by {change:.0%}"
    due = levels[int(total * (1 - 1 / steps))]
    if spacing != "leading" or due >= starts[0]:
        return None
    adds_noise = "DDPM" in name or "Ancestral" in name or "sde" in str(scheduler.config.get("algorithm_type"))
    change = _shift_with_noise(starts[0]) - _shift_with_noise(due) if adds_noise else _change(starts, ends, ends, due)
    if change > MAX_CHANGE_BY_START:
        return f"begins at time {times[0]} of {total}, by its leading spacing, which biases the samples"
    return None


def _shift_with_noise(a: float) -> float:
    """The share of the mean that is lost by a start at the level a, if fresh noise makes the steps forget the rest."""
    return max(a * variance / (a * variance + 1 - a) for variance in DATA_VARIANCES)


def _change(starts: Sequence[float], ends: Sequence[float], due_ends: Sequence[float], due_start: float) -> float:
    """How far DDIM's steps between these signal levels leave the spread or the mean from where the due ones do.

    For data N(m, v) the exact network makes each step linear. Both changes are relative: to the spread, and to m.
    """
    changes = []
    for variance in DATA_VARIANCES:
        gain, mean = _exact_ddim(starts, ends, variance)
        due_gain, due_mean = _exact_ddim([due_start, *starts], [starts[0], *due_ends], variance)
        changes += [abs(gain / due_gain - 1) if due_gain else abs(gain), abs(mean - due_mean)]
    return max(changes)


def _exact_ddim(starts: Sequence[float], ends: Sequence[float], variance: float) -> tuple[float, float]:
    """The sample is gain * z + mean, for data N(1, variance). A level a is that of x = sqrt(a) data + sqrt(1 - a) z."""
    gain, mean = 1.0, 0.0
    for a, b in zip(starts, ends, strict=True):
        slope = (math.sqrt(a * b) * variance + math.sqrt((1 - a) * (1 - b))) / (a * variance + 1 - a)
        gain, mean = slope * gain, math.sqrt(b) + slope * (mean - math.sqrt(a))
    return gain, mean
