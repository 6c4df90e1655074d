"""Which method is chosen, and whether time is used."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_imatgi as ti

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("rows", [1, 30])
@pytest.mark.parametrize("laplacian", ["normalized", "combinatorial"])
def test_an_exactly_sparse_table_is_recovered_exactly(imputer, laplacian, rows):
    rng = np.random.default_rng(0)
    graph = ti.knn_graph(rng.random((100, 2)), 10)
    modes = ti.GraphFourier(graph, laplacian, dtype=torch.float64).eigenvectors.numpy()
    # Higher modes can lie wholly on hidden nodes.
    coefficients = rng.standard_normal((rows, 40)) * (rng.random((rows, 40)).argsort() < 6)
    truth = coefficients @ modes[:, :40].T
    fitted = imputer(graph)
    filled = fitted.fit_transform(np.where(rng.random(truth.shape) < 0.3, np.nan, truth))
    assert fitted.weights_ == {"auto-imatgi": 1}
    np.testing.assert_allclose(filled, truth, atol=1e-6)


def test_a_simple_baseline_is_used_where_it_wins(imputer):
    rng = np.random.default_rng(0)
    truth = np.arange(100)[:, None] * rng.standard_normal(6)
    holes = rng.random(truth.shape) < 0.1
    truth = np.abs(truth - truth[rng.integers(100, size=6), range(6)])
    fitted = imputer().fit(np.where(holes, np.nan, truth))
    assert fitted.method_ == "linear"
    assert fitted.scores_["linear"] < fitted.scores_["learned"]
    assert list(fitted.scores_.values()) == sorted(fitted.scores_.values())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rows", [30, 300])
def test_time_is_used_only_where_rows_are_in_order(field, imputer, seed, rows):
    table = field(rows, seed=seed)
    values = table.holed.to_numpy()
    assert imputer(method="mean").fit(values).time_
    assert not imputer(method="mean").fit(table.rng.permutation(values)).time_


def test_without_time_the_order_of_rows_does_not_matter(field, imputer):
    holed = field().holed.reset_index(drop=True)
    fitted, shuffled = imputer(time=False).fit(holed), holed.sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(fitted.transform(shuffled).sort_index(), fitted.transform(holed), rtol=1e-4)


def test_unsorted_timestamps_give_the_fill_of_sorted_ones(field, imputer):
    holed = field().holed
    shuffled = holed.sample(frac=1, random_state=0)
    expected = imputer().fit_transform(holed).loc[shuffled.index]
    pd.testing.assert_frame_equal(imputer().fit_transform(shuffled), expected)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-03-30 23:00", periods=9, freq="h", tz="Europe/Paris"),
        pd.date_range("2024", periods=9, freq="MS"),
        pd.period_range("2024", periods=9, freq="M"),
        pd.timedelta_range(0, periods=9, freq="s"),
    ],
)
def test_skipped_timestamps_count_as_time(imputer, times):
    frame = pd.DataFrame({"a": [0, 1, 2, np.nan, 7, 8]}, times[[0, 1, 2, 3, 7, 8]])
    assert imputer(method="linear").fit_transform(frame)["a"].iloc[3] == pytest.approx(3)


def test_timestamps_too_scattered_to_hold_are_refused(field, imputer, monkeypatch):
    monkeypatch.setattr("torch_imatgi.imputer.timeline._MOST_ADDED_CELLS", 100)
    with pytest.raises(ValueError, match="4 timestamps spread over 51"):
        imputer().fit(field().holed.iloc[[0, 1, 2, 50]])


def test_a_repeated_timestamp_is_named(field, imputer):
    holed = field().holed.iloc[[0, 1, 1, 2, 3]].fillna(1)
    with pytest.raises(ValueError, match=r"01:00:00 twice.*time=False"):
        imputer().fit(holed)
    assert imputer(time=False, method="mean").fit_transform(holed).equals(holed)


def test_the_seed_fixes_the_result(field, imputer):
    holed = field().holed
    first, again, other = (imputer(random_state=s, method="learned").fit_transform(holed) for s in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_a_run_of_empty_rows_longer_than_the_window_is_bridged():
    truth = np.linspace(0, 100, 600)[:, None] + np.arange(4)
    table = truth.copy()
    table[60:130] = np.nan
    filled = ti.GraphImputer(time=True, random_state=0, method="learned", steps=5).fit_transform(table)
    assert np.abs(filled - truth).max() < 5
