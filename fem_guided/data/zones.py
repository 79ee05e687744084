"""Time zones that stand apart from their dates, in a column of their own or in a heading."""

import datetime
import re
import zoneinfo
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from .cells import Places

# fmt: off
_HOURS = {
    "UTC": 0, "GMT": 0, "UT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2,
    "EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11,
    "NZST": 12, "NZDT": 13, "NST": -3.5, "NDT": -2.5, "ADT": -3, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7,
    "MDT": -6, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10,
}
# fmt: on
# These letters mean several zones, unless one of these others is in the same column.
_AMERICAN = ("ADT", "EST", "EDT", "CDT", "MST", "MDT", "PDT")
_BY_COMPANY = {"AST": (-4, _AMERICAN), "CST": (-6, _AMERICAN), "PST": (-8, _AMERICAN), "BST": (1, ("GMT",))}
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([-+−]?)(?:(\d\d?(?:\.\d+)?)|(\d\d?):?([0-5]\d))")
_REGION = re.compile(r"(Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Etc)/\S+")
_IN_HEADING = re.compile(r"(?<![A-Z])(?:(?:UTC|GMT)\s*[-+−]\d[\d:.]*|[A-Z]{3,4}(?![A-Z]))")


def is_zone(label: str) -> bool:
    """Whether a cell can hardly be anything else, whatever its column is called."""
    is_abbreviation = label in _HOURS.keys() - {"Z", "UT", "WET", "WEST"} or label in _BY_COMPANY
    is_offset = re.fullmatch(r"(UTC|GMT)\s*[-+−]\d[\d:]*|[-+−]\d\d:\d\d", label)
    return is_abbreviation or bool(is_offset or _REGION.fullmatch(label))


def in_heading(heading: str) -> str | None:
    """The zone in a name such as "Time_GMT" or "Date Time, GMT-05:00"."""
    return next(filter(is_zone, _IN_HEADING.findall(heading.upper())), None)


def _zone(label: str, company: Collection[str]) -> datetime.tzinfo | None:
    if _REGION.fullmatch(label):
        try:
            return zoneinfo.ZoneInfo(label)
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            return None
    label = label.upper()
    hours = _HOURS.get(label)
    if label in _BY_COMPANY and any(other in company for other in _BY_COMPANY[label][1]):
        hours = _BY_COMPANY[label][0]
    if found := _OFFSET.fullmatch(label):
        hours = float(found[2]) if found[2] else int(found[3]) + int(found[4]) / 60
        hours *= -1 if found[1] in ("-", "−") else 1
    return None if hours is None or abs(hours) > 14 else datetime.timezone(datetime.timedelta(hours=hours))


def placed(
    dates: pd.DatetimeIndex, codes: np.ndarray, labels: Sequence[str], places: Places, needs_zone: bool
) -> pd.DatetimeIndex:
    """Local dates in UTC, where row `i` is in the zone `labels[codes[i]]`.

    Unless the origin `needs_zone`, dates that share one offset stay as they are, and it is theirs too.
    """
    if not needs_zone and len(labels) < 2 and not any(map(_REGION.fullmatch, labels)):
        return dates
    is_dated = ~dates.isna()
    if not needs_zone and (dates == dates.normalize())[is_dated].all():
        return dates  # whole days, which are the same days in every zone
    if (lacks := is_dated & (codes < 0)).any():
        raise ValueError(f"{places[lacks.argmax()]} has no time zone, as other rows have")
    result = dates.to_numpy(copy=True)
    for k, label in enumerate(labels):
        rows = np.flatnonzero(is_dated & (codes == k))
        if not len(rows):
            continue
        if (zone := _zone(label, labels)) is None:
            raise ValueError(
                f"{places[rows[0]]}: the time zone {label!r} is unknown, or means different zones; write an "
                "offset, such as +01:00"
            )
        local = dates[rows].tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        if local.hasnans:
            row = rows[local.isna().argmax()]
            raise ValueError(
                f"{places[row]}: the clocks of {label} show {dates[row]} twice or never; write an offset, "
                "such as +01:00"
            )
        result[rows] = local.tz_convert(None).to_numpy()
    if needs_zone:
        return pd.DatetimeIndex(result).tz_localize("UTC")
    if len(np.unique((dates.to_numpy() - result)[is_dated])) > 1:
        raise ValueError(
            f"the dates are in {list(labels[:10])}, with different offsets from UTC: give the origin a time "
            'zone, as in "2024-01-01T00:00Z"'
        )
    return dates
