"""Finding y among a model's arrays, without any library."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sklfo.adapters._program.aligning.curves import exact_line, may_be_lines
from sklfo.adapters._program.aligning.row_variables import row_variables_by_length


@given(
    seed=st.integers(0, 99),
    n_rows=st.integers(1, 30),
    level=st.sampled_from([0, 1e3, 1e8]),
    line=st.sampled_from([(1, 0), (-3, 7), (1e-6, 0)]),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_the_quick_screen_keeps_every_exact_line_and_drops_unrelated_columns(
    seed, n_rows, level, line, dtype
):
    rng = np.random.default_rng(seed)
    x = np.where(rng.random((n_rows, 6)) < 0.1, np.nan, level + rng.normal(size=(n_rows, 6)))
    observed = (line[0] * x[:, 2] + line[1]).astype(dtype).astype(float)
    with np.errstate(all="ignore"):
        kept = may_be_lines(x, observed[:, None])
    for column, is_kept in zip(x.T, kept, strict=True):
        known = ~np.isnan(column + observed)
        assert is_kept or exact_line(column[known], observed[known]) is None
    if n_rows > 15 and not level:
        assert np.flatnonzero(kept).tolist() == [2]


@pytest.mark.parametrize(
    ("shape", "shape_of_y", "axis"),
    [
        ((100, 500), (100, 500), 0),
        ((500, 98), (100, 500), 1),
        ((99, 100), (100, 100), 0),
        ((100, 120), (100,), 0),
        ((30, 1000), (40, 30), 1),
    ],
)
def test_the_axis_of_the_series_is_not_taken_for_time(shape, shape_of_y, axis):
    [found] = row_variables_by_length({"term": shape}, range(10, 2000), np.zeros(shape_of_y))
    assert (found.axis, found.length) == (axis, shape[axis])
