"""Times as text, for summaries and titles."""

from typing import Any

from ..data.clock import Clock


def time_texts(times: Any, clock: Clock | None, number_format: str = "g") -> list[str]:
    """Return the dates if there is a clock, with the time of day only if some have one, or else numbers."""
    if clock is None:
        return [format(time, number_format) for time in times]
    dates = clock.dates(times)
    has_hours = any(date.hour or date.minute for date in dates)
    has_seconds = any(date.second for date in dates)
    has_fractions = any(date.microsecond for date in dates)
    form = "%Y-%m-%d" + (" %H:%M:%S" if has_seconds or has_fractions else " %H:%M" * has_hours)
    return [date.strftime(form) + f".{date.microsecond:06}" * has_fractions for date in dates]
