"""Calendars: whatever the dates, a model must score as it does on their step numbers."""

import io

import numpy as np
import pandas as pd
import pytest
from estimators import FullNormalMean
from numpy.testing import assert_allclose, assert_array_equal
from oracles import column, noise

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo
from sklfo._input.calendar import read_calendar
from sklfo._input.calendar.notes import step_name
from sklfo.models import BayesianAR, BayesianTrend

N = 160
SMALL = {"n_draws": 1000, "random_state": 0}
BERLIN = "Europe/Berlin"


def dates(freq, start="2021-03-03", **options):
    return pd.date_range(start, periods=N, freq=freq, **options)


def week_of(days):
    return dates(pd.offsets.CustomBusinessDay(weekmask=days))


def hours_where(keep, start="2021-03-17", tz=None, freq="h"):
    hours = pd.date_range(start, periods=40 * N, freq=freq, tz=tz)
    return hours[keep(hours)][:N]


def fiscal_months():
    """4-4-5 weeks, in years that end on the Saturday nearest the end of January."""
    ends = pd.date_range("2005", periods=15, freq=pd.offsets.FY5253(weekday=5))
    weeks = pd.to_timedelta(7 * np.cumsum([0, 4, 4, 5, 4, 4, 5, 4, 4, 5, 4, 4]), "D")
    return pd.DatetimeIndex([end + offset for end in ends for offset in weeks])[:N]


def office(hours):
    return (hours.hour >= 9) & (hours.hour < 17) & (hours.day_of_week < 5)


def shop(hours):
    closing = np.array([13, 13, 13, 13, 13, 11, 0])[hours.day_of_week]
    return (hours.hour >= 9) & (hours.hour < closing)


CALENDARS = {
    "days": (dates("D", tz=BERLIN), "1 day"),
    "days from another zone": (dates("D", tz="Europe/London").tz_convert(None), "1 day"),
    "weekdays from another zone": (dates("B", tz="Europe/London").tz_convert("UTC"), "1 day on"),
    "months from another zone": (dates("MS", tz="Europe/London").tz_convert("UTC"), "1 month"),
    "six days": (week_of("1111110"), "1 day on Mon, Tue, Wed, Thu, Fri, Sat"),
    "Sunday to Thursday": (week_of("1111001"), "1 day on Mon, Tue, Wed, Thu, Sun"),
    "three days": (week_of("1010100"), "1 day on Mon, Wed, Fri"),
    "office hours": (hours_where(office, tz=BERLIN), "1 hour on Mon, Tue, Wed, Thu, Fri, 8 of"),
    "short Saturdays": (hours_where(shop), "1 hour on Mon, Tue, Wed, Thu, Fri, Sat, 22 of them"),
    "half hours": (hours_where(office, freq="30min"), "30 minutes on Mon, Tue, Wed, Thu, Fri, 16"),
    "hours": (dates("h", "2021-10-28", tz=BERLIN), "1 hour"),
    "local six hours": (dates("6h").tz_localize(BERLIN), "6 hours"),
    "4-4-5": (fiscal_months(), "1 month"),
    "fiscal quarters": (dates(pd.offsets.FY5253Quarter(weekday=5)), "1 quarter"),
    "1st and 15th": (dates("SMS"), "half a month"),
    "15th and last": (dates("SME"), "half a month"),
    "business month ends": (dates("BME"), "1 month"),
    "third Fridays": (dates("WOM-3FRI"), "1 month"),
    "fortnights": (dates("2W"), "2 weeks"),
    "4 weeks": (dates("4W"), "4 weeks"),
    "years": (dates("YE", "1850"), "1 year"),
}
KEPT = np.delete(np.arange(N), [7, 30, 31, 90, 131])


@pytest.mark.parametrize("name", CALENDARS)
def test_steps_are_counted_across_absent_dates_and_beyond_the_last(name):
    times, said = CALENDARS[name]
    calendar = read_calendar(times[KEPT[:120]])
    assert step_name(calendar).startswith(said)
    assert_array_equal(np.diff(calendar.count(times)), 1)


@pytest.mark.parametrize("name", CALENDARS)
def test_one_stray_date_is_found_and_changes_no_other(name):
    times = CALENDARS[name][0]
    stray = times[50] + 0.45 * (times[51] - times[50])
    mixed = times.insert(51, stray.as_unit(times.unit))
    assert_array_equal(read_calendar(mixed).places(mixed), np.r_[:51, np.nan, 51:N])


def test_chance_makes_no_calendar():
    rng, days = np.random.default_rng(0), dates("D")
    for _ in range(100):
        assert read_calendar(days[rng.random(N) < 0.7]).open_slots is None
        times = days[0] + pd.to_timedelta(rng.uniform(5, 40, 25).cumsum(), "D")
        assert read_calendar(times) is None


@pytest.mark.parametrize(
    ("name", "period"),
    [("six days", 6), ("office hours", 8), ("4-4-5", 12), ("1st and 15th", 4), ("three days", 3)],
)
def test_lags_seasons_and_scales_are_those_of_the_step_numbers(name, period):
    times, y = CALENDARS[name][0], np.resize(3 * noise(period, 1), N) + noise(N)
    model = BayesianAR(seasonality=period, **SMALL)
    # The first training rows alone are too few to show a week of opening hours.
    options = {"cv": LeaveFutureOut(22, step=45), "method": "exact", "seasonal_period": period}
    dated, numbered = (
        cross_validate_lfo(model, X, y[KEPT], metrics="mase", **options)
        for X in (pd.DataFrame(index=times[KEPT]), KEPT)
    )
    assert_allclose(dated.pointwise["elpd"], numbered.pointwise["elpd"], atol=5 * dated.mcse)
    assert_allclose(dated._per_value["mase"], numbered._per_value["mase"])
    assert CALENDARS[name][1] in dated.notes[0] and "no row for 5 time steps" in dated.notes[1]


@pytest.mark.parametrize(
    ("name", "seasonality", "label"),
    [
        *(("six days", period, "day_of_week") for period in (6, 7, "weekly")),
        *(("Sunday to Thursday", period, "day_of_week") for period in (5, 7, "weekly")),
        *(("office hours", period, "hour") for period in (8, 24, "daily")),
    ],
)
def test_a_season_in_open_steps_or_in_all(name, seasonality, label):
    times = CALENDARS[name][0]
    pattern, X = noise(24, 1)[getattr(times, label)], pd.DataFrame(index=times)
    model = BayesianTrend(0, seasonality=seasonality, **SMALL)
    model.fit(X[:100], pattern[:100] + 0.01 * noise(100))
    assert_allclose(model.predict(X), pattern, atol=0.05)


def test_one_saturday_counts_as_a_step_and_is_named():
    days, y = dates("B").union([pd.Timestamp("2021-09-18")]), noise(N + 1)
    dated, numbered = (
        cross_validate_lfo(BayesianAR(**SMALL), X, y, cv=LeaveFutureOut(135))
        for X in (pd.DataFrame(index=days), column(N + 1))
    )
    assert dated.elpd == pytest.approx(numbered.elpd) and "2021-09-18" in dated.notes[1]


def test_one_repeated_date_is_named():
    y = pd.Series(noise(N + 1), dates("D").insert(50, dates("D")[50]))
    assert "repeated: 2021-04-22." in cross_validate_lfo(FullNormalMean(), None, y).notes[-1]
    with pytest.raises(ValueError, match="2021-04-22.* has several. Drop or merge"):
        cross_validate_lfo(FullNormalMean(), None, y, metrics="mase")


@pytest.mark.parametrize("zone", [BERLIN, "Europe/London", "America/Santiago", "Asia/Kolkata"])
@pytest.mark.parametrize("kind", ["text", "objects"])
def test_offsets_keep_the_local_clock(zone, kind):
    start = "2021-04-01" if "Santiago" in zone else "2021-10-28"
    table = pd.DataFrame({"time": dates("h", start, tz=zone)})
    table["y"] = 5 * np.sin(np.pi * table["time"].dt.hour / 12) + noise(N)
    saved = pd.read_csv(io.StringIO(table.to_csv(index=False))).assign(y=table["y"])
    if kind == "objects":
        saved["time"] = pd.Series([pd.Timestamp(text) for text in saved["time"]], dtype=object)
    cv = LeaveFutureOut(str(pd.Timestamp(start) + pd.Timedelta("60h")), step=20)
    model = BayesianAR(seasonality={"daily": 1}, **SMALL)
    before, after = (cross_validate_lfo(model, one, "y", cv=cv) for one in (table, saved))
    assert after.elpd == pytest.approx(before.elpd)
    assert after.pointwise["time"].astype(str).equals(before.pointwise["time"].astype(str))


@pytest.mark.parametrize("step", ["MS", "QS", "6MS"])
def test_offsets_that_change_at_almost_every_row_keep_the_local_dates(step):
    times = pd.date_range("2000-01-01", periods=40, freq=step, tz=BERLIN)
    y, cv = pd.Series(noise(40), times.astype(str)), LeaveFutureOut(str(times[25].date()))
    result = cross_validate_lfo(FullNormalMean(random_state=0), None, y, cv=cv)
    assert result.pointwise["time"].astype(str).tolist() == y.index[25:].tolist()


def test_whole_days_from_another_zone_are_noted():
    y = pd.Series(noise(N), CALENDARS["days from another zone"][0])
    result = cross_validate_lfo(FullNormalMean(random_state=0), None, y)
    assert result.reliable and "tz_localize('UTC').tz_convert" in result.notes[-1]


HOURS, MONTHS = CALENDARS["hours"][0], dates("MS")
OFFICE = CALENDARS["office hours"][0]


@pytest.mark.parametrize(
    ("message", "fault", "mend"),
    [
        ("moves by an hour", (OFFICE.tz_convert("UTC"), None), (OFFICE, None)),
        ("clocks change before 2021-10-31", (HOURS, 24), (HOURS, "daily")),
        ("clocks change", (HOURS, 24), (HOURS.tz_convert("UTC"), 24)),
        ("'yearly' is longer than the training rows", (dates("D"), "yearly"), (MONTHS, "yearly")),
        ("of 150 steps is longer .* cover 93%", (column(N), 150), (column(N), 140)),
        ("1970-01-01 lies", (dates("D")[1:].insert(0, "1970-01-01"), None), (dates("D"), None)),
        ("only the year", (np.c_[MONTHS.year, MONTHS.month], 12), (MONTHS, 12)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_cause_is_named_and_the_mend_works(message, fault, mend):
    def run(X, seasonality):
        model = BayesianAR(int(seasonality is None), seasonality=seasonality, **SMALL)
        return cross_validate_lfo(model, X, noise(N), cv=LeaveFutureOut(140, step=19))

    with pytest.warns(LFOWarning) as caught:
        assert not run(*fault).reliable
    assert pd.Series([str(one.message) for one in caught]).str.contains(message).any()
    assert run(*mend).reliable


def test_year_and_month_as_groups():
    X = pd.DataFrame({"Year": MONTHS.year, "Month": MONTHS.month})
    cv = LeaveFutureOut("10 years", horizon="1 year", step="1 year")
    result = cross_validate_lfo(FullNormalMean(), X, noise(N), groups=["Year", "Month"], cv=cv)
    assert result.pointwise["time"].tolist() == MONTHS[120:150:12].tolist()


@pytest.mark.parametrize(
    ("name", "time_step"),
    [
        ("business month ends", "1 month"),
        ("six days", pd.offsets.CustomBusinessDay(weekmask="1111110")),
        ("fortnights", "2 weeks"),
        ("hours", "60m"),
    ],
    ids=str,
)
def test_a_given_time_step(name, time_step):
    y = noise(N)[KEPT]
    given = BayesianAR(time_step=time_step, **SMALL).fit(CALENDARS[name][0][KEPT].to_frame(), y)
    assert_allclose(given.posterior_, BayesianAR(**SMALL).fit(KEPT[:, None], y).posterior_)
