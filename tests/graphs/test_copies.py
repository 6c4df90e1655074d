"""Repeated points give the graph of their distinct sites."""

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial.distance import cdist

from torch_imatgi.graphs.build import knn_graph
from torch_imatgi.graphs.convert import as_adjacency

pytestmark = pytest.mark.filterwarnings("error")
SITES = np.random.default_rng(0).random((60, 2))
COUNTS = {
    "pairs": np.full(60, 2),
    "more than k": np.full(60, 14),
    "unequal": np.random.default_rng(1).integers(1, 13, 60),
    "one crowd": np.r_[3000, np.ones(59, int)],
}


def repeated(counts, jitter):
    rng = np.random.default_rng(2)
    site = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    return SITES[site] + jitter * rng.normal(size=(len(site), 2)), site


@pytest.mark.parametrize("metric", ["euclidean", "haversine"])
@pytest.mark.parametrize("jitter", [0, 1e-7])
@pytest.mark.parametrize("name", COUNTS)
def test_every_copy_has_the_neighbours_of_its_site(name, jitter, metric):
    points, site = repeated(COUNTS[name], jitter)
    graph, member = as_adjacency(knn_graph(points, 6, metric)), np.eye(60)[site]
    expected = knn_graph(SITES, 6, metric).to_dense().numpy()[site]
    found = (graph @ member) * (1 - member)
    np.testing.assert_array_equal(found > 0, expected > 0)
    assert (found <= 3 * expected).all()
    if np.ptp(COUNTS[name]) == 0:
        np.testing.assert_allclose(found, expected, atol=1e-4)
    assert connected_components(graph)[0] == 1
    assert graph.nnz < 40 * len(points)


def test_a_couple_of_stations_at_one_place_each_keep_its_weights():
    graph, plain = (knn_graph(each).to_dense().numpy() for each in (np.r_[SITES, SITES[:1]], SITES))
    np.testing.assert_array_equal(graph[:60, :60], plain)
    np.testing.assert_array_equal(graph[60, :60], np.r_[1, plain[0, 1:]])


def test_a_crowd_is_few_hops_wide():
    graph = as_adjacency(knn_graph(np.zeros((5000, 2))))
    assert shortest_path(graph, indices=0).max() < 12


@pytest.mark.parametrize("k", [1, 6])
@pytest.mark.parametrize(
    "points",
    [
        np.random.default_rng(3).random((300, 1)),
        np.random.default_rng(3).standard_cauchy((300, 2)),
        np.r_[SITES, SITES[:1] + 1e-9],
        np.concatenate([SITES + 1e6 * each for each in range(3)]),
        np.r_[SITES, SITES[:5] * 1e9],
        SITES + 1e7,
    ],
    ids=["line", "heavy tails", "one close pair", "far clouds", "outliers", "offset"],
)
def test_distinct_points_are_neither_merged_nor_warned_of(points, k):
    distances = cdist(points, points)
    near = (distances > 0) & (distances <= np.sort(distances)[:, [k]])
    np.testing.assert_array_equal(knn_graph(points, k).to_dense() > 0, near | near.T)


@pytest.mark.parametrize(
    ("name", "message"), [("more than k", r"\d+ pieces"), ("one crowd", r"\d+ others count as outliers")]
)
def test_clusters_too_wide_to_be_copies_get_a_warning(name, message):
    with pytest.warns(UserWarning, match=f"{message}.*round the coordinates"):
        knn_graph(repeated(COUNTS[name], 1e-3)[0])
