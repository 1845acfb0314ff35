"""How far a forecast's target lies after its condition."""

import math
import re
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from dqmc.apps.paired.clocks import NUMBERS, TEXT, Clock
from dqmc.errors import DqmcError
from dqmc.labelled.layout import Coordinate
from dqmc.labelled.units import size_in

HOUR = 3600


class Lead(NamedTuple):
    """In hours; or, for files that have no dates, in the numbers or positions that stand in for them."""

    amount: float
    is_in_hours: bool

    @classmethod
    def parse(cls, given: Any) -> "Lead":
        lead = None
        if isinstance(given, Real) and not isinstance(given, bool):
            lead = cls(float(given), False)
        elif (parts := re.fullmatch(r"(\d+\.?\d*) ?([a-zA-Z]+)", str(given))) and (size := size_in(parts[2], "s")):
            lead = cls(float(parts[1]) * size / HOUR, True)
        if lead is None or not 0 < lead.amount < math.inf:
            raise DqmcError(
                f"task.lead is {given!r}. Give a positive time in min, h or D, as 6h, or a plain number for files "
                "without dates."
            )
        return lead

    def __str__(self) -> str:
        return f"{self.amount:.10g}{'h' if self.is_in_hours else ''}"

    def after(self, name: str, clock: Clock) -> Clock:
        """The times that the examples of the condition `name` are for."""
        if clock.dates is not None and self.is_in_hours:
            return replace(clock, stamps=clock.dates.later_by(np.array(self.amount * HOUR)).stamps)
        if clock.dates is not None:
            raise DqmcError(f"{name} has dates, so task.lead needs units, as {self.amount:g}h or {self.amount:g}D.")
        if clock.scale == TEXT:
            raise DqmcError(f"The times of {name} are text, to which no lead can be added. Convert them to dates.")
        if not self.is_in_hours:
            return replace(clock, stamps=clock.stamps + self.amount, scale=clock.scale or NUMBERS)
        if (size := size_in(clock.scale, "s")) is None:
            raise DqmcError(f"{name} has no dates, so task.lead cannot be {self}. Give a plain number.")
        return replace(clock, stamps=clock.stamps + self.amount * HOUR / size)

    def coordinates(self, start: Coordinate) -> dict[str, Coordinate]:
        """Those that CF gives a forecast beside its valid time."""
        if not self.is_in_hours:
            return {}
        period = Coordinate((), np.array(self.amount), {"standard_name": "forecast_period", "units": "hours"})
        start = replace(start, attrs={**start.attrs, "standard_name": "forecast_reference_time"})
        return {"forecast_reference_time": start, "forecast_period": period}
