import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dqmc.formatting import format_number, with_error, with_interval


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (format_number(999.4), "999"),
        (format_number(999.6), "1,000"),
        (format_number(-31416), "-31,400"),
        (format_number(1.44e6), "1.4e6"),
        (format_number(math.inf), "inf"),
        (format_number(1e-10, ".2g"), "1e-10"),
        (with_error(0.334912, 0.00231), "0.3349 ± 0.0023"),
        (with_error(20.0, 3.8e-6), "20.0000000 ± 3.8e-6"),
        (with_error(1234.5, 120.0), "1.23e3 ± 1.2e2"),
        (with_error(math.pi, None), "3.14159"),
        (with_interval(7.7e-6, 4.05e-6, 1.46e-5), "7.7e-6 [4.05e-6, 1.46e-5]"),
        (with_interval(2.0, None, None), "2"),
    ],
)
def test_the_forms(text, expected):
    assert text == expected


@given(st.floats(1e-300, 1e300), st.floats(1e-12, 1))
def test_a_printed_value_is_right_to_a_twentieth_of_its_error(value, share):
    shown, error = map(float, with_error(value, share * value).split(" ± "))
    assert abs(shown - value) <= 0.0501 * share * value
    assert error == pytest.approx(share * value, rel=0.05)
