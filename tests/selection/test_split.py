import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import column
from sklearn.model_selection import TimeSeriesSplit

from sklfo import LeaveFutureOut, LFOWarning


def as_lists(splits):
    return [(train.tolist(), test.tolist()) for train, test in splits]


@pytest.mark.filterwarnings("ignore:Rows share time steps")
@given(
    sizes=st.lists(st.integers(1, 3), min_size=12, max_size=25),
    first=st.integers(0, 5),
    horizon=st.integers(1, 4),
    block_size=st.none() | st.integers(1, 4),
    step=st.integers(1, 5),
    gap=st.integers(0, 3),
    window=st.none() | st.integers(1, 8),
)
def test_equals_the_definition(sizes, first, horizon, block_size, step, gap, window):
    time = np.repeat(np.arange(len(sizes)), sizes)
    groups = pd.Timestamp("2020-01-01") + pd.to_timedelta(time**2, "D")
    cv = LeaveFutureOut(
        first, horizon=horizon, block_size=block_size, step=step, gap=gap, max_train_size=window
    )
    origins = list(range(first, len(sizes) - horizon - gap + 1, step))
    expected = []
    while origins:
        block, origins = origins[:block_size], origins[block_size or len(origins) :]
        train = (time < block[0]) & (time >= block[0] - (window or np.inf))
        test = np.isin(time, [i + gap + lead for i in block for lead in range(horizon)])
        expected.append((np.flatnonzero(train), np.flatnonzero(test)))
    assert as_lists(cv.split(time, groups=groups)) == as_lists(expected)
    assert as_lists(cv.split(pd.DataFrame(index=groups))) == as_lists(expected)
    assert cv.get_n_splits(time, groups=groups) == len(expected)


def test_agrees_with_time_series_split():
    ours = LeaveFutureOut(8, horizon=3, step=3, gap=2, max_train_size=9)
    theirs = TimeSeriesSplit(4, test_size=3, gap=2, max_train_size=9)
    assert as_lists(ours.split(column(22))) == as_lists(theirs.split(column(22)))


@pytest.mark.parametrize(
    "options",
    [
        {"min_train_size": -1},
        {"min_train_size": 0.5},
        {"horizon": 0},
        {"block_size": 0},
        {"step": True},
        {"gap": -1},
        {"max_train_size": 0},
    ],
)
def test_bad_parameters(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be an integer"):
        LeaveFutureOut(**options)


@pytest.mark.parametrize("options", [{"gap": 1}, {"step": 3, "horizon": 2}])
def test_make_scorer_refuses_hidden_rows(options):
    with pytest.raises(ValueError, match="no scorer is shown"):
        LeaveFutureOut(block_size=5, **options).make_scorer()


def test_warns_when_groups_cannot_reach_the_scorer():
    with pytest.warns(LFOWarning, match="metadata routing"):
        list(
            LeaveFutureOut(2, horizon=2, block_size=None).split(
                column(12), groups=np.arange(12) // 2
            )
        )


def test_words_as_labels_keep_their_order_of_appearance():
    assert as_lists(LeaveFutureOut(2).split(column(4), groups=["w9", "w10", "w10", "a"])) == [
        ([0, 1, 2], [3])
    ]
    with pytest.raises(ValueError, match="w9 at row 2"):
        LeaveFutureOut(1).get_n_splits(column(3), groups=["w9", "w10", "w9"])
