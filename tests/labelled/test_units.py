import numpy as np
import pytest

from dqmc.labelled.units import conversion


@pytest.mark.parametrize(
    "spellings",
    [
        ("K", "kelvin", "degK", "Kelvin"),
        ("degC", "°C", "Celsius", "degrees_C", "deg C"),
        ("m s-1", "m/s", "m s**-1", "m s^-1", "meters per second", "ms-1"),
        ("kg m-2 s-1", "kg/m2/s", "kg m**-2 s**-1", "mm/s"),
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
    ],
)
def test_exact_conversions_both_ways(given, wanted, old, new):
    assert conversion(given, wanted)(np.array([old])) == pytest.approx(new)
    assert conversion(wanted, given)(np.array([new])) == pytest.approx(old, abs=1e-9)


@pytest.mark.parametrize(
    ("given", "wanted"), [("m2 s-2", "m"), ("mm", "mm/day"), ("J m-2", "W m-2"), ("mW", "MW"), ("dBZ", "1")]
)
def test_no_conversion_needs_a_guess(given, wanted):
    assert conversion(given, wanted) is None
