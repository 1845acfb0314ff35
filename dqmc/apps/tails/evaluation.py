"""The one place where a tail calls the model: states in, scores out."""

import heapq
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqmc.apps.tails.states import StateNoise, States, Timeline
from dqmc.devices import CPU, is_out_of_memory, to_host
from dqmc.errors import DqmcError
from dqmc.estimators.driver import Driver, Kept, Term
from dqmc.estimators.integrand import VARYING_NAN, Evaluated, Integrand, finite_rows, nan_mask
from dqmc.estimators.plan import Plan, Record, Saving, pieces_of_whole_batches
from dqmc.noise.rqmc import Noise
from dqmc.progress import advance
from dqmc.samplers import IID
from dqmc.samplers.points import UNSTRATIFIED, Seed, random_words, spawn
from dqmc.transport import Transport
from dqmc.transport.adapters import Adapter, describe_sample

# The keys below an evaluation's seed.
IDS = 0
# The k members of a run are as many samples as fit in these bytes, within these bounds.
MAX_MEMBER_BYTES = 2**27
MIN_MEMBERS, MAX_MEMBERS = 16, 512


class Scored(NamedTuple):
    """Each sample's score and id, both (samples,), and the draws that the model made."""

    scores: Tensor
    ids: Tensor
    timeline: Timeline


class Evaluator:
    """Scores states, in pieces that the runner may save and share. A `seed` names each evaluation, and is used once.

    source    the model as the caller gave it; `model` is this run's view of it
    samples   how many the run has cost so far
    archive   the samples that may become the run's members
    padding   the model's, as any rank or earlier job has learned it
    """

    def __init__(self, integrand: Integrand, driver: Driver, plan: Plan, source: Transport) -> None:
        assert isinstance(integrand.f, Adapter)
        self.score, self.driver, self.plan = integrand.f, driver, plan
        self.source = source
        self.samples = 0
        self.seconds = 0.0
        self.archive: list[Entry] = []
        self.padding: int | None = None
        self._nan_mask: Tensor | None = None
        self._inflation = 1.0
        _refuse_interaction(driver.model)
        # Saved, so that every rank and every resumed job cuts the work alike.
        ranks = driver.runner.ranks if isinstance(driver.runner, Saving) else 1
        layout = {"batch": driver.batch_size(), "ranks": ranks}
        (self._layout,) = driver.runner("layout", 1, lambda _: layout)

    @property
    def model(self) -> Transport:
        return self.driver.model

    def fresh(self, sets: int, n: int, seed: Seed) -> States:
        """Latin hypercubes, or independent points if the plan asks for those."""
        return States.fresh(sets * n, 1, seed) if isinstance(self.plan.sampler, IID) else States.fresh(sets, n, seed)

    @contextmanager
    def inflated(self, factor: float) -> Iterator[None]:
        """Within it, states are scored at so many times their noise. Those are no samples of the model."""
        self._inflation = factor
        try:
            yield
        finally:
            self._inflation = 1.0

    def scores(
        self, states: States, seed: np.random.SeedSequence, replicates: Tensor | None = None, floor: float = math.inf
    ) -> Scored:
        """The samples with a score above `floor` are offered to the archive.

        Rows of different `replicates` get separate calls, if the model has noise that a call might share.
        """
        ids = random_words(spawn(seed, IDS), 0, 2 * len(states)).view(torch.int64)
        evaluate = self._evaluate
        if self._inflation != 1:
            states, floor = replace(states, factors=self._inflation * states.factors), math.inf
            evaluate = self._evaluate_inflated
        stream = partial(StateNoise, states, spawn(seed, UNSTRATIFIED))

        def compute(rows: range) -> Record:
            """One piece: its scores, its candidates for the archive, and what it showed of the model's draws."""
            traits = self.model.traits
            scores: list[Tensor] = []
            entries: list[Entry] = []
            timelines: list[Timeline] = []
            for call_rows in self._calls(rows, replicates):
                term = Term(partial(evaluate, timelines), [stream], call_rows)
                (part,) = self.driver.accumulate(term, partial(_Collector, ids[call_rows.start :], floor))
                scores += part.scores
                entries = pruned([*entries, *part.entries]) if part.entries else entries
                _refuse_interaction(self.model)
                if self.model.traits.has_call_noise != traits.has_call_noise:
                    return compute(rows)  # the model has just shown that its rows need calls of their own
            longest = max(timelines, key=lambda timeline: timeline.length)
            return {
                "scores": torch.cat(scores),
                "kept": [tuple(entry) for entry in entries],
                "draws": dict(longest.sizes),
                "padding": self.model.traits.padding,
            }

        records = self.in_pieces("scores", seed, len(states), compute)
        self.samples += len(states)
        self.padding = next((each["padding"] for each in records if each["padding"] is not None), self.padding)
        if floor < math.inf:
            offered = [Entry(*fields) for record in records for fields in record["kept"]]
            self.archive = pruned([*self.archive, *offered])
        timeline = max((Timeline(record["draws"]) for record in records), key=lambda timeline: timeline.length)
        return Scored(torch.cat([record["scores"] for record in records]), ids, timeline)

    def scores_here(self, states: States, seed: np.random.SeedSequence, rows: range) -> Tensor:
        """For work within a piece. They are neither counted nor saved."""
        term = Term(partial(self._evaluate, []), [partial(StateNoise, states, spawn(seed, UNSTRATIFIED))], rows)
        return self.driver.accumulate(term, Kept)[0].values

    def forget_below(self, threshold: float) -> None:
        """Drop the archive's samples up to this score, which can no longer be members."""
        self.archive = pruned(self.archive, threshold)

    def in_pieces(
        self, kind: str, seed: np.random.SeedSequence, count: int, compute: Callable[[range], Record]
    ) -> list[Record]:
        """The records of `count` rows. The stage is saved under its `kind` and the keys of its `seed`."""
        pieces = pieces_of_whole_batches(count, self._layout["batch"], self._layout["ranks"])
        name = ".".join([kind, *map(str, seed.spawn_key[1:])])
        records = self.driver.stage(name, len(pieces), lambda index: compute(pieces[index]))
        self.seconds += sum(record["seconds"] for record in records)
        return records

    def _calls(self, rows: range, replicates: Tensor | None) -> list[range]:
        """The runs of `rows` that may share a call."""
        traits = self.model.traits
        if traits.has_call_noise:
            return [range(row, row + 1) for row in rows]
        if replicates is None or not (traits.has_other_noise or traits.has_inert_draws):
            return [rows]
        counts = replicates[rows.start : rows.stop].unique_consecutive(return_counts=True)[1].tolist()
        return [range(*ends) for ends in pairwise(accumulate(counts, initial=rows.start))]

    @torch.no_grad()
    def _evaluate(self, timelines: list[Timeline], noise: Noise) -> Evaluated:
        """Unlike an average, a tail lets both a sample and its score be minus infinity."""
        assert isinstance(noise, StateNoise)
        x = self.model.generate(noise)
        try:
            scores = self._scores_of(x)
        except Exception as error:
            if not is_out_of_memory(error):
                self._check_samples(x.cpu())  # a broken sample is the likelier cause
            raise
        x, scores = to_host(x, scores.detach())
        self._check_samples(x)
        scores = scores if scores.is_floating_point() else scores.double()
        is_valid = scores < math.inf
        if not is_valid.all():
            raise DqmcError(
                f"score returned NaN or +inf at {describe_sample(x[~is_valid][0])}. It must be a number, or -inf, "
                "for every sample. To leave out a mask, use nanmean or nan_to_num."
            )
        advance(noise.members * self.model.cost)
        timelines.append(Timeline(noise.sizes))
        return Evaluated(scores, torch.zeros_like(scores), samples=x)

    @torch.no_grad()
    def _evaluate_inflated(self, timelines: list[Timeline], noise: Noise) -> Evaluated:
        """The model was not made for such noise, so whatever it fails on scores minus infinity."""
        assert isinstance(noise, StateNoise)
        scores = torch.full((noise.members,), -math.inf, dtype=torch.float64, device=CPU)
        try:
            with warnings.catch_warnings(action="ignore"):
                found = self._scores_of(self.model.generate(noise))
            scores = found.detach().cpu().double().nan_to_num(-math.inf, math.inf, -math.inf)
        except Exception as error:
            if is_out_of_memory(error):
                raise
        advance(noise.members * self.model.cost)
        timelines.append(Timeline(noise.sizes))
        return Evaluated(scores, torch.zeros_like(scores), samples=scores)

    def _scores_of(self, x: Tensor) -> Tensor:
        return as_scores(self.score(x.cpu() if self.score.wants_host else x))

    def _check_samples(self, x: Tensor) -> None:
        """Refuse +inf, and NaN anywhere but on a mask that all samples share."""
        if x.is_floating_point():
            self._nan_mask = nan_mask(x, self._nan_mask)
            if not finite_rows(x.masked_fill(x == -math.inf, 0), self._nan_mask).all():
                raise DqmcError(VARYING_NAN)


class _Collector:
    """The accumulator of scores, and of the samples that the archive may want. `ids` begin at its first row."""

    def __init__(self, ids: Tensor, floor: float) -> None:
        self.ids, self.floor = ids, floor
        self.count = 0
        self.scores: list[Tensor] = []
        self.entries: list[Entry] = []

    def add(self, batch: Evaluated) -> None:
        assert batch.values is not None and batch.samples is not None
        rows = (batch.values > self.floor).nonzero()[:, 0]
        ids = self.ids[self.count + rows].tolist()
        scores = batch.values[rows].tolist()
        # Copies, since one row would keep its whole batch alive.
        samples = [batch.samples[row].clone() for row in rows.tolist()]
        self.entries = pruned([*self.entries, *map(Entry, ids, scores, samples)])
        self.scores.append(batch.values)
        self.count += len(batch.values)


def as_scores(values: Tensor) -> Tensor:
    """(samples,), from what the user's score returned for a batch."""
    if values[0].numel() != 1:
        raise DqmcError(f"score returned {values[0].numel()} values a sample. Return one, such as their maximum.")
    return values.flatten()


def _refuse_interaction(model: Transport) -> None:
    if model.traits.interacts:
        raise DqmcError(
            "A sample depends on the others in its call, so it cannot be steered to an extreme by itself. Make the "
            "samples independent, and remove any generator with a fixed seed; or count the event with dqmc.estimate."
        )


# The samples that a run keeps, in bounded memory, for a threshold that may not be known until the run ends.
#
# A sample's id is a uniform random number. Among the samples above any threshold, those with the k smallest ids are
# therefore a fair selection. A sample can be among them only if fewer than k others have both a higher score and a
# smaller id. Of N samples, about k (1 + log(N / k)) pass that test, however the work was cut up.


class Entry(NamedTuple):
    """One kept sample, on the host."""

    id: int
    score: float
    sample: Tensor


def capacity_for(sample: Tensor) -> int:
    """k, for samples of this size."""
    return min(max(MAX_MEMBER_BYTES // max(sample.nbytes, 1), MIN_MEMBERS), MAX_MEMBERS)


def pruned(entries: Iterable[Entry], floor: float = -math.inf) -> list[Entry]:
    """Those that may be members for some threshold from `floor` up."""
    candidates = [entry for entry in entries if entry.score > floor]
    if not candidates:
        return []
    candidates.sort(key=lambda entry: (-entry.score, entry.id))
    capacity = capacity_for(candidates[0].sample)
    kept = candidates[:capacity]
    smallest = [-entry.id for entry in kept]  # a heap of the k smallest ids so far, with the largest on top
    heapq.heapify(smallest)
    for entry in candidates[capacity:]:
        if entry.id < -smallest[0]:
            heapq.heapreplace(smallest, -entry.id)
            kept.append(entry)
    return kept


def selection(entries: Iterable[Entry], ids: set[int]) -> list[Entry]:
    """The fair selection among `ids`, which must name all the samples above some threshold."""
    chosen = sorted((entry for entry in entries if entry.id in ids), key=lambda entry: entry.id)
    return chosen[: capacity_for(chosen[0].sample)] if chosen else []
