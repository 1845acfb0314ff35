"""Gridded files as people have them. A condition that is read rightly equals its target."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import dqmc
from dqmc.apps.forecasts.outputs import Output, members_dataset, moments, moments_dataset
from dqmc.labelled.observations import labels_of
from dqmc.tasks import Paired

DAYS = pd.date_range("2000-02-20", periods=20)
LAT, LON, LEAD = np.linspace(40, 46, 4), np.linspace(-3, 3, 4), pd.Timedelta("3D")
LATER = slice(10, None)


def field(time=DAYS, name="tas"):
    values = np.arange(len(time))[:, None, None] + LAT[:, None] + 0.1 * LON
    return xr.DataArray(values, {"time": time, "lat": LAT, "lon": LON}, ("time", "lat", "lon"), name=name)


FIELD = field()
CHANNELS = xr.concat([FIELD, FIELD + 100], pd.Index(["t2m", "u10"], name="channel", dtype=object)).transpose(
    "time", ...
)
TERRAIN = field(name="Band1").isel(time=0, drop=True)
HOURS = pd.date_range("2015-01-01", periods=20, freq="h")
START = ("time", DAYS - LEAD, {"standard_name": "forecast_reference_time"})


@pytest.fixture
def paired(tmp_path):
    def task(target, condition):
        for side, files in (("a", target), ("b", condition)):
            for number, content in enumerate(files if isinstance(files, list) else [files]):
                content.to_netcdf(tmp_path / f"{side}{number}.nc", engine="scipy")
        return Paired(str(tmp_path / "a*.nc"), str(tmp_path / "b*.nc"))

    return task


def last_case(task):
    return list(task.cases(None, False))[-1]


def wrf(array):
    grid, text = ("Time", "south_north", "west_east"), np.array(array.time.dt.strftime("%Y-%m-%d_%H:%M:%S"), "S19")
    lat, lon = (each.broadcast_like(array).values for each in (array.lat, array.lon))
    return xr.Dataset(
        {"T2": (grid, array.values), "Times": ("Time", text)}, {"XLAT": (grid, lat), "XLONG": (grid, lon)}
    )


def by_start_and_lead(array):
    steps = ("step", [0, 24], {"units": "hours"})
    start = ("start", array.time.values[::2])
    return xr.DataArray(
        array.values.reshape(-1, 2, 4, 4), {"start": start, "step": steps, "lat": LAT, "lon": LON}, name="f"
    )


def in_float32_days(array):
    days = np.float32((array.time - np.datetime64("2010-01-01")) / np.timedelta64(1, "D"))
    return array.assign_coords(time=("time", days, {"units": "days since 2010-01-01"}))


@pytest.mark.parametrize(
    ("target", "condition"),
    [
        (FIELD, FIELD.assign_coords(time=START, step=LEAD, valid_time=("time", DAYS, {"standard_name": "time"}))),
        (FIELD, FIELD.assign_coords(time=START, step=LEAD)),
        (FIELD, by_start_and_lead(FIELD)),
        (wrf(FIELD[2:]), wrf(FIELD[:, ::-1])),
        (in_float32_days(field(HOURS)), field(HOURS)),
        (FIELD.convert_calendar("noleap"), FIELD),
        (FIELD, [CHANNELS[:10], CHANNELS[LATER, ::-1, ::-1].transpose("lon", ...)]),
        (FIELD, [FIELD[:10].assign_attrs(units="K"), (FIELD[LATER] - 273.15).assign_attrs(units="degC")]),
        (
            [FIELD[LATER], FIELD[:10]],
            [day.drop_vars("time").assign_coords(valid_time=day.time.values) for day in FIELD],
        ),
    ],
    ids=["valid time", "lead", "starts and leads", "WRF", "float32", "noleap", "channels", "units", "a file a day"],
)
def test_a_condition_is_lined_up_with_its_target(paired, target, condition):
    with warnings.catch_warnings(action="error", category=dqmc.DqmcWarning):
        case = last_case(paired(target, condition))
    np.testing.assert_allclose(case.truth, FIELD[-1], atol=1e-4)
    np.testing.assert_allclose(case.condition[0], FIELD[-1], atol=1e-4)


def as_text(array):
    return array.assign_coords(time=[f"1/{day}/2000" for day in range(1, 21)])


@pytest.mark.parametrize(
    ("target", "condition"),
    [
        (as_text(FIELD), as_text(FIELD)[::-1]),
        (FIELD, FIELD.drop_vars("time")),
        (FIELD, FIELD.assign_coords(time=DAYS - LEAD, step=LEAD)),
        (FIELD, [FIELD[:10].assign_coords(expver=1), FIELD[LATER].assign_coords(expver=5)]),
    ],
    ids=["text", "no times", "a start called time", "provenance"],
)
def test_what_a_convention_settles(paired, target, condition):
    case = last_case(paired(target, condition))
    np.testing.assert_allclose(torch.stack([case.truth, case.condition[0]]), [FIELD[-1]] * 2, atol=1e-4)


def over(array, hours):
    ends = array.time.values
    dataset = array.to_dataset().assign(time_bnds=(("time", "nv"), np.c_[ends - np.timedelta64(hours, "h"), ends]))
    dataset.time.attrs["bounds"], dataset.time.encoding["units"] = "time_bnds", "hours since 1999-01-01"
    return dataset


@pytest.mark.parametrize("attrs", [{}, {"valid_min": -10000.0}])
def test_an_undeclared_fill_in_a_file_is_refused_unless_a_range_holds_it(paired, attrs):
    condition = FIELD.where(FIELD.time > DAYS[0]).fillna(FIELD.where(FIELD.lat > 41, -9999)).assign_attrs(attrs)
    if attrs:
        np.testing.assert_allclose(last_case(paired(FIELD, condition)).condition[0], FIELD[-1], atol=1e-4)
    else:
        with pytest.raises(dqmc.DqmcError, match=r"holds -9999.*valid_range"):
            last_case(paired(FIELD, condition))


EXPVER = xr.concat(
    [FIELD.where(FIELD.time < DAYS[18]), FIELD.where(FIELD.time >= DAYS[18])], pd.Index([1, 5], name="expver")
)


@pytest.mark.filterwarnings("ignore::dqmc.DqmcWarning")
@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ([FIELD[:10].assign_coords(level=500), FIELD[LATER].assign_coords(level=850)], "level = 850 where .* 500"),
        ([FIELD[:10].assign_attrs(units="mm"), FIELD[LATER].assign_attrs(units="mm/h")], "no exact conversion"),
        ([FIELD[:10], FIELD[LATER].assign_coords(lon=LON + 1)], "another grid"),
        (by_start_and_lead(FIELD).assign_coords(step=("step", [0, 48], {"units": "hours"})), "select one lead"),
        ([FIELD[:10], FIELD[LATER].assign_attrs(units="K")], "no units in b0.nc"),
        ([FIELD[:10].assign_coords(band=1), FIELD[LATER].assign_coords(band=2)], "band = 2 where"),
        (FIELD.assign_coords(lead_time=LEAD), "start or the valid one"),
        ([over(FIELD[:10], 3), over(FIELD[LATER], 24)], "periods of 24 h .* of 3 h"),
        (FIELD.assign_attrs(units="degrees", long_name="Wind direction"), "condition_variables.*components"),
        (FIELD.assign_attrs(valid_max=50.0), "different values outside its valid_max"),
        (EXPVER, "tas at expver=5 of task.condition is missing"),
    ],
)
def test_files_that_disagree_are_refused(paired, condition, message):
    with pytest.raises(dqmc.DqmcError, match=message):
        paired(FIELD, condition).training_data(0, False)


def test_constant_fields_may_have_layers_and_share_a_name(paired):
    cover = xr.concat([TERRAIN] * 3, pd.Index([1, 2, 3], name="kind")).rename("cover")
    case = last_case(paired(FIELD, [FIELD, TERRAIN, TERRAIN, 0 * TERRAIN + 1, cover]))
    np.testing.assert_allclose(case.condition, [TERRAIN, 0 * TERRAIN + 1, *cover, FIELD[-1]], atol=1e-4)


@pytest.mark.parametrize(
    ("scale", "flag", "attrs", "encoding"),
    [
        (1, 120, {"valid_range": np.int8([0, 100])}, {"dtype": "int8"}),
        (1, 300, {"valid_max": np.int16(1000)}, {"dtype": "int16", "scale_factor": 0.1, "_FillValue": -1}),
        (1, 9.969209968386869e36, {}, {}),
        (1e18, 1e20, {}, {"dtype": "float32"}),
    ],
)
@pytest.mark.filterwarnings("ignore:saving variable")
def test_flags_and_undeclared_fills_are_missing_and_large_values_are_not(paired, scale, flag, attrs, encoding):
    target = (scale * FIELD.round()).where(FIELD.lat > 41, flag).assign_attrs(attrs)
    target.encoding = encoding
    np.testing.assert_allclose(last_case(paired(target, FIELD)).truth, target[-1].where(FIELD.lat > 41), rtol=1e-6)


def test_written_forecasts_describe_themselves_and_grow_with_the_cases(tmp_path):
    output = Output(tmp_path / "pieces", tmp_path / "out.nc")
    attrs = {"units": "K", "standard_name": "air_temperature", "valid_range": [185.0, 331.0], "grid_mapping": "crs"}
    truths = FIELD.assign_coords(crs=((), 0, {"grid_mapping_name": "latitude_longitude"})).assign_attrs(attrs)
    for number in range(3):
        labels = labels_of(truths[2 * number : 2 * number + 2])
        output.write(number, moments_dataset(labels, **moments(torch.rand(2, 2, 2, 4, 4), 2)))
    output.merge(3, {}, by_time=True)
    written = xr.load_dataset(output.path)
    assert written.tas_mean.shape == (3, 2, 4, 4) and (written.time.values.ravel() == DAYS[:6]).all()
    assert written.tas_mean.attrs == {"units": "K", "standard_name": "air_temperature", "grid_mapping": "crs"}
    assert written.tas_spread.attrs.keys() == {"units", "units_metadata", "long_name", "grid_mapping"}


def test_a_target_may_reach_past_its_condition_where_it_is_always_missing(paired):
    sea = FIELD.where(FIELD.lat < 45)
    case = last_case(paired(sea, FIELD[:, :2]))
    np.testing.assert_allclose(case.condition[0, :2], FIELD[-1, :2], atol=1e-4)
    assert case.condition[0, 3].isnan().all()


def test_one_value_outside_the_condition_is_refused(paired):
    with pytest.raises(dqmc.DqmcError, match="only 75%"):
        last_case(paired(FIELD.where((FIELD.lat < 45) | (FIELD.time == DAYS[7])), FIELD[:, :2]))


MONTHS = pd.date_range("2000-01-01", periods=21, freq="MS")


def monthly(stamps):
    bounds = (("time", "nv"), np.stack([MONTHS[:-1], MONTHS[1:]], 1))
    dataset = field(stamps).to_dataset().assign(time_bounds=bounds)
    dataset.time.attrs["bounds"], dataset.time.encoding["units"] = "time_bounds", "days since 1999-01-01"
    return dataset


@pytest.mark.parametrize("stamps", [MONTHS[1:], MONTHS[:-1] + pd.Timedelta("14D")])
def test_means_are_paired_by_their_time_bounds(paired, stamps):
    with warnings.catch_warnings(action="error", category=dqmc.DqmcWarning):
        case = last_case(paired(monthly(MONTHS[:-1]), monthly(stamps)))
    np.testing.assert_allclose(torch.stack([case.truth, case.condition[0]]), [FIELD[-1]] * 2, atol=1e-4)


def test_stamps_at_the_end_are_refused_beside_a_file_without_bounds(paired):
    with pytest.raises(dqmc.DqmcError, match="end of its period"):
        last_case(paired(field(MONTHS[1:]), monthly(MONTHS[1:])))


def test_a_truth_that_is_still_packed_is_refused():
    truth = FIELD[0].assign_attrs(scale_factor=0.1)
    with pytest.raises(dqmc.DqmcError, match="decode_cf"):
        dqmc.score(lambda n, _: torch.randn(n, *truth.shape), [(0, truth)] * 2)


def test_hours_since_a_distant_date_are_told_apart(paired):
    hours = 1_050_000 + np.arange(20.0) / 3
    case = last_case(paired(field(hours), field(hours)[::-1]))
    np.testing.assert_allclose(case.condition[0], FIELD[-1], atol=1e-4)


def test_a_checkpoint_finds_its_variable_under_another_name_and_in_other_units(paired):
    described = FIELD.assign_attrs(standard_name="air_temperature", units="K")
    trained = paired(described, described)
    record, identity = trained.labels_record(), trained.identity()
    other = (described - 273.15).rename("t2m").assign_attrs(described.attrs | {"units": "degC"})
    task = paired(described[:, ::-1], other).as_trained(record)
    assert task.identity() == identity
    case = last_case(task)
    np.testing.assert_allclose(torch.stack([case.truth, case.condition[0]]), [FIELD[-1]] * 2, atol=1e-4)


def test_a_checkpoint_refuses_means_over_other_periods(paired):
    record = paired(over(FIELD, 24), over(FIELD, 24)).labels_record()
    assert paired(over(FIELD, 24), over(FIELD[:, ::-1], 24)).as_trained(record).shape == (1, 4, 4)
    for target, condition in ((6, 24), (24, 6)):
        with pytest.raises(dqmc.DqmcError, match=r"periods of 6 h .* the training's of 24 h"):
            paired(over(FIELD, target), over(FIELD, condition)).as_trained(record)


@pytest.mark.parametrize("records_its_dates", [True, False])
def test_no_file_has_a_test_time_that_the_checkpoint_saw(paired, tmp_path, records_its_dates):
    """Of 20 days, it was trained on 16 and validated on 2."""
    trained = paired(FIELD, FIELD)
    origin = {"traits": trained.traits()} | ({"seen": trained.seen({})} if records_its_dates else {})

    def test_days(field):
        paired(field, field)
        task = Paired(str(tmp_path / "a0.nc"), str(tmp_path / "b0.nc"), test=0.3).unseen_by(origin)
        cases = task.cases(None, False)
        return [cases.time(number)[:10] for number in range(cases.count())]

    assert test_days(FIELD) == ["2000-03-09", "2000-03-10"]
    assert len(test_days(field(DAYS + pd.Timedelta("365D")))) == 6
    for copy in (FIELD[:18], FIELD[:15].convert_calendar("noleap") + 1):
        with pytest.raises(dqmc.DqmcError, match="trained or validated on the test times"):
            test_days(copy)
    with pytest.raises(dqmc.DqmcError, match="no dates"):
        test_days(field(np.arange(20)))
    if records_its_dates:
        with pytest.raises(dqmc.DqmcError, match="trained or validated"):
            test_days(field(DAYS[:18] + pd.Timedelta("12h")))
        earlier = field(DAYS - pd.Timedelta("100D"))
        assert len(test_days(earlier)) == 6
        origin["seen"] = paired(earlier, earlier).seen(origin)  # a training that starts from the first
        assert test_days(FIELD) == ["2000-03-09", "2000-03-10"] and len(test_days(earlier)) == 2


def test_no_lead_of_a_test_forecast_reaches_a_seen_day(paired):
    forecasts = FIELD.expand_dims(step=pd.to_timedelta([0, 1], "D"), axis=1).rename(time="start")
    task = paired(forecasts, FIELD)
    cases = task.unseen_by({"seen": task.seen({})}).cases(None, False)
    assert [cases.time(number)[:10] for number in range(cases.count())] == ["2000-03-10"]


def test_a_target_and_its_condition_are_over_the_same_periods_and_the_members_say_so(paired, tmp_path):
    with pytest.raises(dqmc.DqmcError, match=r"periods of 24 h .* of 6 h"):
        last_case(paired(over(FIELD, 24), over(FIELD, 6)))
    output = Output(tmp_path / "pieces", tmp_path / "out.nc")
    for number, case in enumerate(paired(over(FIELD, 6), over(FIELD, 6)).cases(None, False)):
        output.write(number, members_dataset(case.labels, torch.zeros(1, 2, 16)))
    output.merge(2, {}, by_time=True)
    written = xr.load_dataset(output.path)
    assert (written[written.time.bounds] == over(FIELD, 6).time_bnds.values[-2:]).all()


def test_members_that_an_earlier_release_began_to_write_are_merged(tmp_path):
    output = Output(tmp_path / "pieces", tmp_path / "out.nc")
    pieces = [members_dataset(labels_of(day), torch.rand(2, 2, 4, 4)) for day in FIELD[:2]]
    Output(output.pieces, output.path).write(0, pieces[0].drop_vars("member"))
    output.write(1, pieces[1])
    output.merge(2, {}, by_time=True)
    xr.testing.assert_equal(
        xr.load_dataset(output.path), xr.concat(pieces, "time", data_vars="all", coords="different", compat="equals")
    )
