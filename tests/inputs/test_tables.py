"""Tables and labels as people have them."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pgem
from pgem.inputs import Model, Source, read
from pgem.inputs.tables.columns import read_column
from tests.data import sample, stacked

X, y = sample()
X[:, 1], X[:, 2] = X[:, 1] > 0, np.round(3 * X[:, 2])
NAMES = ["<b>a</b>", "flag", "count", "_$\\bad$"]
PANDAS = pd.DataFrame(X, columns=NAMES).astype({"flag": "boolean", "count": "Int64"})
FRAMES = pytest.mark.parametrize(
    "convert", [lambda frame: frame, pl.from_pandas], ids=["pandas", "polars"]
)


@FRAMES
def test_columns_are_matched_by_name(convert):
    fit = pgem.fit(convert(PANDAS), y)
    assert fit.names == tuple(NAMES)
    assert_allclose(stacked(fit), stacked(pgem.fit(X, y)))
    assert_allclose(
        pgem.predict(fit, convert(PANDAS.iloc[:, ::-1].assign(note="text"))), pgem.predict(fit, X)
    )
    with pytest.raises(ValueError, match="lacks the column 'flag'"):
        pgem.predict(fit, convert(PANDAS.rename(columns={"flag": "other"})))


@FRAMES
def test_bad_columns_are_named(convert):
    gap = np.arange(120) == 7
    for column, values, message in (
        ("flag", PANDAS["flag"].mask(gap), "row 7, column 'flag': drop or impute"),
        ("count", PANDAS["count"].mask(gap), "row 7, column 'count'"),
        ("count", "many", "column 'count' is 'many' at row 0.*encode"),
        ("count", pd.Categorical(["1", "2"] * 60), "'count' is categorical"),
        ("count", pd.Timestamp(0), "column 'count'"),
    ):
        with pytest.raises(ValueError, match=message):
            pgem.fit(convert(PANDAS.assign(**{column: values})), y)


@FRAMES
def test_formulas_match_statsmodels_and_predict_from_raw_rows(convert):
    data = pd.DataFrame(
        {
            "y": y,
            "answer": np.where(y, "yes", "no"),
            "x": X[:, 0],
            "g": list("abc") * 40,
            "o": X[:, 3],
        }
    )
    fit = pgem.fit_formula("answer ~ center(x) + g", convert(data), offset="o")
    peer = smf.logit("y ~ center(x) + g", data, offset=data["o"]).fit(disp=0)
    assert_allclose(fit.coef, peer.params[list(fit.names)], 1e-6)
    assert_allclose(pgem.predict(fit, convert(data[:2])), peer.predict()[:2], 1e-6)
    with pytest.raises(ValueError, match="not seen"):
        pgem.predict(fit, convert(data.assign(g="z")))
    with pytest.raises(ValueError, match="null"):
        pgem.fit_formula("y ~ x", convert(data.assign(x=data["x"].mask(y == 1))))


SITES = pd.DataFrame(
    {"y": np.where(y, "yes", "no"), "x": X[:, 0], "k": X[:, 2].astype(int), "g": list("cab") * 40}
)
TABLES = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow dtypes": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "categories": lambda frame: frame.astype({"y": "category", "g": "category"}),
    "pandas on arrow": lambda frame: frame.astype({"g": "string[pyarrow]"}),
    "polars": pl.from_pandas,
    "polars categorical": lambda frame: pl.from_pandas(frame).cast({"g": pl.Categorical}),
    "polars enum": lambda frame: pl.from_pandas(frame).cast({"g": pl.Enum(list("abcd"))}),
    "arrow": pa.Table.from_pandas,
    "arrow dictionary": lambda frame: pa.Table.from_pandas(frame.astype({"g": "category"})),
    "record batch": pa.RecordBatch.from_pandas,
    "dict": lambda frame: frame.to_dict("list"),
    "decimals": lambda frame: pa.Table.from_pandas(frame.assign(k=frame["k"].map(decimal.Decimal))),
}


@pytest.mark.parametrize("kind", TABLES)
def test_every_kind_of_table_gives_the_same_fit(kind):
    holes = SITES.assign(x=SITES["x"].mask(SITES.index == 4), g=SITES["g"].mask(SITES.index == 9))
    kept = holes.dropna()
    peer = smf.logit("I(1 * (y == 'yes')) ~ x + k + g", kept.astype({"g": object})).fit(disp=0)
    fit = pgem.fit("y ~ x + k + g", TABLES[kind](holes), missing="drop")
    assert fit.classes == ("no", "yes") and fit.n_dropped == 2
    assert_allclose(fit.coef, peer.params[list(fit.names)], 1e-5)
    assert_allclose(
        pgem.predict(fit, TABLES[kind](SITES))[kept.index.to_numpy()], peer.predict(), 1e-5
    )


def test_arrow_dictionaries_may_differ_by_chunk_and_hold_nulls_and_repeats():
    def coded(indices, entries):
        return pa.DictionaryArray.from_arrays(pa.array(indices, pa.uint8()), entries)

    chunked = pa.chunked_array([coded([0, 1, None], ["b", "a"]), coded([0, 1], ["c", "b"])])
    column = read_column("g", chunked)
    assert column.levels == ("a", "b", "c")
    assert column.labels().tolist() == ["b", "a", None, "c", "b"]
    column = read_column("g", coded([3, 2, 1, 0], ["b", None, "a", "b"]))
    assert column.levels == ("a", "b") and column.labels().tolist() == ["b", "a", None, "b"]
    ordered = pa.DictionaryArray.from_arrays([0, 1], ["low", "high"], ordered=True)
    assert read_column("g", ordered).levels == ("low", "high")


def as_read(formula, table, family=pgem.Binomial(), **roles):
    return read(Source(formula, table, **roles), Model(family))


LONG_IDS = {
    "decimals": lambda ids: pl.Series([10**17 + i for i in ids]).cast(pl.Decimal(38, 0)),
    "128 bits": lambda ids: pl.Series([10**30 + i for i in ids], dtype=pl.Int128),
    "objects": lambda ids: pd.Series([2**63 + i for i in ids], dtype=object),
    "a list": lambda ids: [10**25 + i for i in ids],
}


@pytest.mark.parametrize("kind", LONG_IDS)
def test_long_ids_stay_apart_as_a_factor_a_response_and_clusters(kind):
    ids = np.arange(120) % 4
    table = {"y": y, "x": X[:, 0], "id": LONG_IDS[kind](ids.tolist())}
    assert_allclose(as_read("y ~ factor(id)", table).X, np.eye(4)[ids, 1:])
    assert_allclose(as_read("id ~ x", table, pgem.Multinomial()).y, ids)
    assert_allclose(as_read("y ~ x", table, groups="id").groups, ids)
    assert as_read("y ~ I(id / 1e17)", table).X.min() >= 1


def test_a_missing_id_does_not_merge_the_others():
    ids = [10**17, 10**17 + 1, float("nan"), 10**17 + 2]
    for column in (ids, pd.array(ids, object), pl.Series([*ids[:2], None, ids[3]])):
        assert read_column("id", column).as_levels().levels == (*ids[:2], ids[3])
        table = {"id": column, "x": np.arange(4.0)}
        assert len(as_read("id ~ x", table, pgem.Multinomial(), missing="drop").schema.classes) == 3


@pytest.mark.parametrize("term", ["g", "factor(g)", "relevel(g, 'a')"])
def test_a_capital_chooses_neither_the_success_nor_the_reference(term):
    table = pd.DataFrame({"y": np.where(y, "Yes", "no"), "g": list("cBa") * 40})
    data = as_read(f"y ~ {term}", table)
    assert data.schema.classes == ("no", "Yes")
    assert [name[-2] for name in data.schema.names] == ["B", "c"]
    again = read(Source(f"y ~ {term}", table[:2]), data.model, data.schema)
    assert_allclose(again.X, data.X[:2])


def test_clusters_spelt_in_two_ways_are_flagged():
    with pytest.warns(UserWarning, match="spelt twice"):
        as_read("y ~ x", {"y": y, "x": X[:, 0], "g": ["a", "b", "A "] * 40}, groups="g")


def test_ids_as_classes_and_millions_of_cells_are_refused():
    ids = np.arange(10_001)
    with pytest.raises(ValueError, match="10,001 different labels"):
        as_read("id ~ x", {"id": ids, "x": ids}, pgem.Multinomial())
    table = {"y": y} | {name: [f"k{i}" for i in range(120)] for name in "abc"}
    with pytest.raises(ValueError, match="a:b:c, which has 1,728,000"):
        as_read("y ~ a * b * c", table)


@pytest.mark.parametrize(
    "container", [list, np.array, pd.Series, pd.Categorical, pl.Series, pa.array]
)
def test_labels_are_kept_and_printed(container):
    fit = pgem.fit(X, container(SITES["y"].tolist()))
    assert_allclose(fit.coef, pgem.fit(X, y).coef)
    assert "Log odds of yes against no" in pgem.summary(fit)
    numbered = pgem.fit(X, [2, 0, 1] * 40, family=pgem.Multinomial(3))
    for labels, classes in ((list("cab"), ("a", "b", "c")), ([30, -1, 7], (-1, 7, 30))):
        fit = pgem.fit(X, container(labels * 40), family=pgem.Multinomial())
        assert fit.classes == classes and f"{classes[2]}: x0" in pgem.summary(fit).terms
        assert_allclose(fit.coef, numbered.coef)
    with pytest.raises(ValueError, match="classes has 2 entries"):
        pgem.summary(fit, classes=["b", "c"])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1,5", "2,25", "0,5"], "like numbers.*'0,5'"),
        (["1.5", "2", "?"], r"like numbers.*'\?'"),
        (["$1,000", "$20", "$3"], "like numbers"),
        (["2020-01-05", "2020-02-01", "2021-03-04"], "like dates"),
        (["north", "North ", "south"], "'north' and 'North '"),
        (["north", "", "south"], "missing value"),
    ],
)
def test_text_that_may_not_be_a_factor_gets_a_warning(values, message):
    data = SITES.assign(dose=values * 40)
    with pytest.warns(UserWarning, match=f"'dose'.*{message}"):
        pgem.fit("y ~ dose", data)
    assert len(pgem.fit("y ~ factor(dose)", data).names) == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": ["yes", "no", "Yes"] * 40}, "'y' holds both 'yes' and 'Yes'"),
        ({"y": ["yes", "no", "?"] * 40}, r"'y' has 3 labels \('\?'"),
        ({"x": pd.date_range("2020-01-01", periods=120)}, "'x' is 2020-01-01.* a date"),
        ({"x": datetime.date(2020, 1, 2)}, "'x' is 2020-01-02.* a date"),
    ],
)
def test_what_cannot_be_meant_is_refused_by_column_and_value(changes, message):
    with pytest.raises(ValueError, match=message):
        pgem.fit("y ~ x", SITES.assign(**changes))


def test_an_index_in_another_order_gets_a_warning():
    features, shuffled = SITES[["x"]], SITES.sample(frac=1, random_state=0)
    for call in (
        lambda: pgem.fit(features, shuffled["y"]),
        lambda: pgem.fit("y ~ x", SITES, weights=shuffled["k"].abs()),
        lambda: pgem.predict(pgem.fit(features, y), features, offset=shuffled["x"]),
    ):
        with pytest.warns(UserWarning, match="different orders by their index") as caught:
            call()
        assert caught[0].filename == __file__
    assert pgem.fit(shuffled[:99][["x"]].reset_index(drop=True), shuffled["y"][:99]).converged


@pytest.mark.parametrize("labels", [["b", None, "a", "b"], ["b", "", "c"], [None, None]])
@pytest.mark.parametrize("kind", ["string[pyarrow]", "string[python]", pd.ArrowDtype(pa.string())])
def test_text_is_read_alike_however_pandas_stores_it(labels, kind):
    found, wanted = (read_column("g", own) for own in (pd.Series(labels, dtype=kind), labels))
    assert (found.levels, found.declared) == (wanted.levels, False)
    assert found.labels().tolist() == labels
