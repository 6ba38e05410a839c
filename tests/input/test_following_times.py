"""The calendar goes on as pandas' own offsets do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklfo._input.future.times import following_times

SIX_DAYS = pd.offsets.CustomBusinessDay(weekmask="Mon Tue Wed Thu Fri Sat")
OFFSETS = [
    *("10s", "15min", "h", "6h", "D", "3D", "B", SIX_DAYS, "bh", "W-SUN", "2W-WED", "4W-MON"),
    *(
        "MS",
        "ME",
        "BMS",
        "BME",
        "2MS",
        "SMS",
        "SME",
        "WOM-3FRI",
        pd.offsets.LastWeekOfMonth(weekday=3),
    ),
    *("QS", "QE", "QS-FEB", "BQE", "6ME", "YS", "YE-JUN", "5YS"),
]


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("offset", OFFSETS, ids=str)
def test_dates(offset, zone):
    # The hourly ones meet a change of the clocks in the future part, on 28 March.
    start = {"h": "2021-03-25 12:00", "6h": "2021-03-11"}.get(
        offset, "1871-01-20 09:00" if offset == "5YS" and not zone else "2021-01-20 09:00"
    )
    n_known = 20 if offset == "5YS" else 60
    dates = pd.date_range(start, periods=n_known + 14, freq=offset, tz=zone)
    for known in (dates[:n_known], dates[:n_known].delete([7, n_known - 2])):
        assert following_times(known, 14).tolist() == dates[n_known:].tolist()


def test_a_day_of_the_month_that_february_lacks():
    dates = pd.DatetimeIndex(
        [pd.Timestamp("2020-01-30") + pd.DateOffset(months=k) for k in range(30)]
    )
    assert following_times(dates[:26], 4).tolist() == dates[26:].tolist()


@pytest.mark.parametrize("unit", ["h", "D", "W", "M", "Q", "Q-MAR", "Y"])
def test_periods(unit):
    periods = pd.period_range("2001-01-01", periods=30, freq=unit)
    assert following_times(periods[:25], 5).equals(periods[25:])


def test_numbers_and_durations():
    assert following_times(np.array([1990, 1992, 1996, 1998]), 2).tolist() == [2000, 2002]
    years = 2000 + np.arange(40) / 12
    assert_allclose(following_times(years[:37].round(3), 3), years[37:], atol=1e-3)
    hours = pd.to_timedelta(np.arange(12), "h")
    assert following_times(hours[:9], 3).tolist() == hours[9:].tolist()


def test_a_stray_at_the_end_does_not_shift_the_calendar():
    days = pd.bdate_range("2024-01-01", "2024-03-01").append(pd.DatetimeIndex(["2024-03-02"]))
    assert following_times(days, 2).astype(str).tolist() == ["2024-03-04", "2024-03-05"]


def test_there_is_no_guess_without_a_rule():
    weeks = np.resize([4, 4, 5], 36).cumsum()  # a fiscal calendar, whose 53rd weeks are unknown
    assert following_times(pd.Timestamp("2020-01-04") + pd.to_timedelta(7 * weeks, "D"), 2) is None
    assert following_times(np.exp(np.random.default_rng(0).normal(size=40)).cumsum(), 2) is None
