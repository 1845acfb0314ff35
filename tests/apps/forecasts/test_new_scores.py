"""A score is one formula and one entry in `SCORES`. These tests add some as a contributor would."""

import math

import numpy as np
import pytest
import scoringrules
import torch

import dqmc
from dqmc.apps.forecasts.formulas import SCORES, Score
from dqmc.apps.forecasts.pooling import Scoring
from dqmc.apps.forecasts.sums import BlockSums, case_sums, checked_sums
from dqmc.ensembles.statistics import crps_terms
from dqmc.structure import Labels

pytestmark = pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
TRUTHS = dqmc.randn(6, (3, 4), sampler="iid", seed=0).double()
TRUTHS[1, 0, 0] = math.nan


def error_of_median(x, y):
    return (x.flatten(0, 1).quantile(0.5, dim=0) - y).abs()


def crps_above(x, y, t):
    return crps_terms(x.clamp(min=t) - y.clamp(min=t)).fair_crps


def add_scores(monkeypatch):
    monkeypatch.setitem(SCORES, "new_median", Score(error_of_median))
    monkeypatch.setitem(SCORES, "new_crps", Score(crps_above, axis="threshold", needs_independent_members=True))


def sample(n, _):
    return torch.randn(n, 3, 4, dtype=torch.float64)


def scored(replicates=2, **options):
    return dqmc.score(sample, list(enumerate(TRUTHS)), 2, replicates, sampler="iid", **options)


def test_a_new_score_is_pooled_like_the_others(monkeypatch):
    add_scores(monkeypatch)
    scores = scored(keep=0, thresholds=[0.0, 0.5])
    x = dqmc.predict(sample, range(6), 2, 2, sampler="iid")["x"].values.transpose(0, 2, 3, 1)
    y = TRUTHS.numpy()
    np.testing.assert_allclose(scores["new_median"].value, np.nanmean(abs(np.median(x, -1) - y), (0, 2)), rtol=1e-6)
    for t, found in zip([0.0, 0.5], scores["new_crps"].value, strict=True):
        expected = scoringrules.crps_ensemble(y.clip(min=t), x.clip(min=t), estimator="fair")
        np.testing.assert_allclose(found, np.nanmean(expected, (0, 2)), rtol=1e-6)
    assert scores.to_xarray()["new_crps_error"].dims == ("threshold", "axis_0")
    assert "new_median" in repr(scores) and "new_crps" not in scored()


@pytest.mark.parametrize("options", [{}, {"keep": 1, "regions": {"all": None, "some": torch.eye(3, 4).bool()}}])
def test_a_new_score_is_saved_and_older_files_lack_it(monkeypatch, tmp_path, options):
    scored(thresholds=0.0, **options).save(tmp_path / "old.npz")
    add_scores(monkeypatch)
    scores = scored(thresholds=0.0, **options)
    (scores - scored(seed=1, thresholds=0.0, **options)).save(tmp_path / "new.npz")
    assert {"new_median", "new_crps"} <= {row["quantity"] for row in dqmc.Scores.load(tmp_path / "new.npz").rows()}
    old = dqmc.Scores.load(tmp_path / "old.npz")
    assert set(scores) - set(scores - old) == {"new_median", "new_crps"}
    assert not torch.as_tensor((scores - old)["crps"].value).nan_to_num(0.0).any()
    with pytest.raises(KeyError, match="before dqmc had it"):
        old["new_median"]


@pytest.mark.parametrize("order", [1, -1])
def test_a_resumed_job_drops_a_score_that_some_of_its_cases_lack(monkeypatch, order):
    labels = Labels.plain([3, 4])

    def one_case():
        poolings = {"x": Scoring().pooling(labels, "x", labels)}
        return checked_sums(case_sums(torch.ones(2, 2, 3, 4), TRUTHS[0], labels, poolings, torch.Generator()))

    older = one_case()
    add_scores(monkeypatch)
    sums = BlockSums.empty(labels, Scoring(), sub_ensembles=2)
    for case in [older, one_case()][::order]:
        sums.add(case)
    assert sums.cases == 2 and not sums.has_own_term("new_median")
