"""`dqmc.score`."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Sequence, Sized
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dqmc.apps.forecasts.forecaster import FieldModel, Forecaster, conditional_model
from dqmc.apps.forecasts.outputs import call_digest
from dqmc.apps.forecasts.pooling import Pooling, Scoring
from dqmc.apps.forecasts.scorecard import Scores
from dqmc.apps.forecasts.sums import BlockSums, case_sums, checked_sums
from dqmc.devices import all_to_host
from dqmc.errors import DqmcError, check_nesting
from dqmc.estimators.estimation import planned_sampler, showing_work, warn_all
from dqmc.estimators.plan import Plain, Plan, Runner, run_here
from dqmc.estimators.result import Result
from dqmc.files import value_digest
from dqmc.labelled.lookups import named_regions
from dqmc.samplers import Sampler
from dqmc.samplers.points import Purpose, chosen_seed, torch_generator
from dqmc.structure import Labels
from dqmc.tasks.cases import NO_CASES, Case, checked_cases
from dqmc.transport import Transport
from dqmc.wrapping.calling import Meant


class Forecast(NamedTuple):
    """One case's members (replicates, n, ...) and its truth, in the layout of `labels`. The truth is on the CPU.

    The members came from this `seed`, and `noise` counts their random numbers by source.
    """

    members: Tensor
    truth: Tensor
    labels: Labels
    seed: int
    noise: dict[str, int]
    poolings: dict[str, Pooling]

    def sums_of(self, members: Tensor, generator: torch.Generator) -> dict[str, Any]:
        """The `case_sums` of any members (sub-ensembles, n, ...) against this truth."""
        return case_sums(members, self.truth, self.labels, self.poolings, generator)


class Scorer(Forecaster):
    """Draws and scores one case at a time: `forecast`, then `sums`, and at the end `add_up`.

    `first` has the labels of the first case, once that is laid out. All others are pooled with it.
    """

    def __init__(self, model: Any, condition: Any, plan: Plan, scoring: Scoring, runner: Runner = run_here) -> None:
        super().__init__(model, condition, plan, runner)
        self.scoring = scoring
        self.first = Labels({})

    def forecast(self, number: int, case: Case) -> Forecast:
        """Draw this case's members, and align its truth, weights and thresholds with them."""
        model = self.model.given(case.condition)
        seed = self.seed_of(number, model)
        drawn = self.draw(model, seed)
        truth, labels = self.laid_out(case, model, drawn.members.shape[2:], drawn.members[0, 0])
        poolings = {variable: self.scoring.pooling(labels, variable, self.first) for variable in labels.shapes}
        members = drawn.members.view(*drawn.members.shape[:2], *truth.shape)
        return Forecast(members, truth, labels, seed, drawn.noise(), poolings)

    def laid_out(
        self, case: Case, model: Transport, shape: torch.Size, member: Tensor | None = None
    ) -> tuple[Tensor, Labels]:
        """The truth and its labels, for samples of this `shape`. One `member` can show that their units differ."""
        truth = case.laid_out(model, shape, self.scoring.missing)
        if not self.first.shapes:
            self.first = truth.labels
        case.check_order(model, truth.labels, self.first)
        if member is not None:
            truth.check_units(member)
        return truth.values, truth.labels

    def sums(self, number: int, forecast: Forecast) -> dict[str, Any]:
        """The forecast's `case_sums`, still on its device, with its count of random numbers."""
        members = forecast.members.view(self.sub_ensembles, -1, *forecast.truth.shape)
        for_ties = torch_generator(self.tuned.plan.seed, Purpose.CASE, number, 1)
        return forecast.sums_of(members, for_ties) | {"noise": forecast.noise}

    def add_up(self, cases: Iterable[dict[str, Any]]) -> tuple[BlockSums, Result]:
        """From each case's checked `sums`: those of all cases, and what it took to draw their members."""
        members = self.tuned.plan.n * self.tuned.plan.replicates
        sums = BlockSums.empty(self.first, self.scoring, self.sub_ensembles, members)
        noise = Counter[str]()
        for case in cases:
            sums.add(case)
            noise.update(case["noise"])
        if not any(sums.weights(variable).any() for variable in sums.kept):
            raise DqmcError("Nothing is left to score: every value is masked, or has a weight of 0. Check the truth.")
        for variable in sums.kept:
            weights = sums.weights(variable).sum(0)  # any regions lie along its first axis
            if empty := [region for index, region in enumerate(self.scoring.regions) if not weights[index].any()]:
                warn_all([f"Nothing of {variable} was observed in the region {empty[0]!r}, so its scores are NaN."])
        return sums, self.account(sums.cases, noise)


def score(
    sample: Callable[[int, Any], Any] | Transport,
    cases: Iterable[tuple[Any, Any]],
    n: int = 8,
    replicates: int = 2,
    *,
    seed: int | None = None,
    sampler: str | Sampler = "auto",
    batch_size: int | None = None,
    weights: Any = None,
    keep: Any = None,
    thresholds: Any = None,
    regions: Any = None,
    keep_seeds: bool = False,
    allow_state: bool = False,
    missing: float | Sequence[float] | None = None,
    allow_seen: bool = False,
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
        seed: The same seed gives the same scores. By default it comes from PyTorch's global generator.
        sampler: The kind of points, as for `estimate`. "iid" gives ordinary ensembles.
        batch_size: No call of `sample` asks for more members.
        weights: "equal", "latitude" for each cell's area, anything that broadcasts against a variable, or a dictionary
            of those. By default a grid with latitudes is weighted by area.
        keep: The dimensions to score separately, such as the lead: by name, or by number among the truth's axes.
        thresholds: The levels for Brier scores: numbers or fields, or a dictionary of them for some variables.
        regions: Parts to score separately, which may overlap: a dictionary from each name to a mask, to ranges such as
            `{"lat": [41, 43], "lon": [-9, -6]}`, or to None for everywhere. They are the first of the kept axes.
        keep_seeds: As for `from_sampler`.
        allow_state: As for `from_sampler`.
        missing: The numbers that mark a missing value in a truth. Without it, one such as -9999 that lies far from the
            others is refused. `[]` says that all are data.
        allow_seen: Also score a model of `experiment=paired` on times that it was trained or validated on.

    Examples:
        >>> def sample(n, today):
        ...     return today + torch.randn(n, 1000)
        >>> cases = [(today, today + torch.randn(1000)) for today in torch.randn(50, 1000)]
        >>> scores = dqmc.score(sample, cases)
        >>> round(scores["fair_crps"].value, 1), round(scores["spread_skill"].value, 1)
        (0.6, 1.0)
    """
    plan = Plan(planned_sampler(sampler), Plain(), n, replicates, chosen_seed(seed), batch_size=batch_size)
    check_nesting("An argument", [weights, thresholds, regions])
    pairs = checked_cases(cases)
    first = next(pairs, None)
    if first is None:
        raise DqmcError(NO_CASES)
    model = conditional_model("score", sample, first.condition, plan.batch_size, Meant(keep_seeds, allow_state))
    scoring = Scoring(all_to_host(weights), keep, all_to_host(thresholds), all_to_host(named_regions(regions)), missing)
    scorer = Scorer(model, first.condition, plan, scoring)
    fills = [] if missing is None else [missing]  # earlier saves had no such argument
    call = value_digest([call_digest(model, plan, seed), first.condition, weights, regions, *fills])

    def sums_of(number: int, case: Case) -> dict[str, Any]:
        given = scorer.model.given(case.condition) if isinstance(model, FieldModel) and not allow_seen else None
        forecast = scorer.forecast(number, case)
        if given is not None and (seen := given.seen_time(forecast.labels)):
            raise DqmcError(
                f"The model was trained or validated on {seen}, so that is no test. Leave such times out, or say "
                "allow_seen=True."
            )
        return checked_sums(all_to_host(scorer.sums(number, forecast)))

    def scored(number: int, case: Case) -> dict[str, Any]:
        return scorer.driver.falling_back_to_host(lambda: sums_of(number, case))

    samples = len(cases) * plan.n * plan.replicates if isinstance(cases, Sized) else None
    with showing_work("Scoring", model, samples):
        of_first = scored(0, first)  # at once, since its labels lay out the sums
        del first  # so that only one case is in memory
        of_others = itertools.starmap(scored, enumerate(pairs, 1))
        sums, run = scorer.add_up(itertools.chain([of_first], of_others))
        return Scores(sums, run, call=call)
