"""Settings that are matched to the columns by name."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pgem
from tests.data import sample

X, y = sample()
TABLE = pd.DataFrame(X, columns=list("dcba")).assign(y=y, g=list("pqr") * 40)
FORMULA = "y ~ d + g + c"


def test_bounds_and_factors_by_column_or_term():
    named = pgem.fit(
        FORMULA,
        TABLE,
        penalty=pgem.Lasso(2.0, pd.Series({"c": 0.0, "g": 0.1, "g[T.r]": 0.2})),
        upper={"g": -0.2},
        lower={"d": 0.5},
    )
    upper, lower = [np.inf, -0.2, -0.2, np.inf], [0.5, -np.inf, -np.inf, -np.inf]
    placed = pgem.fit(
        FORMULA, TABLE, penalty=pgem.Lasso(2.0, [1, 0.1, 0.2, 0]), upper=upper, lower=lower
    )
    assert_array_equal(named.coef, placed.coef)


@pytest.mark.slow
def test_columns_without_a_group_stand_alone():
    named, placed = (
        pgem.fit(TABLE[list("dcba")], y, penalty=pgem.GroupLasso(3.0, groups)).coef
        for groups in ({"a": "pair", "d": "pair"}, [0, 1, 2, 0])
    )
    assert_allclose(named, placed)


def test_names_that_match_nothing():
    with pytest.raises(ValueError, match="upper names 'e', but there is no such column"):
        pgem.fit(FORMULA, TABLE, upper={"e": 0})
    with pytest.raises(ValueError, match="X without names"):
        pgem.fit(X, y, upper={"a": 0})
    factors = pd.Series([4.0, 0, 1, 2], list("zyxw"))
    wanted = pgem.fit(X, y, penalty=pgem.Ridge(9.0, factors.to_numpy())).coef
    assert_array_equal(pgem.fit(X, y, penalty=pgem.Ridge(9.0, factors)).coef, wanted)
    with pytest.warns(UserWarning, match="matched by position"):
        pgem.fit(TABLE[list("dcba")], y, penalty=pgem.Ridge(9.0, factors))


def test_standardize_counts_trials_as_it_counts_weights():
    x, hits, trials = np.array([[0.0], [1], [2], [12]]), np.array([20, 50, 70, 2]), [99, 99, 99, 2]
    options = {"penalty": pgem.Ridge(100.0), "standardize": True, "tol": 1e-7}
    by_row = pgem.fit(np.r_[x, x], [1] * 4 + [0] * 4, weights=np.r_[hits, trials - hits], **options)
    assert_allclose(pgem.fit(x, hits, trials=trials, **options).coef, by_row.coef, 1e-6)
