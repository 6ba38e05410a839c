"""A refusal of a pipeline names the step at fault, and no innocent one."""

import numpy as np
import pandas as pd
import pytest
from oracles import noise
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.impute import SimpleImputer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    PolynomialFeatures,
    PowerTransformer,
    SplineTransformer,
    StandardScaler,
)

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo.models import ConjugateRegression, Normal

N = 60
X = pd.DataFrame({"t": np.arange(N, dtype=float), "price": noise(N, 1)})
Y = np.exp(noise(N))
LINE = ConjugateRegression(n_draws=1000, random_state=0)
FIXED_KNOTS = SplineTransformer(knots=[[-9, -9], [0, 0], [9, 9]], degree=1)


def pipeline(model=LINE, **steps):
    """These steps between two innocent ones."""
    first, last = ("innocent", FunctionTransformer()), ("innocent too", FunctionTransformer())
    return Pipeline([first, *steps.items(), last, ("model", model)])


def by_column(columns):
    inner = Pipeline([("innocent", StandardScaler()), ("knots", SplineTransformer(4))])
    parts = [("innocent", PolynomialFeatures(), ["price"]), ("time", inner, columns)]
    return ColumnTransformer([*parts, ("unused", StandardScaler(), [])])


REFUSED = {
    "knots": (
        pipeline(innocent_scale=StandardScaler(), knots=SplineTransformer(4)),
        "made by the step 'knots' of type SplineTransformer change",
    ),
    "a scaler before fixed knots": (
        pipeline(scale=StandardScaler(), innocent_knots=FIXED_KNOTS),
        "made by the step 'scale' of type StandardScaler change",
    ),
    **{
        f"columns {columns}": (
            pipeline(prepare=by_column(columns)),
            "by the step 'prepare__time__knots'",
        )
        for columns in (["t"], [0], slice(0, 1), [True, False])
    },
    "a union": (
        pipeline(both=FeatureUnion([("innocent", StandardScaler()), ("a", PowerTransformer())])),
        "by the step 'both__a' of type PowerTransformer",
    ),
    "units": (
        pipeline(ConjugateRegression(coef_prior=Normal(0, 1)), scale=StandardScaler()),
        "each refit of the step 'scale' of type StandardScaler",
    ),
    "other rows": (
        pipeline(innocent_scale=StandardScaler(), sums=FunctionTransformer(lambda X: X.cumsum(0))),
        "by the step 'sums' of type FunctionTransformer for a row depend",
    ),
    "infinity": (
        pipeline(cap=FunctionTransformer(lambda X: X.where(X < 50, np.inf))),
        "step 'cap' of type FunctionTransformer makes NaN or infinity",
    ),
    "its own error": (
        pipeline(box_cox=PowerTransformer("box-cox")),
        "step 'box_cox' of type PowerTransformer failed: The Box-Cox",
    ),
    "a new category": (
        pipeline(dummies=OneHotEncoder(sparse_output=False)),
        "step 'dummies' of type OneHotEncoder failed: Found unknown categories",
    ),
    "the target": (
        TransformedTargetRegressor(
            LINE,
            transformer=Pipeline([("power", PowerTransformer()), ("innocent", StandardScaler())]),
        ),
        "targets made by the step 'power' of type PowerTransformer change",
    ),
}


@pytest.mark.parametrize("case", REFUSED)
def test_the_step_at_fault_is_named(case):
    model, message = REFUSED[case]
    with pytest.raises(ValueError, match=message) as caught:
        cross_validate_lfo(model, X, Y)
    assert "innocent" not in str(caught.value)


def test_an_imputer():
    holed = X.assign(price=X["price"].where(X["t"] % 9 > 0))
    with pytest.raises(ValueError, match="made by the step 'fill' of type SimpleImputer change"):
        cross_validate_lfo(pipeline(fill=SimpleImputer(), scale=StandardScaler()), holed, Y)


def test_under_the_scorer_and_with_tracked_parameters():
    cv = LeaveFutureOut(block_size=None)
    with pytest.raises(ValueError, match=REFUSED["knots"][1]):
        model = REFUSED["knots"][0]
        cross_val_score(model, X, Y, cv=cv, scoring=cv.make_scorer(), error_score="raise")
    with pytest.raises(ValueError, match="X by the step 'scale' of type StandardScaler changes"):
        cross_validate_lfo(pipeline(scale=StandardScaler()), X, Y, track_parameters=True)
