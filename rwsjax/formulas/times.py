"""Times as a formula holds them: a number of days since 1970 in UTC."""

import datetime
from typing import Any

import numpy as np

_DAY = np.timedelta64(1, "D")

_FURTHEST_DAY = 10**8
"""A date that is this far from 1970 is a database's infinity, and so is a type's last time."""


def in_days(values: np.ndarray) -> Any:
    """Converts datetime64 to days since 1970, and timedelta64 to a length in days."""
    if values.dtype.kind == "m":
        return values / _DAY
    days = (values.astype("datetime64[us]") - np.datetime64(0, "us")) / _DAY
    ticks, whole = values.astype(np.int64), values.astype("datetime64[D]").astype(np.int64)
    endless = (np.abs(whole) >= _FURTHEST_DAY) | (np.abs(ticks) == np.iinfo(np.int64).max)
    return np.where(endless, np.copysign(np.inf, ticks), days)


def as_times(days: np.ndarray) -> np.ndarray:
    """Converts days since 1970 to datetime64, rounded to the millisecond."""
    return np.round(days * 86_400_000).astype("datetime64[ms]")


def as_dates(days: np.ndarray) -> np.ndarray:
    """Converts days since 1970 to the shortest ISO 8601 text that keeps the milliseconds."""
    return np.datetime_as_string(as_times(days), "auto")


def clock_times(days: np.ndarray, zone: datetime.tzinfo) -> np.ndarray:
    """Converts days since 1970 in UTC to the same count on the clocks of `zone`."""

    def offsets(seconds: np.ndarray) -> np.ndarray:
        distinct, index = np.unique(seconds.clip(-6e10, 2.5e11), return_inverse=True)
        start = datetime.datetime.fromtimestamp(0, datetime.UTC)
        times = ((start + datetime.timedelta(0, s)).astimezone(zone) for s in distinct.tolist())
        return np.array([time.utcoffset() for time in times], "timedelta64[us]")[index]

    known, found = np.isfinite(days), days.astype(float)
    ticks, midnights = np.round(days[known] * 86_400e6), np.floor(days[known]) * 86_400
    # The offset is looked up for each day, and for each row only on the days when it changes.
    shift = offsets(midnights)
    changes = shift != offsets(midnights + 86_400)
    shift[changes] = offsets(np.floor(ticks[changes] / 1e6))
    found[known] = in_days(ticks.astype("timedelta64[us]") + shift)
    return found
