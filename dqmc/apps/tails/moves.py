"""Markov proposals that keep N(0, I), and the choice between them.

Such a proposal needs no density ratio: a chain that accepts it whenever the score stays above a threshold follows
N(0, I) given that event. Noise that dqmc cannot replace is drawn afresh in each proposal, which keeps its law too.

The rules that choose between the moves are dqmc's own heuristics.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.tails.states import ENDLESS, States, Timeline
from dqmc.samplers.streams import torch_generator
from dqmc.transfers import CPU

# Each move's size is tuned to accept this share, by factors of exp(GAIN x (accepted - ACCEPTANCE)).
ACCEPTANCE, GAIN = 0.4, 2.0
# At a step of 1, pCN would forget its state.
MAX_STEP = 0.99
# The standard deviation of the logarithm of a chain's own share, so that some windows reach further back.
SHARE_JITTER = 0.3
# The early window is tried once the late one has this share of ACCEPTANCE, and this many times a new trajectory's. Its
# acceptance over the late one's is then about 1 if all draws matter alike, and about 1 / MIN_CONTRAST or less in chaos.
NEARLY_TUNED, MIN_CONTRAST, EARLY_OVER_LATE = 0.8, 4, 0.6
# On a linear score, the tuned step at a threshold of probability p is near 1.2 / sqrt(-log p). Half of that is slow.
SLOW_STEP = 0.6
# The correlation of a chain's early and late ranks is about 0.2 for pCN on a smooth score, and 0.3 to 0.5 for a renewal
# on a roll-out. Well above that, a renewal reaches little of the noise that matters.
POOR_MIXING, FAILED_MIXING = 0.3, 0.6
# With fewer values of noise, a small step means a narrow event, and not chaos.
MIN_ROLL_OUT = 8


@dataclass(frozen=True)
class CrankNicolson:
    """The preconditioned Crank-Nicolson (pCN) proposal, z' = sqrt(1 - step^2) z + step e."""

    step: float = 0.8

    def propose(self, states: States, innovations: States, seed: np.random.SeedSequence) -> States:
        return states.pcn_proposal(self.step, innovations)

    def adapted(self, is_accepted: Tensor) -> "CrankNicolson":
        return CrankNicolson(min(self.step * _factor(is_accepted), MAX_STEP))


class Window(Enum):
    """Where a renewal acts."""

    LATE = auto()
    EARLY = auto()
    ANYWHERE = auto()


@dataclass(frozen=True)
class Renewal:
    """Takes about a `share` of the noise from e, in one window of the timeline, and keeps the rest.

    In a chaotic roll-out, any change to the early noise is a new trajectory, and pCN's step shrinks to nothing. So the
    window begins as the late one. Once its share is tuned, one move tries the early window. If that is accepted nearly
    as often, the small steps had another cause, such as discrete choices, and windows then lie anywhere.
    """

    timeline: Timeline
    share: float = 0.25
    window: Window = Window.LATE
    late_acceptance: float | None = None

    def propose(self, states: States, innovations: States, seed: np.random.SeedSequence) -> States:
        """z' = e in a window of share x length x exp(SHARE_JITTER x a normal) positions, and z elsewhere."""
        length = self.timeline.length
        generator = torch_generator(seed)
        jitter = torch.randn(len(states), generator=generator, dtype=torch.float64, device=CPU)
        widths = (length * self.share * (SHARE_JITTER * jitter).exp()).ceil().clamp(max=length).long()
        if self.window is Window.LATE:
            starts = length - widths
        elif self.window is Window.EARLY:
            starts = torch.zeros_like(widths)
        else:  # a window may hang over either end, so that every position is renewed equally often
            u = torch.rand(len(states), generator=generator, dtype=torch.float64, device=CPU)
            starts = (u * (length + widths - 1)).long() - (widths - 1)
        stops = (starts + widths).where(starts + widths < length, ENDLESS)
        return states.renewal_proposal(starts.clamp(min=0), stops, innovations, self.timeline)

    def is_too_coarse(self, is_accepted: Tensor) -> bool:
        """Whether even a window of one value is seldom accepted."""
        is_smallest = self.window is not Window.EARLY and self.share * self.timeline.length <= 1
        return is_smallest and is_accepted.double().mean().item() < ACCEPTANCE / 2

    def adapted(self, is_accepted: Tensor, probability: float) -> "Renewal":
        """`probability` is that of the chains' event, and so the chance that a new trajectory is accepted."""
        acceptance = is_accepted.double().mean().item()
        if self.window is Window.EARLY:
            assert self.late_acceptance is not None
            is_chaotic = acceptance < EARLY_OVER_LATE * self.late_acceptance
            return replace(self, window=Window.LATE if is_chaotic else Window.ANYWHERE)
        can_be_compared = acceptance >= max(NEARLY_TUNED * ACCEPTANCE, MIN_CONTRAST * probability)
        if self.late_acceptance is None and can_be_compared:
            return replace(self, window=Window.EARLY, late_acceptance=acceptance)
        return replace(self, share=min(self.share * _factor(is_accepted), 1.0))


def _factor(is_accepted: Tensor) -> float:
    """exp(GAIN (the share accepted - ACCEPTANCE)), by which a move's size changes. `is_accepted` is (chains,)."""
    return math.exp(GAIN * (is_accepted.double().mean().item() - ACCEPTANCE))


@dataclass(frozen=True)
class Kernel:
    """Both moves, as they have been tuned so far, and the one in use.

    It begins with pCN, and turns to renewals if pCN's step collapses while its chains mix poorly. It turns back if the
    renewals fail. Each `..._correlation` is that of the latest stage that the move ran, if there was one.
    """

    pcn: CrankNicolson
    renewal: Renewal
    is_renewing: bool = False
    pcn_correlation: float | None = None
    renewal_correlation: float | None = None

    @property
    def move(self) -> CrankNicolson | Renewal:
        return self.renewal if self.is_renewing else self.pcn

    @property
    def keeps_early_noise(self) -> bool:
        return self.is_renewing and self.renewal.window is Window.LATE

    @property
    def description(self) -> str:
        """Empty for plain pCN."""
        if not self.is_renewing and self.renewal.late_acceptance is None:
            return ""
        return "renewing parts of the noise" if self.renewal.window is Window.ANYWHERE else "renewing the late noise"

    def after_move(self, is_accepted: Tensor, has_changed: Tensor, probability: float) -> "Kernel":
        """`has_changed` marks the proposals with a new score, and `probability` is that of the chains' event."""
        if self.is_renewing and self.renewal_correlation is None and not has_changed.any():
            return replace(self, is_renewing=False, renewal_correlation=1.0)  # the late noise does not matter
        if self.is_renewing and self.pcn_correlation is None and self.renewal.is_too_coarse(is_accepted):
            return replace(self, is_renewing=False, renewal_correlation=1.0)  # the event is narrow, and not chaotic
        if self.is_renewing:
            return replace(self, renewal=self.renewal.adapted(is_accepted, probability))
        pcn = self.pcn.adapted(is_accepted)
        is_slow = pcn.step < SLOW_STEP / math.sqrt(max(-math.log(probability), 1))
        return replace(self, pcn=pcn, is_renewing=is_slow and self._may_renew())

    def after_stage(self, correlation: float) -> "Kernel":
        """The kernel for the next stage, given the `rank_correlation` of this one's chains."""
        if not self.is_renewing:
            return replace(self, pcn_correlation=correlation)
        renewal = self.renewal
        if renewal.window is Window.EARLY:  # at the next stage, its trial could not be compared
            renewal = replace(renewal, window=Window.LATE, late_acceptance=None)
        has_failed = correlation > max(FAILED_MIXING, self.pcn_correlation or 0)
        return replace(self, renewal=renewal, renewal_correlation=correlation, is_renewing=not has_failed)

    def _may_renew(self) -> bool:
        """Whether the noise is long enough for a roll-out, and pCN is not known to mix better than renewals."""
        if self.renewal.timeline.length < MIN_ROLL_OUT:
            return False
        if self.pcn_correlation is None:
            return self.renewal_correlation is None
        return self.pcn_correlation > (self.renewal_correlation or POOR_MIXING)


def rank_correlation(scores: Tensor) -> float:
    """Of a chain's early and late states, from `scores` (states, chains). It is 1 if no chain has moved.

    With r the centred ranks among all the scores, it is the mean over the chains of

        (the mean r of the chain's first third) (the mean r of its last third) / (the mean of all r^2)
    """
    _, which, counts = scores.unique(return_inverse=True, return_counts=True)
    r = (counts.cumsum(0) - counts / 2)[which].double()  # ties share their mean rank
    r -= r.mean()
    third = math.ceil(len(scores) / 3)
    covariance = (r[:third].mean(0) * r[-third:].mean(0)).mean()
    return (covariance / r.square().mean()).nan_to_num(0.0).item()
