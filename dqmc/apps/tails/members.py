"""The samples beyond a threshold, as a weighted ensemble."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from dqmc.apps.tails.archive import selection
from dqmc.apps.tails.evaluation import Evaluator
from dqmc.apps.tails.population import Population
from dqmc.ensembles.members import Ensemble
from dqmc.estimators.result import Result
from dqmc.transfers import CPU
from dqmc.transport import Transport
from dqmc.transport.model import with_labels_of
from dqmc.transport.texts import padded_alike


@dataclass(frozen=True)
class Members:
    """Distinct `samples` in a random order, with their `weights` and `replicates`, both (samples,)."""

    samples: list[Tensor]
    weights: Tensor
    replicates: Tensor
    model: Transport
    batch_size: int
    seed: int
    padding: int | None

    @classmethod
    def of(cls, event: Population, evaluator: Evaluator) -> "Members":
        """A sample's weight is that of all its rows in the `event`."""
        ids, weights = event.totals_by(event.ids)
        replicates = torch.zeros_like(ids).scatter_(0, torch.searchsorted(ids, event.ids), event.replicates)
        entries = selection(evaluator.archive, set(ids.tolist()))
        chosen_ids = torch.tensor([entry.id for entry in entries], dtype=ids.dtype, device=CPU)
        rows = torch.searchsorted(ids, chosen_ids)
        return cls(
            samples=[entry.sample for entry in entries],
            weights=weights[rows],
            replicates=replicates[rows],
            model=with_labels_of(evaluator.source, evaluator.model),
            batch_size=evaluator.driver.batch_size(),
            seed=evaluator.plan.seed,
            padding=evaluator.padding,
        )

    def ensemble(self, most: int, **costs: Any) -> Ensemble:
        """Of the first `most`. Replicates differ in size, and are filled up with copies of weight 0."""
        batches = padded_alike([sample[None] for sample in self.samples[:most]], self.padding)
        replicates, order = self.replicates[:most].sort(stable=True)
        sizes = replicates.unique(return_counts=True)[1].tolist()
        shares = self.weights[order] / self.weights[order].sum()
        rows = pad_sequence(list(order.split(sizes)), batch_first=True)
        weights = pad_sequence(list(shares.split(sizes)), batch_first=True)
        run = Result.without_value(max(sizes), len(sizes), **costs)
        return Ensemble(torch.cat(batches)[rows], weights, run, self.model, self.batch_size, self.seed)
