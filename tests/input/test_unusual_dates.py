"""Seasons, epidemiological weeks and early years, and messages that name the true cause."""

import datetime

import numpy as np
import pandas as pd
import pytest
from estimators import NeverFitted, NormalMean
from oracles import noise

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo, forecast, score_forecasts
from sklfo._input.reading import read_series
from sklfo.models import BayesianAR, SeasonalNaive

AR = BayesianAR(1, n_draws=1000, random_state=0)
MEAN = NormalMean(n_draws=1000, random_state=0)


def seasons(years, form="{}/{:02}", century=100):
    return [form.format(year, (year + 1) % century) for year in years]


def in_place(place, labels, y):
    """The arguments that put the labels in an index, a named column or a list of groups."""
    return {
        "index": {"X": None, "y": pd.Series(y, labels)},
        "column": {"X": pd.DataFrame({"when": labels, "y": y}), "y": "y", "groups": "when"},
        "groups": {"X": pd.DataFrame(index=labels), "y": y, "groups": labels},
    }[place]


@pytest.mark.parametrize("place", ["index", "column", "groups"])
@pytest.mark.parametrize("form", [("{}/{:02}", 100), ("{}-{:02}", 100), ("{}/{}", 9999)], ids=str)
@pytest.mark.parametrize("span", [(2000, 2012), (1995, 2020)], ids=str)
def test_seasons_are_yearly_steps(place, form, span):
    years = np.delete(np.arange(*span), 9)  # the autoregression must bridge the absent one
    y, labels = noise(len(years)).cumsum(), seasons(years, *form)
    cv = LeaveFutureOut(labels[7])
    found = cross_validate_lfo(AR, cv=cv, **in_place(place, labels, y))
    expected = cross_validate_lfo(AR, years, y, cv=LeaveFutureOut(7))
    assert found.elpd == pytest.approx(expected.elpd, abs=1e-3)
    assert found.pointwise["time"].dt.year.tolist() == years[7:].tolist()
    assert "One time step is 1 year." in found.notes
    assert any("holds seasons" in note for note in found.notes)


def test_seasons_are_forecast_and_matched():
    y = pd.Series(noise(25), seasons(range(1995, 2020)))
    assert forecast(SeasonalNaive(), None, y)["time"].dt.year.tolist() == [2020]
    like = cross_validate_lfo(SeasonalNaive(), None, y, metrics="absolute_error")
    table = pd.DataFrame({"cutoff": y.index[19:-1], "time": y.index[20:], "mean": y[19:-1].values})
    assert score_forecasts(table, like=like).totals["absolute_error"] == pytest.approx(
        y.diff()[20:].abs().sum()
    )


def test_months_are_not_taken_for_seasons():
    months = pd.date_range("2005-06", periods=30, freq="MS")
    for dates in (months[:1], months[:2], months[[0, 13, 14]], months):
        labels = dates.strftime("%Y/%m")
        assert (read_series(None, noise(len(dates)), labels)[None].labels == dates).all()


@pytest.mark.parametrize("row", [0, 15])
def test_the_faulty_season_is_the_one_that_is_named(row):
    labels = seasons(range(2005, 2021))
    labels[row] = "2004/06"
    with pytest.raises(ValueError, match=f"'2004/06' at row {row} is not one of them"):
        cross_validate_lfo(NeverFitted(), None, noise(16), groups=labels)


# The United States' CDC counts 53 weeks in 2014, and 52 in 2015. ISO has it the other way round.
WEEKS = [f"{year}-W{week:02}" for year, n in [(2014, 53), (2015, 52)] for week in range(1, n + 1)]
WEEKS += ["2016-W01"]


@pytest.mark.parametrize("place", ["index", "column", "groups"])
def test_epidemiological_weeks(place):
    y, cv = noise(len(WEEKS)).cumsum(), LeaveFutureOut(50)
    found = cross_validate_lfo(AR, cv=cv, **in_place(place, WEEKS, y))
    sundays = pd.date_range("2013-12-29", "2016-01-03", freq="W-SUN")
    assert found.pointwise["time"].tolist() == sundays[50:].tolist()
    assert found.elpd == pytest.approx(cross_validate_lfo(AR, None, y, cv=cv).elpd)
    assert any("MMWR" in note and "2014-W53" in note for note in found.notes)


def test_a_week_that_no_calendar_has():
    with pytest.raises(ValueError, match="'2013-W53' at row 1 is no ISO or MMWR week"):
        read_series(None, noise(2), ["2013-W52", "2013-W53"])


@pytest.mark.parametrize("labels", [WEEKS, seasons(range(2000, 2012))], ids=["weeks", "seasons"])
def test_a_model_does_not_read_such_labels_from_a_few_rows(labels):
    X, y, cv = pd.DataFrame({"when": labels}), noise(len(labels)), LeaveFutureOut(8, step=50)
    for call in (lambda: AR.fit(X, y), lambda: cross_validate_lfo(AR, X, y, cv=cv)):
        with pytest.raises(ValueError, match="only from the whole table.*groups=") as caught:
            call()
        assert "drop" not in str(caught.value)
    assert cross_validate_lfo(AR, X, y, cv=cv, groups="when").reliable


def yearly(first):
    years = np.arange(first, first + 60)
    return {
        "numbers": pd.Index(years),
        "periods": pd.period_range(str(first), periods=60, freq="Y"),
        "text": pd.Index([f"{year}-01-01" for year in years]),
        "spelled": pd.Index([f"1 Jan {year}" for year in years]),
        "dates": pd.Index([datetime.date(year, 1, 1) for year in years]),
        "seasons": pd.Index(seasons(years)),
    }


@pytest.mark.parametrize("kind", yearly(1500))
@pytest.mark.parametrize("first", [1500, 1650])
def test_years_before_1677(first, kind):
    def scores(first):
        y = pd.Series(noise(60), yearly(first)[kind])
        splitters = [
            LeaveFutureOut("40 years", step="5 years", horizon="2 years"),
            LeaveFutureOut(str(first + 20), step=15),
            LeaveFutureOut(origins=[pd.Period(str(first + 15)), datetime.date(first + 50, 1, 1)]),
        ]
        found = [cross_validate_lfo(AR, None, y, cv=cv).elpd for cv in splitters]
        return [*found, *forecast(AR, None, y, horizon=2, random_state=0)["mean"]]

    # The calendar repeats after 400 years.
    assert scores(first) == pytest.approx(scores(first + 400))


def test_early_dates_in_fields_and_with_a_fault():
    table = pd.DataFrame({"year": np.repeat([1659, 1660], 12), "month": [*range(1, 13)] * 2})
    labels = read_series(table, noise(24), ["year", "month"])[None].labels
    assert labels[13] == pd.Timestamp("1660-02-01")
    with pytest.raises(ValueError, match="'1500-02-30' at row 1 is no such date"):
        read_series(None, noise(2), ["1500-01-01", "1500-02-30"])


YEARS = np.arange(2000, 2024)
DATES = pd.date_range("2000", periods=24, freq="YS")


@pytest.mark.parametrize(
    "groups", [YEARS, DATES, [f"FY{year}" for year in YEARS]], ids=["years", "dates", "words"]
)
@pytest.mark.parametrize("argument", ["min_train_size", "origins"])
def test_a_year_given_as_a_number_of_steps(groups, argument):
    def run(year):
        cv = LeaveFutureOut(**{argument: [year] if argument == "origins" else year})
        return cross_validate_lfo(MEAN, None, noise(24), groups=groups, cv=cv)

    with pytest.raises(ValueError, match="If 2015 is a year, write '2015'"):
        run(2015)
    assert run("2015").pointwise.index[0] == 15


@pytest.mark.parametrize(
    ("size", "arguments", "advice"),
    [
        (115, {"groups": 100 + np.arange(24)}, "The label 115 is at step 15"),
        (20150101, {"groups": DATES}, "write it as text"),
        (2015, {"X": pd.DataFrame({"Year": YEARS})}, "'2015'.*'Year' of X.*pass it as groups"),
        ("2015", {"X": pd.DataFrame({"Year": YEARS})}, "'Year' of X.*pass it as groups"),
        ("2015", {"X": pd.DataFrame({"day": DATES.strftime("%d/%m/%y")})}, "'day'.*to_datetime"),
        ("2015", {"groups": 100 + np.arange(24)}, "Labels such as 100 are not read as dates"),
    ],
    ids=str,
)
def test_a_size_that_does_not_suit_the_labels(size, arguments, advice):
    with pytest.raises(ValueError, match=advice):
        options = {"X": None, "cv": LeaveFutureOut(size)} | arguments
        cross_validate_lfo(NeverFitted(), y=noise(24), **options)


def test_a_repeated_date_is_named_as_the_reason_for_no_dates():
    X, cv = pd.DataFrame({"ds": DATES.insert(5, DATES[5])}), LeaveFutureOut("2015")
    for call in (lambda: cross_validate_lfo(MEAN, X, noise(25), cv=cv), lambda: next(cv.split(X))):
        with (
            pytest.warns(LFOWarning, match="repeats"),
            pytest.raises(ValueError, match="needs the date.*'ds' of X repeats 2005-01-01"),
        ):
            call()
    assert cross_validate_lfo(MEAN, X, noise(25), cv=cv, groups="ds").pointwise.index[0] == 15
