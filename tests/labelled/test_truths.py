"""Truths, weights and thresholds whose labels differ from the samples'."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dqmc

DAYS = pd.date_range("2000-01-01", periods=3)
COORDS = {"time": DAYS, "level": np.array([500, 850], "int32"), "lat": [-60.0, -20, 20, 60], "lon": [0.0, 90, 180, 270]}
RNG = np.random.default_rng(0)
MEAN = xr.DataArray(280 + 5 * RNG.normal(size=(3, 2, 4, 4)), COORDS, list(COORDS), name="t", attrs={"units": "K"})
MEAN.level.attrs["units"] = "hPa"
TRUTH = MEAN.copy(data=MEAN.values + RNG.normal(size=MEAN.shape))
WEIGHTS = MEAN[0, 0].copy(data=RNG.random((4, 4))).drop_vars(["time", "level"]).drop_attrs(deep=False)
LEVELS = MEAN.mean("time", keep_attrs=True)
MAE = float(abs(MEAN - TRUTH).mean())


def labelled(n, mean):
    values = (torch.tensor(mean.values) + 1e-6 * torch.randn(n, *mean.shape)).numpy()
    return xr.DataArray(values, mean.coords, ("member", *mean.dims), name=mean.name, attrs=mean.attrs)


def plain(n, mean):
    return torch.tensor(np.asarray(mean)) + 1e-6 * torch.randn(n, *mean.shape)


def scored(means, truths, sample=labelled, **options):
    with warnings.catch_warnings(action="error", category=dqmc.DqmcWarning):
        return dqmc.score(
            sample, zip(means, truths, strict=False), 1, 1, sampler="iid", **{"weights": "equal"} | options
        )


def value(scores, key="mae"):
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(scores[key].value)


def with_2d_places(x):
    lat, lon = xr.broadcast(x.lat, x.lon)
    places = {"nav_lat": (("lat", "lon"), lat.values), "nav_lon": (("lat", "lon"), lon.values)}
    return x.assign_coords(places).drop_vars(["lat", "lon"]).rename(lat="j", lon="i")


def with_opaque_names(x):
    north, east = {"units": "degrees_north"}, {"standard_name": "longitude"}
    return x.assign_coords(lat=x.lat.assign_attrs(north), lon=x.lon.assign_attrs(east)).rename(lat="a", lon="b")


def if_it_has(name, change):
    return lambda x: change(x) if name in x.coords or name in x.attrs else x


REORDERINGS = [
    lambda x: x.transpose(*x.dims[::-1]),
    lambda x: x.isel(lat=slice(None, None, -1)),
    lambda x: x.roll(lon=1, roll_coords=True),
    lambda x: x.assign_coords(lon=(x.lon + 180) % 360 - 180),
    lambda x: x.assign_coords(lat=(x.lat + 1e-7).astype("float32")),
    if_it_has("level", lambda x: x.isel(level=[1, 0])),
    if_it_has(
        "level", lambda x: x.assign_coords(level=(100.0 * x.level).assign_attrs(units="Pa")).rename(level="plev")
    ),
    if_it_has("time", lambda x: x.convert_calendar("noleap")),
    if_it_has("time", lambda x: x.assign_coords(time=x.time.dt.strftime("%Y-%m-%dT%H:%M"))),
    if_it_has("units", lambda x: (x - 273.15).assign_attrs(units="degrees_Celsius")),
]
RENAMINGS = [lambda x: x, lambda x: x.rename(lat="latitude", lon="longitude"), with_2d_places, with_opaque_names]
CHANGES = st.tuples(st.sets(st.integers(0, len(REORDERINGS) - 1)), st.sampled_from(RENAMINGS))


def changed(x, changes):
    for number in sorted(changes[0]):
        x = REORDERINGS[number](x)
    return changes[1](x)


@given(CHANGES, CHANGES, CHANGES)
def test_no_reordering_renaming_or_reencoding_changes_a_score(of_truth, of_weights, of_thresholds):
    truth = changed(TRUTH, of_truth).transpose("time", ...)
    options = {"weights": changed(WEIGHTS, of_weights), "thresholds": changed(LEVELS, of_thresholds), "keep": "level"}
    scores = scored(MEAN, truth, **options)
    for key, errors in {"mae": abs(MEAN - TRUTH), "brier": 1.0 * ((MEAN > LEVELS) != (TRUTH > LEVELS))}.items():
        expected = errors.weighted(WEIGHTS).mean(["time", "lat", "lon"])
        np.testing.assert_allclose(value(scores, key).ravel(), expected, atol=1e-5)


def started(x, lead):
    start = ("time", x.time.values - np.timedelta64(lead, "D"), {"standard_name": "forecast_reference_time"})
    return x.assign_coords(time=start, step=np.timedelta64(lead, "D"))


def test_a_forecast_is_compared_at_its_valid_time():
    assert value(scored(started(MEAN, 2), TRUTH)) == pytest.approx(MAE, abs=1e-5)


@pytest.mark.parametrize(
    ("means", "truths", "message"),
    [
        (MEAN, TRUTH[1:], "time = 2000-01-02T00:00:00 where the samples have time = 2000-01-01"),
        (MEAN[:, 0], TRUTH[:, 1], "level = 850 hPa where the samples have level = 500"),
        (MEAN.assign_coords(height=2), TRUTH.assign_coords(heightAboveGround=10), "heightAboveGround = 10"),
    ],
)
def test_another_date_or_level_is_refused_unless_it_is_the_conditions(means, truths, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        scored(range(3), truths, lambda n, day: labelled(n, means[day]))
    with pytest.raises(dqmc.DqmcError, match=message):
        dqmc.ensemble(dqmc.from_sampler(lambda n: labelled(n, means[0])), 2, 2).crps(truths[0])
    expected = abs(means.values[: len(truths)] - truths.values).mean()
    assert value(scored(means, truths)) == pytest.approx(expected, abs=1e-5)
    held = [{"state": day, "step": 1} for day in means]
    assert value(scored(held, truths, lambda n, given: labelled(n, given["state"]))) == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize(
    ("condition", "forecast", "truth"),
    [
        (MEAN[0], MEAN[0, 0], TRUTH[0, 1]),
        (MEAN, MEAN[1], TRUTH[2]),
        (MEAN[1], MEAN[1], TRUTH[0]),
        (*[MEAN[0].assign_coords(step=np.timedelta64(1, "D"))] * 2, TRUTH[2]),
    ],
    ids=["one of its levels", "one of its times", "an earlier truth", "a lead"],
)
def test_what_a_forecast_chose_from_its_condition_is_its_own(condition, forecast, truth):
    with pytest.raises(dqmc.DqmcError, match="where the samples have"):
        scored([condition], [truth], lambda n, _: labelled(n, forecast))


def test_a_truth_may_have_any_name_and_its_stations_the_places_of_their_cells():
    assert value(scored(MEAN, TRUTH.rename("observed"))) == pytest.approx(MAE, abs=1e-5)
    means, truths = gauges(MEAN), gauges(TRUTH)
    moved = truths.assign_coords(lat=truths.lat + 0.1)[:, ::-1]
    assert value(scored(means, moved)) == pytest.approx(abs(means - truths).values.mean(), abs=1e-5)


def totals(x, hours, stamped=0, method="sum"):
    """Over the `hours` after its date, which is then moved by `stamped` hours."""
    start, hour = x.time.values, np.timedelta64(1, "h")
    dataset = x.assign_attrs(cell_methods=f"area: mean time: {method}").to_dataset()
    dataset = dataset.assign_coords(time=((), start + stamped * hour, {"bounds": "time_bounds"}))
    return dataset.assign(time_bounds=("nv", [start, start + hours * hour]))


def test_periods_must_agree_however_they_are_stamped():
    def score(truth):
        own = totals(MEAN[0], 24)
        return scored([0], [truth], lambda n, _: own.assign(t=labelled(n, own.t)))

    expected = float(abs(MEAN - TRUTH)[0].mean())
    assert value(score(totals(TRUTH[0], 24, stamped=24))) == pytest.approx(expected, abs=1e-5)
    shifted = TRUTH[0].assign_coords(time=DAYS[0] + pd.Timedelta("6h"))
    for truth, message in [
        (totals(TRUTH[0], 22), "periods of 22 h .* of 24 h"),
        (totals(TRUTH[0], 24, method="point"), "'point in time', and the samples 'sum in time'"),
        (totals(shifted, 24, stamped=-6), "time bounds = 2000-01-01T06:00:00, 2000-01-02T06"),
    ]:
        with pytest.raises(dqmc.DqmcError, match=message):
            score(truth)


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("x", {"standard_name": "sea_surface_wave_from_direction"}),
        ("x", {"standard_name": "direction_of_sea_ice_velocity", "units": "degree"}),
        ("WD50M", {"units": "degrees"}),
        ("wdir10", {"units": "degrees"}),
        ("p131", {"units": "Degree true"}),
        ("WDF2", {"units": "degrees clockwise from north"}),
        ("x", {"units": "rad", "long_name": "Wind Direction"}),
    ],
)
def test_directions_are_refused_and_their_components_are_not(name, attrs):
    means = MEAN.rename(name).drop_attrs(deep=False).assign_attrs(attrs)
    with pytest.raises(dqmc.DqmcError, match=r"direction.*components"):
        scored(means, TRUTH.values)
    members = dqmc.ensemble(dqmc.from_sampler(lambda n: labelled(n, means[0])), 2, 2)
    with pytest.raises(dqmc.DqmcError, match=r"direction.*components"):
        members.mean()
    assert members.mean(lambda x: np.sin(x.values)).value.numpy() == pytest.approx(np.sin(means[0].values), abs=1e-4)
    assert value(scored(means.drop_attrs().rename("direct").assign_attrs(units="W m-2"), MEAN.values)) < 1e-5


@pytest.mark.parametrize(
    ("truths", "options", "message"),
    [
        (TRUTH.assign_attrs(units="m s-1"), {}, "'m s-1', and the samples 'K'"),
        (TRUTH.assign_coords(lon=TRUTH.lon + 10), {}, "another grid.*lacks 0"),
        (TRUTH.assign_coords(level=[500, 700]), {}, "another grid.*lacks 850"),
        (TRUTH, {"weights": WEIGHTS[:2]}, "another grid"),
        (TRUTH, {"weights": "area"}, "'latitude' for each cell's area"),
        (TRUTH, {"thresholds": LEVELS.where(LEVELS.lat > 0)}, "NaN at 16 values"),
        (TRUTH, {"thresholds": {"tas": 1}}, "Unknown variable"),
        (TRUTH.assign_attrs(units="degC", long_name="Temperature anomaly"), {}, "'anomaly'.*units_metadata"),
    ],
)
def test_what_cannot_be_brought_to_agree_is_refused(truths, options, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        scored(MEAN, truths, **options)


def at_stations(x):
    return xr.DataArray(x.values[:, 0, 0], {"id": ("station", list("abcd"))}, ("time", "station"))


@pytest.mark.parametrize("form", [lambda x: x, lambda x: (day.to_series() for day in x.set_index(station="id"))])
def test_stations_are_matched_by_name(form):
    means, truths = at_stations(MEAN), at_stations(TRUTH)
    expected = abs(means - truths).values.mean()
    assert value(scored(means, form(truths[:, [2, 0, 3, 1]]))) == pytest.approx(expected, abs=1e-5)


def test_kept_stations_are_pooled_by_name_and_compared_by_name():
    means, truths = (at_stations(each).set_index(station="id") for each in (MEAN, TRUTH))
    shuffled = [day.roll(station=number + 1, roll_coords=True) for number, day in enumerate(means)]
    scores = scored(shuffled, truths, keep="station")
    assert scores.to_xarray().mae.sortby("station").values == pytest.approx(abs(means - truths).mean("time"), abs=1e-5)
    assert value(scores - scored(means, truths, keep="station")) == pytest.approx(0, abs=1e-5)


def test_samples_without_labels_refuse_a_truth_in_another_order():
    assert value(scored(MEAN, TRUTH, plain)) == pytest.approx(MAE, abs=1e-5)
    with pytest.raises(dqmc.DqmcError, match="another order than its condition"):
        scored(MEAN, TRUTH[:, :, ::-1], plain)
    with pytest.raises(dqmc.DqmcError, match="another order than the first"):
        scored(MEAN.values, [TRUTH[0], TRUTH[1].transpose("level", "lon", "lat")], plain)
    with pytest.raises(dqmc.DqmcError, match="weights are labelled by lat"):
        scored(MEAN.values, TRUTH.values, plain, weights=WEIGHTS.sum("lon"))
    with pytest.raises(dqmc.DqmcError, match="in Pa, and the first in hPa"):
        scored(MEAN.values, [TRUTH[0].assign_attrs(units="hPa"), TRUTH[1].assign_attrs(units="Pa")], plain)


def test_weights_by_area_and_float32_cosines_at_the_poles():
    means, truths = (each.assign_coords(lat=np.float32([-90, -30, 30, 90])) for each in (MEAN, TRUTH))
    for weights in (None, "latitude", np.cos(np.deg2rad(means.lat))):
        expected = abs(means - truths).values[:, :, 1:3].mean()
        assert value(scored(means, truths, weights=weights)) == pytest.approx(expected, abs=1e-5)


def test_thresholds_as_lists_of_fields_and_for_one_variable_of_two():
    quantiles = TRUTH.quantile([0.3, 0.8], "time")
    expected = ((quantiles < MEAN) != (quantiles < TRUTH)).mean(MEAN.dims)
    for thresholds in (quantiles, list(quantiles), quantiles.values):
        assert value(scored(MEAN, TRUTH, thresholds=thresholds), "brier") == pytest.approx(expected)
    truths = [{"t": day, "u": day} for day in TRUTH.values]
    for thresholds in ({"t": 280}, {"t": [280], "u": []}):
        scores = scored(MEAN, truths, lambda *given: dict.fromkeys("tu", plain(*given)), thresholds=thresholds)
        expected = [((MEAN > 280) != (TRUTH > 280)).values.mean(), math.nan]
        assert scores.to_xarray().brier.values[:, 0] == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("threshold", [0.3, np.full((1, 6), 0.3)])
def test_a_value_on_the_threshold_is_on_it_in_both_precisions(threshold):
    rain = np.arange(6, dtype="int16")[None] * 0.1  # 0.30000000000000004, as a packed gauge decodes
    scores = scored(rain, rain, lambda n, y: torch.tensor(y).float() + 0 * torch.randn(n, 6), thresholds=threshold)
    assert value(scores, "brier") == 0


def gauges(x):
    return at_stations(x).rename("t").assign_coords(lat=("station", [1.0, 2, 3, 4]), lon=("station", [5.0, 6, 7, 8]))


@pytest.mark.parametrize(
    "form",
    [
        lambda day: pd.DataFrame({"id": day.id, "t": day, "remark": "checked"}),
        lambda day: pd.DataFrame({"name": day.id, "t": day}),
        lambda day: pd.DataFrame({"latitude": day.lat, "longitude": day.lon, "t": day}),
        lambda day: day.drop_vars(["lat", "lon"]).to_dataset().reset_coords(),
    ],
)
@pytest.mark.parametrize("sample", [labelled, lambda *given: labelled(*given).to_dataset()])
def test_labels_in_columns_and_data_variables_count(form, sample):
    means, truths = gauges(MEAN), gauges(TRUTH)
    scores = scored(means, map(form, truths[:, [2, 0, 3, 1]]), sample)
    assert value(scores) == pytest.approx(abs(means - truths).values.mean(), abs=1e-5)


def temperature(x, name, method):
    return x.rename(name).assign_attrs(standard_name="air_temperature", cell_methods=f"time: {method}")


def test_a_standard_name_pairs_variables_of_one_cell_method():
    highest = temperature(MEAN, "tasmax", "maximum")
    truth = xr.merge(
        [temperature(TRUTH - 9, "tn", "minimum"), temperature(TRUTH, "tx", "maximum")], combine_attrs="drop_conflicts"
    )
    assert value(scored(highest, [truth.isel(time=day) for day in range(3)])) == pytest.approx(MAE, abs=1e-5)
    with pytest.raises(dqmc.DqmcError, match="'minimum in time', and the samples 'maximum in time"):
        scored(highest, truth.tn)


def test_stale_units_are_refused_and_a_dry_forecast_is_not():
    for units, stale in (("K", "degC"), ("hPa", "Pa")):
        with pytest.raises(dqmc.DqmcError, match="may be out of date"):
            scored(MEAN.assign_attrs(units=units), TRUTH.assign_attrs(units=stale))
    dry, rain = (0 * MEAN).assign_attrs(units="mm"), (0 * TRUTH + 0.005).assign_attrs(units="m")
    assert value(scored(dry, rain)) == pytest.approx(5, abs=1e-4)


@pytest.mark.parametrize("fill", [-9999, 1e20, -9.99e8, 9.97e36, -9999.9, 999.9, -99, -8888, 32767, 65535])
def test_undeclared_fills_are_refused(fill):
    with pytest.raises(dqmc.DqmcError, match="far from its other"):
        scored(MEAN, TRUTH.where(TRUTH.lat > -50, fill))


def test_anomalies_periods_and_a_truth_that_was_selected_at_valid_times():
    anomalies = MEAN.assign_attrs(standard_name="air_temperature_anomaly")
    assert value(scored(anomalies, TRUTH.assign_attrs(units="degC"))) == pytest.approx(MAE, abs=1e-5)
    assert value(scored(MEAN, TRUTH.assign_coords(time=DAYS.to_period("D")))) == pytest.approx(MAE, abs=1e-5)
    leads = ("time", DAYS - DAYS[0])
    forecast = MEAN.assign_coords(step=leads).swap_dims(time="step").assign_coords(time=DAYS[0])
    truth = TRUTH.sel(time=forecast.time + forecast.step)
    assert value(scored([forecast], [truth])) == pytest.approx(MAE, abs=1e-5)


def test_a_function_of_labelled_members_refuses_a_truth_that_it_cannot_follow():
    members = dqmc.ensemble(dqmc.from_sampler(lambda n: labelled(n, MEAN[0])), 2, 2)
    in_celsius = (TRUTH[0] - 273.15).assign_attrs(units="degC")
    for truth, f, message in [
        (in_celsius[0], lambda x: x.select(1, 0), "in degC"),
        (TRUTH[0, 0, ::-1], lambda x: x.select(1, 0), "in its own order"),
        (in_celsius, lambda x: x - 273.15, "lay far nearer"),
    ]:
        with pytest.raises(dqmc.DqmcError, match=message):
            members.crps(truth, f)


def test_runs_with_other_threshold_fields_of_one_mean_have_no_brier_difference():
    first, second = (scored(MEAN, TRUTH, thresholds=each) for each in (LEVELS, LEVELS.copy(data=LEVELS.values[::-1])))
    assert "brier" in first - first
    with pytest.raises(KeyError, match="same thresholds"):
        (first - second)["brier"]


def test_a_climatology_of_thresholds_is_looked_up_by_the_valid_time():
    by_day = TRUTH.assign_coords(dayofyear=TRUTH.time.dt.dayofyear).swap_dims(time="dayofyear").drop_vars("time")
    thresholds = (by_day[::-1] + xr.DataArray([-1, 0.5], {"percentiles": [10, 90]})).assign_attrs(units="K")
    brier = scored(MEAN, TRUTH, thresholds=thresholds).to_xarray().brier
    assert brier.threshold.values.tolist() == ["percentiles 10", "percentiles 90"]
    assert brier.values == pytest.approx([(MEAN <= TRUTH - 1).values.mean(), (MEAN > TRUTH + 0.5).values.mean()])


def test_one_fill_does_not_hide_another_and_a_pressure_of_999_is_data():
    with pytest.raises(dqmc.DqmcError, match="holds -9999"):
        scored(MEAN, TRUTH.where(TRUTH.lat > -50, -9999).where(TRUTH.lat < 50, -8888))
    pressure = np.array([995.0, 995.5, 999])
    assert value(scored([pressure + 1], [pressure], plain)) == pytest.approx(1, abs=1e-4)


def test_the_sine_of_a_direction_is_scored_with_the_attributes_that_it_kept():
    means = MEAN.rename("wind_dir_sin").drop_attrs(deep=False)
    assert value(scored(means, TRUTH.values)) == pytest.approx(MAE, abs=1e-5)


def test_the_bounds_of_a_lead_say_which_day_a_forecast_is_of():
    day = pd.Timedelta("24h").to_timedelta64()
    start = ((), DAYS[0].to_datetime64(), {"standard_name": "forecast_reference_time"})
    own = MEAN[0].assign_attrs(cell_methods="time: sum").to_dataset()
    own = own.assign_coords(time=start, step=((), day, {"bounds": "leads"}), leads=("nv", [0 * day, day]))

    def score(truth):
        return scored([0], [totals(truth, 24)], lambda n, _: own.assign(t=labelled(n, own.t)))

    assert value(score(TRUTH[0])) == pytest.approx(float(abs(MEAN - TRUTH)[0].mean()), abs=1e-5)
    with pytest.raises(dqmc.DqmcError, match="time bounds = 2000-01-02"):
        score(TRUTH[1])


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        ({"units": "m", "long_name": "Snow depth"}, {"units": "kg m-2"}, "no exact conversion"),
        ({"units_metadata": "temperature: on_scale"}, {"units_metadata": "temperature: difference"}, "no exact"),
    ],
)
def test_quantities_that_only_look_alike_are_refused(ours, theirs, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        scored(MEAN.assign_attrs(ours), TRUTH.assign_attrs(theirs))


def test_a_mean_of_daily_sums_is_no_total_unless_the_truth_was_merely_resampled():
    own = totals(MEAN[0], 24, method="sum within days time: mean over days")

    def score(truth):
        return scored([0], [truth], lambda n, _: own.assign(t=labelled(n, own.t)))

    assert value(score(totals(TRUTH[0], 24).t)) == pytest.approx(float(abs(MEAN - TRUTH)[0].mean()), abs=1e-5)
    with pytest.raises(dqmc.DqmcError, match="sum, then mean"):
        score(totals(TRUTH[0], 24))


@pytest.mark.parametrize("title", ["off-nadir angle", "Wind chill", "Wave spectral directional width"])
def test_other_quantities_in_degrees_are_scored(title):
    means = MEAN.assign_attrs(units="degrees", long_name=title)
    assert value(scored(means, TRUTH.values)) == pytest.approx(MAE, abs=1e-5)
