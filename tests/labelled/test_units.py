import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dqmc.labelled.units import conversion, values_conversion


@pytest.mark.parametrize(
    "spellings",
    [
        ("K", "kelvin", "degK", "Kelvin"),
        ("degC", "°C", "Celsius", "degrees_C", "deg C", "degrees C", "C", "℃"),
        ("m s-1", "m/s", "m s**-1", "m s^-1", "meters per second", "ms-1"),
        ("kg m-2 s-1", "kg/m2/s", "kg m**-2 s**-1", "mm/s", "kg/m2 s", "kgm-2s-1", "Kg m-2 s-1", "MM/S"),
        ("mm/day", "mmday-1", "Mm/Day", "mm per 24 hours"),
        ("W m-2", "W/m^2", "Wm-2", "W m⁻²"),
        ("hPa", "mb", "millibars"),
    ],
)
def test_spellings_of_one_unit(spellings):
    assert all(conversion(each, spellings[0]).is_identity for each in spellings)


@pytest.mark.parametrize(
    ("given", "wanted", "old", "new"),
    [
        ("degC", "K", 0, 273.15),
        ("degF", "degC", 212, 100),
        ("hPa", "Pa", 1013.25, 101325),
        ("kg m-2 s-1", "mm/day", 1, 86400),
        ("km/h", "m s-1", 36, 10),
        ("%", "1", 50, 0.5),
        ("g/kg", "kg kg-1", 7, 0.007),
        ("10^6 km^2", "m2", 3, 3e12),
        ("10⁶ km²", "km2", 3, 3e6),
        ("0.1 degC", "K", 150, 288.15),
        ("degF/10", "degC", 2120, 100),
        ("degC/day", "K h-1", 24, 1),
        ("mm/6hr", "mm/day", 1, 4),
        ("mph", "m/s", 100, 44.704),
        ("nmi", "km", 1, 1.852),
        ("kn", "kph", 1, 1.852),
        ("oC", "K", 0, 273.15),
        ("gpdm", "m", 552, 5520),
        ("US survey foot", "m", 3937, 1200),
        ("mW", "MW", 1e9, 1),
    ],
)
def test_exact_conversions_both_ways(given, wanted, old, new):
    assert conversion(given, wanted)(np.array([old])) == pytest.approx(new)
    assert conversion(wanted, given)(np.array([new])) == pytest.approx(old, abs=1e-9)


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        *[("m2 s-2", "m"), ("mm", "mm/day"), ("J m-2", "W m-2"), ("dBZ", "1"), ("dBZ", "mm6 m-3"), ("s", "Hz")],
        *[("degree", "1"), ("mm/month", "mm/day"), ("ppmv", "kg/kg"), ("kg m-3", "1"), ("days since 2000-01-01", "s")],
        *[
            ("ppm", "kg/kg"),
            ("m3 m-3", "kg kg-1"),
            ("mm*10", "mm"),
            ("mm 6h-1", "mm/day"),
            ("ppt", "1e-3"),
            ("NM", "m"),
        ],
    ],
)
def test_no_conversion_needs_a_guess(given, wanted):
    assert conversion(given, wanted) is None


@pytest.mark.parametrize(
    ("attrs", "offset"),
    [
        ({"long_name": "Bias-Adjusted Near-Surface Air Temperature"}, -273.15),
        ({"long_name": "Temperature after a change of grid", "units_metadata": "temperature: on_scale"}, -273.15),
        ({"long_name": "Unbiased medium-range temperature of a heat exchanger"}, -273.15),
        ({"units_metadata": "temperature: difference"}, 0),
        ({"standard_name": "dew_point_depression"}, 0),
        ({"standard_name": "air_temperature standard_error"}, 0),
    ],
)
def test_only_its_metadata_or_standard_name_makes_a_temperature_a_difference(attrs, offset):
    assert values_conversion({"units": "K"} | attrs, {"units": "degC"}) == pytest.approx((1, offset))


@given(st.lists(st.sampled_from([*"mskgKCWdh01.-^*/() %°²⁻", "deg", " per "]), min_size=1, max_size=6).map("".join))
def test_any_text_converts_both_ways_or_not_at_all(text):
    for other in ("m", "degC", "mm/day", "1"):
        there, back = conversion(text, other), conversion(other, text)
        assert (there is None) == (back is None)
        assert there is None or back(there(np.array([3.0]))) == pytest.approx(3)
