"""The times that a model was trained or validated on, which are never its test.

A checkpoint's `seen` lists spans of days since 1970. Any calendar's dates count as the standard one's, and each time
reaches most of the way to the next, so that a copy with other stamps is known too.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dqmc.labelled.layout import Layout
from dqmc.labelled.roles import Role, with_role
from dqmc.labelled.times import DATE_TEXT, DAY, seconds_of

# Of the shortest step between two times.
REACH = 0.75
Spans = list[list[float]]


def days_of(time: str, layout: Layout, periods: np.ndarray | None = None) -> np.ndarray:
    """Those of one example's values: the middle of its period, plus each of its leads. Empty without a date."""
    if not (fields := DATE_TEXT.fullmatch(time)):
        return np.zeros(0)
    year, month, day, hour, minute, second = fields.groups("0")
    days = np.datetime64(f"{year}-{month}", "D").astype(float) + float(day) - 1
    seconds = 3600 * float(hour) + 60 * float(minute) + float(second) + (0 if periods is None else periods.mean())
    leads = (seconds_of(each) for each in with_role(layout, Role.LEAD).values() if each.dims)
    return np.asarray(days + (seconds + next((each.ravel() for each in leads if each is not None), np.zeros(1))) / DAY)


def spans_of(days: np.ndarray) -> Spans:
    days = np.unique(days.round(5))
    reach = REACH * np.diff(days).min()
    runs = np.split(days, np.flatnonzero(np.diff(days) > 2 * reach) + 1)
    return [[float(run[0] - reach), float(run[-1] + reach)] for run in runs]


def seen_by(origin: Mapping[str, Any]) -> Spans:
    """Empty if it had no dates. A checkpoint that recorded only where its split ends may have seen any date before."""
    last = days_of(origin.get("traits", {}).get("split", [""])[-1], Layout(()))
    return list(origin.get("seen", [[-1e9, math.nextafter(float(day), math.inf)] for day in last]))


def is_seen(days: np.ndarray, spans: Spans) -> bool:
    first, last = np.reshape(spans, (-1, 2)).T
    return bool(((days[:, None] > first) & (days[:, None] < last)).any())
