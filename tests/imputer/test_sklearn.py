import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import torch_imatgi as ti


@parametrize_with_checks([ti.GraphImputer(steps=1)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_it_feeds_a_pipeline(field, imputer):
    table = field()
    target = table.truth.mean(axis=1)
    pipeline = clone(make_pipeline(imputer(table.graph), Ridge())).fit(table.holed, target)
    assert pipeline.score(table.holed, target) > 0.98


def test_set_output_names_the_columns_of_an_array(field, imputer):
    filled = imputer(method="mean").set_output(transform="pandas").fit_transform(field().holed.to_numpy())
    assert list(filled.columns) == [f"x{node}" for node in range(12)]


@pytest.mark.parametrize(
    "columns",
    [[7, 3, 5], ["b", "a", "c"], pd.MultiIndex.from_product([["t"], [3, 1, 2]])],
    ids=["integers", "text", "levels"],
)
def test_a_frame_keeps_its_index_and_columns(field, imputer, columns):
    holed = field(nodes=3).holed.set_axis(columns, axis=1).set_axis([f"r{n}" for n in range(120)])
    before = holed.copy()
    filled = imputer(method="linear").fit_transform(holed)
    pd.testing.assert_frame_equal(filled.where(holed.notna()), before, check_exact=True)
    pd.testing.assert_frame_equal(holed, before)


@pytest.mark.parametrize("columns", [[7, 3, 5], ["b", "a", "c"]])
def test_reordered_columns_are_refused(field, imputer, columns):
    holed = field(nodes=3).holed.set_axis(columns, axis=1)
    with pytest.raises(ValueError, match="order"):
        imputer(method="mean").fit(holed).transform(holed.iloc[:, ::-1])


@pytest.mark.parametrize("dtype", ["Int64", "Float32", "float64[pyarrow]", object])
def test_nullable_and_integer_columns_become_floats(imputer, dtype):
    frame = pd.DataFrame({"a": pd.Series([1, pd.NA, 2], dtype=dtype), "b": [4, 5, 6]})
    assert imputer(method="linear").fit_transform(frame).to_numpy().tolist() == [[1, 4], [1.5, 5], [2, 6]]


def test_a_masked_array_hides_what_is_under_its_mask(imputer):
    table = np.ma.masked_equal([[1, 4], [-999, 5], [2, 6]], -999)
    assert imputer(method="linear").fit_transform(table)[1, 0] == 1.5


@pytest.mark.parametrize(
    ("options", "table", "cause"),
    [
        ({"method": "magic"}, [[1.0]], "'linear'"),
        ({"time": "yes"}, [[1.0]], "'auto'"),
        ({"steps": -1}, [[1.0]], "steps"),
        ({"method": "linear", "time": False}, [[1.0]], "time"),
        ({"graph": np.ones((3, 3))}, [[1.0, 2.0]], "3 nodes"),
        ({"graph": np.array([[0, 1], [0, 0]])}, [[1.0, 2.0]], "directed"),
        ({}, [[np.nan, np.nan]], "no known value"),
        ({}, [[1.0, np.nan], [2.0, -np.inf]], "row 1, column 1"),
        ({}, pd.DataFrame({"a": [1.0, 2.0], "site": ["x", "y"]}), "'site'"),
        ({}, pd.DataFrame({"a": [1.0, 2.0], "day": pd.date_range("2024", periods=2)}), "'day'"),
    ],
)
def test_bad_input_is_named(imputer, options, table, cause):
    with pytest.raises(ValueError, match=cause):
        imputer(**options).fit(table)
