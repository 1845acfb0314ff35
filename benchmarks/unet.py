"""Sampling with the 128.8M U-Net beside a plain loop, and what the Sobol' latents add to the stability study."""

from collections.abc import Iterator
from functools import partial

import torch
from scipy import stats
from torch.utils.flop_counter import FlopCounterMode

import dqmc
from benchmarks import plain
from benchmarks.launches import SHAPE, STEPS, Fields, flow_on
from benchmarks.measuring import Line, as_aim, side_by_side
from dqmc.devices import CPU, has_native_bfloat16
from dqmc.estimators.plan import Plain, Plan, run_here
from dqmc.samplers import IID, BlockedSobol
from dqmc.studies import Stability
from dqmc.transport import FlowTransport

LAPTOP = {"width": 32, "multipliers": (1, 2, 3), "blocks": 1, "attention": False, "groups": 8, "patch": 2}


def tuned(device: torch.device, **sizes: object) -> FlowTransport:
    """As the `_paper` experiments run it, with random weights."""
    return flow_on(device, **sizes).accelerated(precision="auto", compile="auto")


def sampling(flow: FlowTransport, n: int, size: int, **sizes: object) -> Iterator[Line]:
    """`n` samples in batches of `size`, for `flow` from `tuned`. Each call ends by reading its result."""
    device, rival = flow.device, flow_on(flow.device, channels_last=False, **sizes)
    model, side = flow.given(torch.zeros(SHAPE)), 1024 if device.type == "cpu" else 8192
    matrix = torch.randn(side, side, device=device, dtype=torch.bfloat16 if has_native_bfloat16(device) else None)
    calls = {
        "plain": partial(plain.ddim_mean, rival, n // size, size),
        "ours": partial(dqmc.estimate, torch.clone, model, n=n, replicates=1, sampler="blocked", batch_size=size),
        "products": lambda: [matrix @ matrix for _ in range(20)][-1].sum().item(),
    }
    seconds = side_by_side(calls, rounds=3)
    with FlopCounterMode(display=False) as counter:
        plain.ddim_samples(rival, 1)
    rate, peak = n * counter.get_total_flops() / seconds["ours"], 20 * 2 * side**3 / seconds["products"]
    note = f"{n / seconds['ours']:.3g} samples a second against {n / seconds['plain']:.3g}; N = {n}, {STEPS} steps"
    yield Line("sampling: speed-up over a plain eager loop", seconds["plain"] / seconds["ours"], note, at_least=2.5)
    note = f"{rate / 1e12:.3g} of {peak / 1e12:.3g} TFLOP/s"
    yield Line(f"  share of the {str(matrix.dtype)[6:]} matmul rate", rate / peak, note, at_least=0.4)


def overhead(flow: FlowTransport, n: int, size: int, contexts: int, rounds: int) -> Iterator[Line]:
    """The paper's timing table, with the two samplers in turns: between two jobs, a machine's speed drifts."""

    def seconds(sampler: IID | BlockedSobol, contexts: int, seed: int) -> list[float]:
        plan = Plan(sampler, Plain(), n, replicates=1, seed=seed, batch_size=size)
        times = Stability(contexts).run(Fields(), flow, plan, run_here, False).summary["seconds_per_context"]
        return [times["full"], times["noise"]]

    seconds(BlockedSobol(), 1, 0)  # a process reads the direction numbers once
    pairs = [[seconds(sampler, contexts, seed) for sampler in (IID(), BlockedSobol())] for seed in range(rounds)]
    iid, blocked = torch.tensor(pairs).unbind(1)
    names = ("overhead of blocked over iid, %", "  in making the latents alone, % of iid's full time")
    for name, extra in zip(names, (100 * (blocked - iid) / iid[:, :1]).T.numpy(), strict=True):
        low, high = stats.ttest_1samp(extra, 0).confidence_interval()
        yield Line(name, extra.mean(), f"[{low:.2g}, {high:.2g}]; {contexts} contexts, N = {n}", at_most=0.5)


def run() -> Iterator[Line]:
    speed, share = sampling(tuned(CPU), n=16, size=8)
    yield from (as_aim(speed), as_aim(share))
    if has_native_bfloat16(CPU):
        yield Line("  the same speed-up, against the floor that shows a regression", speed.value, at_least=1.8)
    whole, latents = overhead(tuned(CPU, **LAPTOP), n=32, size=8, contexts=20, rounds=6)
    yield from (as_aim(whole), latents)  # the whole time is noisier than the aim
