"""Numbers as text, for results, tables and reports alike."""

import math
import re

THREE_DIGITS = ".3g"


def format_number(value: float, spec: str = THREE_DIGITS) -> str:
    """Python's `format`, with short exponents. Three digits are written out up to a million, and are two from there.

    >>> [format_number(x) for x in (7.712e-6, 0.5, 31416, 1.44e6)]
    ['7.71e-6', '0.5', '31,400', '1.4e6']
    """
    if spec == THREE_DIGITS:
        rounded = float(format(value, spec))
        if abs(value) >= 1e6:
            spec = ".2g"
        elif abs(rounded) >= 1000:
            return f"{rounded:,.0f}"
    return re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", format(value, spec))


def to_precision(value: float, error: float | None) -> str:
    """`value` down to the second digit of its `error`, or with six digits if it has none."""
    if not error or not value or not math.isfinite(value + error):
        return format_number(value, ".6g")
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    digits = min(max(digits, 2), 15)
    return format_number(value, f"#.{digits}g").rstrip(".")


def with_error(value: float, error: float | None) -> str:
    """Such as "0.3349 ± 0.0023"."""
    text = to_precision(value, error)
    return text if error is None else f"{text} ± {format_number(error, '.2g')}"


def with_interval(value: float, low: float | None, high: float | None, spec: str = THREE_DIGITS) -> str:
    """Such as "14.1 [13, 15.3]"."""
    text = format_number(value, spec)
    if low is None or high is None:
        return text
    return f"{text} [{format_number(low, spec)}, {format_number(high, spec)}]"
