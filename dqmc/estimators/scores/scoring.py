"""`dqmc.score`."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Sized
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dqmc.errors import DqmcError
from dqmc.estimators.estimation import planned_sampler, showing_work
from dqmc.estimators.forecasts.forecaster import Forecaster, conditional_model
from dqmc.estimators.pieces import Runner, run_here
from dqmc.estimators.plan import Plan
from dqmc.estimators.result import Result
from dqmc.estimators.rules import Plain
from dqmc.estimators.scores.case_sums import case_sums, checked_sums
from dqmc.estimators.scores.cases import NO_CASES, Case, checked_cases
from dqmc.estimators.scores.pooling import Pooling, Scoring
from dqmc.estimators.scores.scorecard import Scores
from dqmc.estimators.scores.tally import Tally
from dqmc.labelled.alignment import warn_once
from dqmc.labelled.labels import Labels
from dqmc.labelled.regions import named_regions
from dqmc.samplers import Sampler
from dqmc.samplers.streams import Purpose, torch_generator
from dqmc.transfers import all_to_host
from dqmc.transport import Transport


class Forecast(NamedTuple):
    """One case's members (replicates, n, ...) and its truth, in the layout of `labels`. The truth is on the CPU."""

    members: Tensor
    truth: Tensor
    labels: Labels
    noise: dict[str, int]
    poolings: dict[str, Pooling]

    def sums_of(self, members: Tensor, generator: torch.Generator) -> dict[str, Any]:
        """Of any members (groups, size, ...) against this truth."""
        return case_sums(members, self.truth, self.labels, self.poolings, generator)


class Scorer(Forecaster):
    """Draws and scores one case at a time.

    `first` has the labels of the first case that was laid out, with which all others are pooled.
    """

    first: Labels

    def __init__(self, model: Any, condition: Any, plan: Plan, scoring: Scoring, runner: Runner = run_here) -> None:
        super().__init__(model, condition, plan, runner)
        self.scoring, self.warned = scoring, set[str]()

    def forecast(self, number: int, case: Case) -> Forecast:
        members, given, noise = self.draw_members(number, self.model.given(case.condition))
        truth, labels = self.laid_out(case, given, members.shape[2:], members[0, 0])
        poolings = {name: self.scoring.pooling(labels, name, self.first) for name in labels.shapes}
        for pooling in poolings.values():
            warn_once(pooling.doubts, self.warned)
        return Forecast(members.view(*members.shape[:2], *truth.shape), truth, labels, noise, poolings)

    def laid_out(
        self, case: Case, model: Transport, shape: torch.Size, member: Tensor | None = None
    ) -> tuple[Tensor, Labels]:
        truth = case.laid_out(model, shape)
        self.first = getattr(self, "first", truth.labels)
        warn_once(truth.doubts | case.doubts_of_order(model, truth.labels, self.first), self.warned)
        if member is not None:
            warn_once(truth.doubts_of_units(member), self.warned)
        return truth.values, truth.labels

    def sums(self, number: int, forecast: Forecast) -> dict[str, Any]:
        members, plan = forecast.members, self.tuned.plan
        members = members.view(self.groups, -1, *members.shape[2:])
        generator = torch_generator(plan.seed, Purpose.CASE, number, 1)
        return forecast.sums_of(members, generator) | {"noise": forecast.noise}

    def tallied(self, cases: Iterable[dict[str, Any]]) -> tuple[Tally, Result]:
        """The sums of all cases, and what it took to draw their members."""
        tally, noise = Tally.empty(self.first, self.scoring, self.groups), Counter[str]()
        tally.members = self.tuned.plan.n * self.tuned.plan.replicates
        for case in cases:
            tally.add(case)
            noise.update(case["noise"])
        if not any(run[name][0].any() for run in tally.runs for name in run):
            raise DqmcError("Nothing is left to score: every value is masked, or has a weight of 0. Check the truth.")
        for name in tally.kept if self.scoring.regions else ():
            observed = tally.stacked(name)[:, 0].sum(0).reshape(len(self.scoring.regions), -1).any(1)
            if empty := [region for region, has in zip(self.scoring.regions, observed, strict=True) if not has]:
                doubt = f"Nothing of {name} was observed in the region {empty[0]!r}, so its scores are NaN."
                warn_once({f"region {empty[0]}": doubt}, self.warned)
        return tally, self.cost_summary(tally.cases, noise)


def score(
    sample: Callable[[int, Any], Any] | Transport,
    cases: Iterable[tuple[Any, Any]],
    n: int = 8,
    replicates: int = 2,
    *,
    seed: int = 0,
    sampler: str | Sampler = "auto",
    batch_size: int | None = None,
    weights: Any = None,
    keep: Any = None,
    thresholds: Any = None,
    regions: Any = None,
) -> Scores:
    """Score a conditional model's ensembles against the truth, over many cases.

    Each case gets `replicates` independent sets of `n` stratified members, from noise of its own. The cases are
    read once, one at a time, and only sums are kept.

    Args:
        sample: `sample(n, condition)` returns n members, as for `from_sampler`. A conditional model from `load` works
            too.
        cases: Pairs (condition, truth), in time order. A truth is a tensor, an array, a dictionary or an xarray
            object, which is aligned by its labels. Values where it or the members are masked or NaN are left out.
        n: Members in a replicate.
        replicates: The model's own scores need 2. With 1, the members forecast best, and only they are scored.
        seed: The same seed gives the same scores.
        sampler: The kind of points, as for `estimate`. "iid" gives ordinary ensembles.
        batch_size: No call of `sample` asks for more members.
        weights: "latitude" for each cell's area, anything that broadcasts against a variable, or a dictionary of those.
        keep: The dimensions to score separately, such as the lead: by name, or by number among the truth's axes.
        thresholds: The levels for Brier scores: numbers or fields, or a dictionary of them for some variables.
        regions: Parts to score separately, which may overlap: a dictionary from each name to a mask, to ranges such as
            `{"lat": [41, 43], "lon": [-9, -6]}`, or to None for everywhere. They are the first of the kept axes.

    Examples:
        >>> def sample(n, today):
        ...     return today + torch.randn(n, 1000)
        >>> cases = [(today, today + torch.randn(1000)) for today in torch.randn(50, 1000)]
        >>> scores = dqmc.score(sample, cases)
        >>> round(scores["fair_crps"].value, 1), round(scores["spread_skill"].value, 1)
        (0.6, 1.0)
    """
    plan = Plan(planned_sampler(sampler), Plain(), n, replicates, seed, batch_size=batch_size)
    pairs = checked_cases(cases)
    if (first := next(pairs, None)) is None:
        raise DqmcError(NO_CASES)
    model = conditional_model("score", sample, first.condition, plan.batch_size)
    scoring = Scoring(all_to_host(weights), keep, all_to_host(thresholds), all_to_host(named_regions(regions)))
    scorer = Scorer(model, first.condition, plan, scoring)

    def scored(number: int, case: Case) -> dict[str, Any]:
        return scorer.driver.falling_back_to_host(
            lambda: checked_sums(all_to_host(scorer.sums(number, scorer.forecast(number, case))))
        )

    with showing_work("Scoring", model, len(cases) * plan.n * plan.replicates if isinstance(cases, Sized) else None):
        done = scored(0, first)
        del first
        rest = itertools.starmap(scored, enumerate(pairs, 1))
        return Scores(*scorer.tallied(itertools.chain([done], rest)))
