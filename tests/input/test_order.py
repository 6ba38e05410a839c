"""Time runs one way: by the order that the labels state, or else with a word on the rows' order."""

import datetime

import numpy as np
import pandas as pd
import pytest
import sklearn
from estimators import Lagged, NeverFitted, NormalMean
from hypothesis import assume, given
from hypothesis import strategies as st
from oracles import noise
from sklearn.model_selection import cross_val_score

from sklfo import LeaveFutureOut, LFOSearchCV, LFOWarning, cross_validate_lfo, forecast
from sklfo._input.reading import read_series
from sklfo.models import BayesianAR, ConjugateRegression, SeasonalNaive

N = 36
# The spread grows, so that a model which trains on the future scores far better.
Y = noise(N) * np.repeat([0.3, 2], N // 2)
X = noise((N, 1), 1)
YEARS = np.arange(1985, 1985 + N)
MONTHS = pd.date_range("1998-01", periods=N, freq="MS")
QUARTERS = pd.period_range("1995Q1", periods=N, freq="Q")
LINE = ConjugateRegression(n_draws=1000, random_state=0)
NAMES = np.random.default_rng(0).permutation([a + b for a in "kfdzba" for b in "uoieay"]).tolist()

# Each kind of label, oldest first.
STATED = {
    "dates": MONTHS,
    "dates in text": MONTHS.strftime("%b %Y"),
    "periods": QUARTERS,
    "numbers": YEARS,
    "fiscal years": [f"FY{year}" for year in YEARS],
    "short fiscal years": [f"FY{year % 100:02}" for year in YEARS],
    "fiscal spans": [f"FY {year}/{(year + 1) % 100:02}" for year in YEARS],
    "ranges": [f"{5 * i + 1800}-{5 * i + 1804}" for i in range(N)],
    "seasons": [f"{year}/{(year + 1) % 100:02}" for year in YEARS],
    "places and years": [f"{name} {year}" for name, year in zip(NAMES, YEARS, strict=True)],
    "quarter first": [f"Q{one.quarter} FY{one.year}" for one in QUARTERS],
    "short quarters": [f"Q{one.quarter} FY{one.year % 100:02}" for one in QUARTERS],
    "halves": [f"{2000 + i // 2}H{i % 2 + 1}" for i in range(N)],
    "year and week": [f"{2019 + i // 52} week {i % 52 + 1}" for i in range(40, 40 + N)],
    "weeks": [f"week {i + 1}" for i in range(N)],
    "counts": [f"t{i}" for i in range(N)],
    "bytes": [b"FY%d" % year for year in YEARS],
    "tuples": pd.Series([(one.quarter, one.year) for one in QUARTERS]),
    "times of day": [datetime.time(i // 2, 30 * (i % 2)) for i in range(N)],
    "intervals": pd.cut(np.arange(N), N),
    "categories": pd.Categorical(NAMES, NAMES, ordered=True),
    "numbered categories": pd.Categorical(*[np.roll(np.arange(N), 9)] * 2, ordered=True),
    "alphabetical categories": pd.Categorical([f"t{i}" for i in range(N)], ordered=True),
    "years in categories for a plot": pd.Categorical(YEARS, YEARS[::-1], ordered=True),
}


def scores(result):
    return result.pointwise["elpd"].to_numpy()


@pytest.mark.parametrize("kind", STATED)
def test_newest_first_is_scored_as_oldest_first(kind):
    expected = cross_validate_lfo(LINE, X, Y)
    labels = pd.Series(STATED[kind]).iloc[::-1].reset_index(drop=True)
    found = cross_validate_lfo(LINE, X[::-1], Y[::-1], groups=labels)
    np.testing.assert_allclose(scores(found), scores(expected))
    assert found.reliable and "The rows were sorted by groups, oldest first." in found.notes
    train, test = next(LeaveFutureOut().split(X, groups=labels))
    assert train.tolist() + test.tolist() == list(range(N - 1, N - 22, -1))


@pytest.mark.parametrize("layout", ["one model", "pooled", "by series"])
@given(kind=st.sampled_from(sorted(STATED)), rows=st.permutations(range(2 * N - 3)))
def test_shuffling_a_labelled_table_changes_no_score(layout, kind, rows):
    steps = np.r_[:N, 3:N]
    table = pd.DataFrame({"when": pd.Series(STATED[kind]).iloc[steps].reset_index(drop=True)})
    table = table.assign(x=noise(len(steps), 1), y=noise(len(steps)) + Y[steps])
    store = np.repeat(["a", "b"], [N, N - 3])
    options = {"cv": LeaveFutureOut(30), "pooled": layout == "pooled", "progress": False}

    def run(rows):
        part, series = table.iloc[rows], None if layout == "one model" else store[rows]
        result = cross_validate_lfo(
            LINE, part[["x"]], part["y"], groups=part["when"], series=series, **options
        )
        return result.pointwise["elpd"].sort_index()

    pd.testing.assert_series_equal(run(rows), run(np.argsort(steps, kind="stable")))


@given(rows=st.permutations(range(N)))
def test_finer_dates_order_the_rows_within_a_step(rows):
    days = pd.date_range("2024-01-01", periods=N)
    weeks = days.isocalendar().week.to_numpy(int)
    assume((np.diff(weeks[rows]) < 0).any())  # a table whose steps are in order is left as it is
    series = read_series(pd.DataFrame({"day": days[rows]}), Y[rows], weeks[rows])[None]
    assert series.values.tolist() == Y.tolist()


def test_groups_in_order_do_not_need_the_dates_in_X():
    table = pd.DataFrame({"last_sale": MONTHS.where(np.arange(N) != 3)})
    assert read_series(table, Y, YEARS)[None].labels.tolist() == YEARS.tolist()


def test_a_polars_enum_states_its_order():
    pl = pytest.importorskip("polars")
    table = pl.DataFrame({"when": pl.Series(NAMES, dtype=pl.Enum(NAMES)), "x": X[:, 0], "y": Y})
    expected = cross_validate_lfo(LINE, X, Y).elpd
    assert cross_validate_lfo(LINE, table.reverse(), "y", groups="when").elpd == pytest.approx(
        expected
    )


@pytest.mark.parametrize("kind", ["fiscal years", "seasons", "categories", "numbered categories"])
def test_the_scorer_and_the_search_follow_the_labels(kind):
    labels, back = pd.Series(STATED[kind]), slice(None, None, -1)
    cv = LeaveFutureOut(block_size=None)
    expected = cross_val_score(LINE, X, Y, cv=cv, scoring=cv.make_scorer())
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_val_score(
            LINE, X[back], Y[back], cv=cv, scoring=cv.make_scorer(), params={"groups": labels[back]}
        )
    assert found == pytest.approx(expected)

    plain, search = (LFOSearchCV(LINE, {"n_draws": [1000]}) for _ in range(2))
    plain.fit(X[:25], Y[:25])
    search.fit(X[24::-1], Y[24::-1], groups=labels.iloc[24::-1])
    later = search.score(X[:24:-1], Y[:24:-1], groups=labels.iloc[:24:-1])
    assert later == pytest.approx(plain.score(X[25:], Y[25:]))
    search.fit(X[10:], Y[10:], groups=labels.iloc[10:])
    with pytest.raises(ValueError, match="within the training rows"):
        search.score(X[:10], Y[:10], groups=labels.iloc[:10])


def test_a_column_of_labels_in_words_is_kept_from_a_model_of_numbers():
    table = pd.DataFrame({"fy": STATED["fiscal years"], "x": X[:, 0], "y": Y})
    result = cross_validate_lfo(LINE, table[::-1], "y", groups="fy", cv=LeaveFutureOut("2005"))
    assert result.elpd == pytest.approx(cross_validate_lfo(LINE, X, Y).elpd)
    assert result.pointwise["time"].iloc[0] == "FY2005"
    assert any("not given the column 'fy'" in note for note in result.notes)
    search = LFOSearchCV(LINE, {"n_draws": [1000]}).fit(table, "y", groups="fy")
    assert search.predict(table) == pytest.approx(search.best_estimator_.predict(table[["x"]]))
    unknown = table.assign(y=np.r_[Y[:-2], np.nan, np.nan])
    future = forecast(LINE, unknown[::-1], "y", groups="fy", random_state=0)
    plain = forecast(LINE, X, unknown["y"], random_state=0)
    assert future["time"].tolist() == ["FY2019", "FY2020"]
    assert future["mean"].tolist() == pytest.approx(plain["mean"].tolist())


# Labels that state no order, oldest first.
UNSTATED = {
    "letters": [f"s{i}" for i in range(N)],
    "batches": [f"batch {i}" for i in range(N)],
    "weeks over a new year": [f"W{i % 52 + 1:02}" for i in range(35, 35 + N)],
    "weeks of a season": [f"2019/20 W{i % 52 + 1}" for i in range(35, 35 + N)],
    "months of fiscal years": [f"FY{one.year + (one.month > 6)} {one:%b}" for one in MONTHS],
    "short years": MONTHS.strftime("%b-%y"),
    "seasons of the year": [f"{['Spring', 'Fall'][i % 2]} {2000 + i // 2}" for i in range(N)],
    "with a stray": [*(f"FY{year}" for year in YEARS[:-1]), "Latest"],
}


@pytest.mark.parametrize("kind", UNSTATED)
def test_other_labels_keep_the_order_of_the_rows_and_say_so(kind):
    labels = np.array(UNSTATED[kind])
    result = cross_validate_lfo(LINE, X, Y, groups=labels)
    assert result.reliable and result.elpd == cross_validate_lfo(LINE, X, Y).elpd
    assert any("rows were taken to run oldest first" in note for note in result.notes)

    with pytest.warns(LFOWarning, match="suggest another order.*ordered=True"):
        backwards = cross_validate_lfo(LINE, X[::-1], Y[::-1], groups=labels[::-1])
    assert not backwards.reliable
    with pytest.warns(LFOWarning, match="suggest another order"):
        next(LeaveFutureOut().split(X, groups=labels[::-1]))
    stated = pd.Categorical(labels[::-1], labels, ordered=True)
    mended = cross_validate_lfo(LINE, X[::-1], Y[::-1], groups=stated)
    assert mended.reliable and mended.elpd == pytest.approx(result.elpd)


@pytest.mark.parametrize(
    "labels",
    [NAMES, [f"{3000 - i} BC" for i in range(N)], [f"{2000 - i} years ago" for i in range(N)]],
    ids=["names", "BC", "ago"],
)
def test_labels_that_suggest_nothing_are_only_noted(labels):
    result = cross_validate_lfo(LINE, X, Y, groups=labels)
    assert result.reliable and result.pointwise["time"].tolist() == labels[20:]
    assert "state no order" in result.notes[0]
    with pytest.warns(LFOWarning, match="'year' of X looks like times"):
        cross_validate_lfo(LINE, pd.DataFrame({"year": YEARS[::-1]}), Y, groups=labels)
    with pytest.raises(ValueError, match="at row 36 returns.*ordered=True"):
        cross_validate_lfo(NeverFitted(), None, np.tile(Y, 2), groups=labels * 2)


@pytest.mark.parametrize("ordered", [False, True])
def test_labels_that_were_sorted_as_text(ordered):
    labels = pd.Categorical(sorted(UNSTATED["batches"]), ordered=ordered)
    with pytest.warns(LFOWarning, match="batch 2 comes after batch 19"):
        cross_validate_lfo(LINE, X, Y, groups=labels)


def test_months_in_categories_do_not_merge_the_years():
    names = pd.Categorical(MONTHS.month_name(), MONTHS[:12].month_name(), ordered=True)
    with pytest.raises(ValueError, match="groups must hold each row's time"):
        cross_validate_lfo(NeverFitted(), pd.DataFrame({"Year": MONTHS.year}), Y, groups=names)


BACKWARDS, STACKED = np.arange(N)[::-1], np.tile(np.arange(N // 3), 3)
SHUFFLED = np.random.default_rng(0).permutation(N)
CLOCKS = {
    "Year": YEARS,
    "fiscal_year": YEARS % 100,
    "when": YEARS,
    "time": 1990 + np.arange(N) / 12,
    "ym": MONTHS.year * 100 + MONTHS.month,
    "t": np.arange(N),
    "FY": STATED["fiscal years"],
    "season": STATED["seasons"],
    "month": MONTHS.strftime("%b-%y"),
    "date": pd.date_range("1999-12-20", periods=N).strftime("%d/%m/%y"),
    "wave": STATED["categories"],
}


@pytest.mark.parametrize("model", [NormalMean(random_state=0), Lagged()], ids=["plain", "lagged"])
@pytest.mark.parametrize("rows", [BACKWARDS, STACKED], ids=["backwards", "stacked"])
@pytest.mark.parametrize("name", CLOCKS)
def test_a_column_of_times_that_the_rows_do_not_follow(name, rows, model):
    table = pd.DataFrame({"x": X[:, 0], name: CLOCKS[name]})
    assert read_series(table, Y)[None].doubts == ()
    table = table.iloc[rows].reset_index(drop=True)
    with pytest.warns(LFOWarning, match=f"Column '{name}' of X looks like times"):
        assert not cross_validate_lfo(model, table, Y / 5).reliable
    assert read_series(table, Y, groups=range(N))[None].doubts == ()


def test_the_mends_for_stacked_years():
    table = pd.DataFrame({"Year": YEARS[STACKED], "y": Y})
    countries, cv = np.repeat(list("abc"), N // 3), LeaveFutureOut(8)
    for options in ({"groups": "Year"}, {"series": countries}):
        assert cross_validate_lfo(LINE, table, "y", cv=cv, **options).reliable


@pytest.mark.parametrize(
    "table",
    [
        np.column_stack([X, YEARS[::-1]]),
        pd.DataFrame({"Year": YEARS[SHUFFLED]}),
        pd.DataFrame({"t": SHUFFLED}),
        pd.DataFrame({"time": BACKWARDS**2}),
        pd.Series(YEARS[::-1], name="Year"),
        pd.DataFrame({"year": MONTHS.year, "month": 13 - MONTHS.month}),
        pd.DataFrame(index=STATED["fiscal years"][::-1]),
        pd.DataFrame(index=STATED["weeks"][::-1]),
        pd.DataFrame(index=pd.CategoricalIndex(STATED["categories"][::-1])),
        pd.DataFrame(index=[np.repeat(list("abc"), N // 3), np.array(CLOCKS["FY"])[STACKED]]),
    ],
    ids=[
        "array",
        "years",
        "counts",
        "uneven",
        "series",
        "months",
        "fiscal",
        "weeks",
        "categories",
        "levels",
    ],
)
def test_other_signs_of_disorder(table):
    with pytest.warns(LFOWarning, match="looks like times"):
        next(LeaveFutureOut().split(table))


@given(seed=st.integers(0, 2**32 - 1), n_rows=st.integers(25, 80))
def test_regressors_that_resemble_times_raise_no_doubt(seed, n_rows):
    rng, rows = np.random.default_rng(seed), np.arange(n_rows)
    table = pd.DataFrame(
        {
            "year_built": rng.integers(1900, 2020, n_rows),
            "index_points": (1500 + 8 * rng.normal(0.5, 1, n_rows).cumsum()).round(),
            "T": rng.normal(15, 5, n_rows).round(),
            "month": (rows + seed) % 12 + 1,
            "quarter": [f"Q{(row + seed) % 4 + 1}" for row in rows],
            "season": [f"season {row % 4 + 1}" for row in rows],
            "hour": rows % 24,
            "time": [f"{row % 24:02}:00:00" for row in rows],
            "product": [f"p{row % 10}" for row in rows],
            "model": [f"model {year}" for year in rng.integers(2000, 2020, n_rows)],
            "size": pd.Categorical.from_codes(rows % 3, ["S", "M", "L"], ordered=True),
            "days_left": n_rows - rows,
            "year": np.where(rows % 7 == 3, np.nan, 2000 + rows // 12),
        },
        index=[f"store {number}" for number in rng.permutation(n_rows)],
    )
    assert read_series(table, noise(n_rows))[None].doubts == ()


@pytest.mark.parametrize("model", [BayesianAR(1, n_draws=1000), SeasonalNaive()], ids=str)
@pytest.mark.parametrize("kind", ["fiscal years", "numbered categories"])
def test_models_with_a_clock_follow_the_labels_too(model, kind):
    table = pd.DataFrame({"when": STATED[kind], "y": Y})[::-1]
    X, groups = (table[["when"]], "when") if kind == "fiscal years" else (None, table["when"])
    found = cross_validate_lfo(model, X, table["y"], groups=groups, random_state=0)
    assert found.elpd == pytest.approx(cross_validate_lfo(model, None, Y, random_state=0).elpd)
