"""Exact conversions between units. UDUNITS reads them, once files' own spellings are put in its terms."""

import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dqmc.errors import DqmcError, optional_module

NOT_STATED = ("", "-", "~", "?", "none", "unknown", "n/a", "no_unit")
# Whole words that UDUNITS lacks, or reads as something else: mb as a millibarn, and degrees C as a product.
SPELLINGS = {
    r"(?i:(deg(rees?)?[ _.]*|[°o] ?)(c|cel[sc]ius|centigrade)|cel[sc]ius|centigrade)|(?<![^\d. ] )(?<!\w)[Cc]$": "degC",
    r"(?i:(deg(rees?)?[ _.]*|° ?)(f|fahrenheit)|fahrenheit|^f$)": "degF",
    r"(?i:(deg(rees?)?[ _.]*|° ?)(k|kelvin)|^k$)": "K",
    r"(?i:deg(rees?)?([ _]?(north|east|true|n|e))?)": "degree",
    r"(?i:fraction|dimensionless|unitless|^\(?0 ?- ?1\)?$)": "1",
    r"(?i:percentage)": "%",
    r"(?i:hpa|mb)": "hPa",
    **{f"(?i:{symbol})": symbol for symbol in ("kPa", "Pa", "kg", "km", "cm", "mm", "m", "W", "J", "kt", "day")},
    r"(?<=/)S|S(?=[*^]*-\d)": "s",
    r"G": "g",
    r"(?i:mins?)": "min",
    r"gpm": "m",
    r"gpdm": "dam",
    r"D": "day",
    r"H$|(?i:hrs?)": "hour",
    r"(?i:mph)": "(mile/hour)",
    r"(?i:kph)": "(km/hour)",
    r"kn": "knot",
    r"nmi": "nautical_mile",
    r"US survey foot": "US_survey_foot",
    r"Sv": "sverdrup",
    r"grads?|gon": "(0.9 degree)",
}
# Where a space was left out, as in Wm-2, kg/m2s and ms-1, which UDUNITS takes for the inverse of a millisecond.
LOST_SPACE = r"(?<![^\W\d])([kmu]?g|[kcm]?m[*^]*-?\d?|[JKWN]|Pa)(?=(?:kg|s|d|day|hr?|(?<!m)m)[*^]*-\d)|(?<=m2)(?=s)"
# These have two readings: a factor that the values may have had already, mm 6h-1, and parts per thousand or trillion.
AMBIGUOUS = re.compile(r"[^\W\d_] ?\* ?[\d.]+$|[^\W\d] [\d.]+[^\W\d]+-\d|\bppt\b")
# UDUNITS takes all months for equal, and all ratios for numbers. Units of two of these kinds do not convert.
CALENDAR_SPANS = {"month": r"month", "year": r"\b(years?|yr)\b"}
RATIOS = {"of masses": r"g\b.*g\b", "of amounts": r"mol.*mol|pp[mbt]", "of volumes": r"m\W*3.*m\W*3"}
DIFFERENCE = re.compile(
    r"difference|\banom\w*|(?<!climate )\bchange|depression|deviation|standard error|increment|(?<!-)\brange|"
    r"\bbias(?!\W*(adjust|correct))"
)
# Files give the same salinity of about 35 in any of these.
SALINITY_UNITS = {"psu", "ppt", "pss-78", "1", "1e-3", "0.001", ".001", "g/kg", "g kg-1"}
WATER_DENSITY = "1000 kg m-3"  # by which a kg m-2 of rain is a millimetre


class Conversion(NamedTuple):
    """new = scale x old + offset."""

    scale: float = 1.0
    offset: float = 0.0

    @property
    def is_identity(self) -> bool:
        return self == (1.0, 0.0)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """In the precision of `values`, so that a converted value ties with the same one stated directly."""
        if self.is_identity:
            return values
        converted = self.scale * values.astype(float) + self.offset
        return np.asarray(converted, values.dtype if values.dtype == np.float32 else float)


def units_of(attrs: Mapping[str, Any]) -> str | None:
    text = attrs.get("units") or attrs.get("Units") or attrs.get("UNITS") or ""
    text = (text.decode(errors="replace") if isinstance(text, bytes) else str(text)).strip()
    return None if text.lower() in NOT_STATED else text


def conversion(given: str | None, wanted: str | None) -> Conversion | None:
    """From the `given` units to the `wanted` ones; None if there is no exact one. Unstated units agree with any."""
    if given is None or wanted is None or given == wanted:
        return Conversion()
    if (scale := size_in(given, wanted) or _size_as_water(given, wanted)) is None:
        is_unknown = _parsed(given) is None or _parsed(wanted) is None
        return Conversion() if is_unknown and given.lower() == wanted.lower() else None
    if scale != 1 and _is_number(given) and _is_number(wanted):  # a bare "1" is often written for any ratio
        return None
    kelvins = size_in(wanted, "K")
    return Conversion(scale, (_zero(given) - _zero(wanted)) / kelvins if kelvins else 0.0)


def values_conversion(given: Mapping[str, Any], wanted: Mapping[str, Any]) -> Conversion | None:
    """Between two variables, by their attributes. A difference of temperatures has no offset (CF 3.1.2)."""

    def stated(*keys: str) -> str:
        return " ".join(str(attrs.get(key, "")) for attrs in (given, wanted) for key in keys).lower().replace("_", " ")

    units = {(units_of(attrs) or "1").lower() for attrs in (given, wanted)}
    if units <= SALINITY_UNITS and ("salinity" in stated("standard_name") or "psu" in units):
        return Conversion()
    convert = conversion(units_of(given), units_of(wanted))
    if units <= SALINITY_UNITS and "salinity" in stated("long_name") and convert != Conversion():
        return None
    if "on scale" in stated("units_metadata"):
        return None if "difference" in stated("units_metadata") else convert
    for ours, theirs in ((given, wanted), (wanted, given)):
        if _is_frozen_depth(ours) and units_of(theirs) and not are_like(units_of(theirs), "m"):
            return None
    if convert is None or not convert.offset:
        return convert
    if DIFFERENCE.search(stated("units_metadata", "standard_name")):
        return Conversion(convert.scale)
    if word := DIFFERENCE.search(stated("long_name", "cell_methods", "name")):
        raise DqmcError(
            f"A temperature goes from {units_of(given)} to {units_of(wanted)}, and its description has {word[0]!r}. "
            "Set its attribute units_metadata to 'temperature: difference' or 'temperature: on_scale'."
        )
    return convert


def _is_frozen_depth(attrs: Mapping[str, Any]) -> bool:
    """Snow and ice are lighter than water, so their depth does not follow from their mass."""
    title = " ".join(str(attrs.get(key, "")) for key in ("standard_name", "long_name", "name", "units")).lower()
    is_frozen = re.search(r"(snow|ice).?(depth|thickness|height)", title) and not re.search("water|lwe|swe", title)
    return bool(is_frozen) and are_like(units_of(attrs), "m")


def are_like(units: str | None, example: str) -> bool:
    """Whether `units` are stated, and measure what the `example` does."""
    return size_in(units, example) is not None


@lru_cache(maxsize=1024)
def size_in(units: str | None, other: str) -> float | None:
    """How many of the `other` units one step of `units` is. None unless that is a plain number."""
    if units is None or _parsed(units) is None or _parsed(other) is None:
        return None
    spans, ratios = ([_kind(each, kinds) for each in (units, other)] for kinds in (CALENDAR_SPANS, RATIOS))
    if spans[0] != spans[1] or (all(ratios) and ratios[0] != ratios[1]):
        return None
    with suppress(ValueError), optional_module("cf_units", "xarray").suppress_errors():  # as for decibels and dates
        ratio = _parsed(units) / _parsed(other)
        if ratio.definition.split()[-1] == "1":  # an angle has no dimension either, but keeps its radian
            return float(f"{ratio.convert(1.0, '1'):.14g}")  # so that two spellings of one unit give exactly 1
    return None


def _size_as_water(given: str, wanted: str) -> float | None:
    for mass, depth, power in ((given, wanted, 1), (wanted, given, -1)):
        is_depth = any(are_like(depth, each) for each in ("m", "m/s", "m/month", "m/year"))
        if is_depth and (size := size_in(f"({_respelled(mass)})/({WATER_DENSITY})", depth)):
            return float(f"{size**power:.14g}")
    return None


def _zero(temperature: str) -> float:
    """In kelvins. UDUNITS loses it in a product, such as 0.1 degC."""
    scale = re.search("deg[CF]", _respelled(temperature))
    return float(_parsed(scale[0] if scale else temperature).convert(0.0, "K"))


@lru_cache(maxsize=256)
def _parsed(text: str) -> Any:
    """A Unit of cf-units, or None."""
    cf_units = optional_module("cf_units", "xarray")
    with suppress(ValueError), cf_units.suppress_errors():
        unit = cf_units.Unit(_respelled(text))
        return None if unit.is_time_reference() or AMBIGUOUS.search(text) else unit
    return None


def _respelled(text: str) -> str:
    text = re.sub(r"⁻?[⁰¹²³⁴-⁹]+", r"^\g<0>", text.replace("º", "°"))
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    text = re.sub(r"[][{}]|(?<=\^)\((-?\d)\)| of water equivalent", r"\1", text)
    text = re.sub(LOST_SPACE, r"\1 ", re.sub("^/", "1/", text.replace(" per ", "/")))
    for spelling, standard in SPELLINGS.items():
        text = re.sub(rf"(?<![^\W\d])(?:{spelling})(?![^\W\d])", standard, text)
    # What stands between a slash and the next divides as a whole, as in mm/6h and kg/m2 s.
    return text if re.match(r"1/10+ ", text) else re.sub(r"/([^/()-]+)(?=/|$)", r"/(\1)", text)


def _kind(units: str, kinds: Mapping[str, str]) -> str | None:
    return next((kind for kind, pattern in kinds.items() if re.search(pattern, units.lower())), None)


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[\d.e+-]+", text.lower()))
