import sys
import zipfile
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import rating_data
import rating_peers
import subgraph_methods
import table_two
import torch_imatgi as ti
from subgraph_methods import Run
from user_subgraphs import item_similarity, subgraphs


def generated(users=30, items=60):
    rng = np.random.default_rng(0)
    scores = 3 + rng.normal(size=(users, 2)) @ rng.normal(size=(2, items)) / 2 + rng.normal(size=items) / 2
    counts = rng.choice([6, 12, 45], users)
    user, item = np.nonzero(rng.random((users, items)).argsort(1) < counts[:, None])
    return pd.DataFrame({"user": user, "item": item, "rating": scores[user, item].clip(1, 5)})


FOLD = rating_data.split(generated(), (1, 5))[0]
PAIRS = FOLD.test[["user", "item"]]


def predicted(fold, method):
    if method in rating_peers.SURPRISE:
        pytest.importorskip("surprise")
    return np.stack([values for _, values, _ in table_two.predictions(fold, [method])])


def whole(fold):
    return pd.concat([fold.train, fold.test]).sort_index()


@pytest.mark.parametrize("method", table_two.METHODS)
def test_changing_test_ratings_changes_no_prediction(method):
    table = generated()
    table.loc[FOLD.test.index, "rating"] = 6 - FOLD.test.rating
    changed = rating_data.split(table, (1, 5))[0]
    assert not changed.test.equals(FOLD.test)
    before = predicted(FOLD, method)
    assert before.std() > 0.05
    assert_array_equal(predicted(changed, method), before)


@pytest.mark.parametrize(
    ("method", "setting", "alone"),
    [
        ("KNN", 30, lambda graph: ti.baselines.KNN(graph, k=30)),
        ("RBM", 10.0, lambda graph: ti.baselines.RBM(graph, alpha=10)),
        ("IRBM", 10.0, lambda graph: ti.baselines.IRBM(graph, alpha=10)),
        ("LSR", None, ti.baselines.LSR),
        ("ILSR", None, ti.baselines.ILSR),
        ("IMATGI", None, ti.IMATGI),
    ],
)
def test_a_batch_gives_what_the_library_gives_each_user(method, setting, alone):
    run = Run(method, "ratings", setting)
    filled = subgraph_methods.interpolate(FOLD.train, PAIRS, [run], Counter())[run]
    values = torch.tensor([*FOLD.train.rating, *[np.nan] * len(PAIRS)])
    expected = torch.full_like(values, np.nan)
    for rows, graphs in subgraphs(FOLD.train, PAIRS):
        for row, weights in zip(rows, graphs.weights, strict=True):
            expected[row] = alone(weights)(values[row])
    # The library decomposes in float64; float32 mixes the close modes that IMATGI thresholds one by one.
    assert_allclose(filled, expected[len(FOLD.train) :], atol=0.02 if method == "IMATGI" else 0.005)


def test_similarity_is_the_cosine_over_co_raters():
    rows = [(0, 0, 3.0), (0, 1, 4.0), (1, 0, 4.0), (1, 1, 3.0), (2, 0, 5.0), (2, 2, -1.0)]
    expected = np.zeros((4, 4))
    expected[0, 1] = expected[1, 0] = 24 / 25
    assert_allclose(item_similarity(pd.DataFrame(rows, columns=rating_data.COLUMNS), 4), expected, rtol=1e-6)


def test_unseen_users_and_items_fall_back_on_means_and_biases():
    pairs = pd.DataFrame({"user": [0, 99], "item": [99, 0]})
    filled = subgraph_methods.predict(FOLD.train, pairs, list(subgraph_methods.METHODS), Counter())
    expected = {
        "ratings": [FOLD.train.rating[FOLD.train.user == 0].mean(), FOLD.train.rating.mean()],
        "residuals": rating_peers.biases(FOLD.train, pairs),
    }
    assert len(filled) == 12
    for (_, signal), values in filled.items():
        assert_allclose(values, expected[signal], rtol=1e-5)


def test_biases_are_those_of_surprise():
    pytest.importorskip("surprise")
    expected = rating_peers.from_surprise("BaselineOnly", FOLD.train, PAIRS, verbose=False)
    assert_allclose(rating_peers.biases(FOLD.train, PAIRS), expected)


def test_each_rating_is_tested_once_and_never_trained_on_then():
    folds = rating_data.split(generated(), (1, 5))
    assert sorted(pd.concat(fold.test for fold in folds).index) == list(generated().index)
    assert all(whole(fold).index.equals(generated().index) for fold in folds)


@pytest.mark.parametrize("name", ["jester-data-1.csv", "jester-data-1.xlsx"])
@pytest.mark.parametrize("zipped", [False, True])
def test_jester_keeps_zero_and_drops_the_count_and_99(tmp_path, name, zipped):
    path = tmp_path / "jester" / name
    path.parent.mkdir()
    sheet = pd.DataFrame([[2, 0, 99, -9.5], [3, 1.25, 2, 3]])
    (sheet.to_csv if path.suffix == ".csv" else sheet.to_excel)(path, header=False, index=False)
    if zipped:
        with zipfile.ZipFile(path.with_suffix(".zip"), "w") as archive:
            archive.write(path, name)
        path.unlink()
    assert whole(rating_data.jester(tmp_path)[0]).rating.tolist() == [0, -9.5, 1.25, 2, 3]


def test_an_xls_sheet_names_the_library_it_needs(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "xlrd", None)
    (tmp_path / "jester").mkdir()
    (tmp_path / "jester/jester-data-1.xls").touch()
    with pytest.raises(rating_data.UnreadableData, match="pip install xlrd"):
        rating_data.jester(tmp_path)


def test_published_book_crossing_is_cut_to_our_subset(tmp_path):
    isbns = ["01", "1", "2X", "é3", "4;5", "NA"]
    kept = [(user, isbn, 1 + user + k) for user in range(6) for k, isbn in enumerate(isbns)]
    dropped = [(0, "rare", 5), (9, "01", 5), *[(user, "implicit", 0) for user in range(6)]]
    published = [("User-ID", "ISBN", "Book-Rating"), *dropped, *kept]
    (tmp_path / "book-crossing").mkdir()
    text = "".join('"{}";"{}";"{}"\r\n'.format(*row) for row in published)
    (tmp_path / "book-crossing/BX-Book-Ratings.csv").write_bytes(text.encode("latin-1"))
    derived = whole(rating_data.book_crossing(tmp_path)[0])
    pd.DataFrame(kept).to_csv(tmp_path / "book-crossing/bx_explicit_min6.csv", index=False)
    assert derived.item.nunique() == 6
    assert_array_equal(derived, whole(rating_data.book_crossing(tmp_path)[0]))


@pytest.mark.parametrize("dataset", rating_data.DATASETS)
def test_a_missing_data_set_says_where_to_get_it(tmp_path, capsys, dataset):
    with pytest.raises(SystemExit):
        table_two.main(["--data", str(tmp_path), "--dataset", dataset, "--method", "Biases"])
    assert "https://" in capsys.readouterr().err


def test_the_table_divides_rmse_by_the_rating_range(tmp_path, capsys):
    (tmp_path / "ml-100k").mkdir()
    for k in range(1, 6):
        (tmp_path / f"ml-100k/u{k}.base").write_text("1\t1\t3\t0\n2\t2\t3\t0\n")
        (tmp_path / f"ml-100k/u{k}.test").write_text(f"1\t2\t{k}\t0\n")
    options = ["--dataset", "movielens", "--method", "Biases", "IMATGI", "--folds", "2"]
    table_two.main(["--data", str(tmp_path), *options])
    printed = capsys.readouterr().out
    for row in ("Biases", "IMATGI on ratings", "IMATGI on residuals"):
        assert f"| {row} | 0.3750 ± 0.1768 | 2.0000 |" in printed
