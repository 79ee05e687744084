"""Summaries show the dates of dated data."""

import problems

import fem_guided as fg


def test_summaries_show_dates_with_the_time_of_day_only_where_it_is_needed():
    model, plain, x0 = problems.advection().arguments
    data = fg.Observations([1, 1.5], plain.values[:2], plain.L, 0.1, origin="2024-02-28", unit="days")
    result = fg.kalman_filter(model, data, x0, dt=0.5)
    _, header, first, second = result.summary().splitlines()
    assert first.startswith("2024-02-29 00:00 ") and second.startswith("2024-02-29 12:00 ")
    assert len(header) == len(first)
    assert "2024-02-29  " in fg.kalman_filter(model, data[:1], x0, dt=0.5).summary()
    assert "2024-03-01 00:00 to 2024-03-02 00:00" in fg.forecast(model, result, [2, 3], dt=0.5).summary()
    assert "\n      0.13 " in fg.kalman_filter(model, plain, x0, dt=0.5).summary()
