"""A comparison's figures, from made-up runs whose truth is known."""

from pathlib import Path

import numpy as np
import pytest
import torch

from dqmc.reporting.records import ensemble_record, field_curve, row_records
from dqmc.reporting.results import Run
from dqmc.reporting.series import Series
from dqmc.studies.stability import field_distances, score_statistics

ROW = {"quantity": "mae", "lead": 0.0, "n": 32, "baseline": None} | score_statistics(np.eye(4))


def series(*summaries, row=ROW, baseline=None):
    """With one run for each summary."""
    runs = [Run(Path(), {}, {"checkpoint_sha256": ""}, [row], summary) for summary in summaries]
    return Series(runs, baseline=baseline)


def timed(slowness, **seconds):
    return {"seconds_per_context": {scope: slowness * each for scope, each in seconds.items()}}


def test_an_overhead_does_not_follow_the_machines_speed():
    iid = series(timed(1, denoiser=2, online=2.5, full=2.5))
    jobs = [timed(slowness, denoiser=2, online=2.5, full=2.6, noise=0.1) for slowness in (1.25, 1.75)]
    record = ensemble_record(series(*jobs, baseline=iid))
    assert [record[f"{scope}_overhead"] for scope in ("online", "full")] == pytest.approx([0, 0.04])
    assert (record["full_seconds"], record["noise_share"]) == pytest.approx((3.9, 1 / 26))
    assert ensemble_record(iid)["full_overhead"] is None


@pytest.mark.parametrize("untimed", [{}, {"denoiser": 0.0}])
def test_an_overhead_is_of_raw_times_where_a_job_has_not_timed_its_denoiser(untimed):
    iid = series(timed(1, denoiser=2, online=3, full=4))
    record = ensemble_record(series(timed(1, full=1, **untimed), baseline=iid))
    assert (record["full_overhead"], record["online_overhead"]) == (pytest.approx(-0.75), None)


def field_summary(rng, scale, contexts=4, replicates=16):
    """Most of a replicate's error is common to all its contexts, leads and points."""
    errors = rng.normal(size=(replicates, 1, 1, 1, 1)) + rng.normal(size=(replicates, contexts, 2, 3, 3)) / 2
    means = torch.from_numpy(scale * errors + np.arange(contexts)[:, None, None, None])
    return {"field_variance": means.var(0).mean((-2, -1)).tolist(), "field_distances": field_distances(means).tolist()}


@pytest.mark.parametrize(("contexts", "replicates", "seeds"), [(4, 16, 1), (20, 20, 1), (4, 4, 3)])
def test_the_fields_variance_ratio_is_covered(contexts, replicates, seeds):
    rng, hits = np.random.default_rng(0), []
    for _ in range(300):
        iid, own = ([field_summary(rng, scale, contexts, replicates) for _ in range(seeds)] for scale in (3, 1))
        record = ensemble_record(series(*own, baseline=series(*iid)))
        hits.append(record["field_vrf_low"] <= 9 <= record["field_vrf_high"])
    assert np.mean(hits) > 0.92
    assert record["field_vrf"] == pytest.approx(np.mean([s["field_variance"] for s in iid]) / record["field_variance"])


def test_a_field_without_its_replicates_has_a_ratio_and_no_interval():
    record = ensemble_record(
        series({"field_variance": [[1.0], [3.0]]}, baseline=series({"field_variance": [[8.0]] * 2}))
    )
    assert (record["field_vrf"], record["field_vrf_low"]) == (4, None)


def test_a_stored_interval_gives_way_to_that_of_the_values():
    row = ROW | score_statistics(np.random.default_rng(0).normal(size=(4, 16)))
    (record,) = row_records(series({}, row=row | {"rsd_interval": [0.99, 1.01]}))
    assert [record["rsd_low"], record["rsd_high"]] == pytest.approx(row["rsd_interval"])


def test_a_fields_curve_has_an_interval_at_each_size_whose_replicates_were_kept():
    field = {"components": 4, "distances": [2.0] * 8, "smaller": [[16, 3.0]]}
    for kept in ({}, {"smaller_distances": [[6.0] * 8]}):
        (n, smaller), (last_n, last) = field_curve(series({"fields": {"mean": field | kept}}), "mean")
        assert (n, smaller.value, last_n, last.value) == pytest.approx((16, 3, 32, 1))
        assert last.low < 1 < last.high
        assert smaller[1:] == (pytest.approx(last.times(3)[1:]) if kept else (None, None))
