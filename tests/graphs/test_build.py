import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torch_imatgi as ti

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def knn(points, *args, **options):
    return ti.knn_graph(points, *args, **options).to_dense().numpy()


def haversine(points):
    latitude, longitude = np.radians(points).T
    north, east = (np.sin((angle[:, None] - angle) / 2) ** 2 for angle in (latitude, longitude))
    return 2 * np.arcsin(np.sqrt(north + np.outer(np.cos(latitude), np.cos(latitude)) * east))


def brute_force(distances, k):
    distances = distances + np.diag(np.full(len(distances), np.inf))
    near = distances <= np.sort(distances)[:, [k - 1]]
    return np.where(near | near.T, np.exp(-(distances**2) / (2 * distances[near].mean() ** 2)), 0)


@pytest.fixture
def points():
    return np.random.default_rng(0).random((40, 2))


@pytest.mark.parametrize("k", [1, 4, 29])
@pytest.mark.parametrize("dimensions", [1, 2, 7])
def test_euclidean_equals_brute_force(k, dimensions):
    points = np.random.default_rng(k).random((30, dimensions))
    np.testing.assert_allclose(knn(points, k), brute_force(cdist(points, points), k), atol=1e-8)


@pytest.mark.parametrize(
    ("low", "high"),
    [((-90, -180), (90, 180)), ((39, 116), (40, 117)), ((-5, 175), (5, 185)), ((85, -180), (90, 180))],
    ids=["globe", "city", "date line", "pole"],
)
def test_haversine_equals_brute_force(low, high):
    points = np.random.default_rng(1).uniform(low, high, (40, 2))
    points[:, 1] = (points[:, 1] + 180) % 360 - 180
    np.testing.assert_allclose(knn(points, 4, "haversine"), brute_force(haversine(points), 4), atol=1e-8)


@pytest.mark.parametrize("scale", [1e-200, 1e-12, 1e12, 1e200])
def test_units_do_not_matter(points, scale):
    np.testing.assert_allclose(knn(points * scale, 4), knn(points, 4))


def test_renumbering_the_points_renumbers_the_graph(points):
    order = np.random.default_rng(2).permutation(len(points))
    np.testing.assert_allclose(knn(points[order], 4), knn(points, 4)[np.ix_(order, order)])


@pytest.mark.parametrize("metric", ["euclidean", "haversine"])
@pytest.mark.parametrize("copies", [2, 10, 40])
def test_coincident_points_are_joined_with_full_weight(points, copies, metric):
    points[:copies] = points[0]
    graph = knn(points, 3, metric)
    assert not graph.diagonal().any()
    assert ((graph > 0).sum(1) >= 3).all()
    assert ((graph[:copies, :copies] == 1).sum(1) >= min(3, copies - 1)).all()


@pytest.mark.parametrize("distance", [1e3, 1e12, 1e200])
def test_a_far_outlier_stays_linked_and_changes_no_other_weight(points, distance):
    graph = knn(np.vstack([points, [distance, 0]]), 4)
    assert np.count_nonzero(graph[-1]) == 4
    assert graph[-1].max() < 1e-6
    np.testing.assert_allclose(graph[:-1, :-1], brute_force(cdist(points, points), 4), atol=1e-8)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_too_few_points_give_the_complete_graph(points, count):
    np.testing.assert_array_equal(knn(points[:count]) > 0, ~np.eye(count, dtype=bool))


def test_points_may_be_a_flat_list_or_a_tensor(device):
    line = np.array([[0], [1], [3], [7]])
    for points in (line.ravel().tolist(), torch.tensor(line, device=device)):
        np.testing.assert_allclose(knn(points, 1), brute_force(cdist(line, line), 1))


def test_many_points_need_no_square_matrix():
    count = 100_000  # a dense matrix would take 80 GB
    graph = ti.knn_graph(np.arange(count) ** 1.5, k=1)
    assert graph.shape == (count, count)
    assert graph.values().numel() == 2 * (count - 1)


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ([[0, 0], [1, np.nan]], {}, "point 1 is"),
        ([[np.inf, 0], [1, 1]], {}, "point 0 is"),
        (np.zeros((0, 2)), {}, r"\(0, 2\)"),
        (np.zeros((2, 2, 2)), {}, r"\(2, 2, 2\)"),
        ([1j, 2j], {}, "complex"),
        ([0, 1], {"k": 0}, "k must be"),
        ([0, 1], {"k": 1.5}, "k must be"),
        ([0, 1], {"metric": "cosine"}, "'euclidean', 'haversine'"),
        (np.zeros((2, 3)), {"metric": "haversine"}, "latitude, longitude"),
        ([[0, 0], [116, 40]], {"metric": "haversine"}, "point 1 has latitude 116"),
    ],
)
def test_bad_points_are_refused(points, options, message):
    with pytest.raises(ValueError, match=message):
        ti.knn_graph(points, **options)


@pytest.mark.parametrize("form", [list, np.array, torch.tensor])
@pytest.mark.parametrize(
    ("edges", "weights", "options", "expected"),
    [
        ([[0, 1], [1, 0]], None, {}, [[0, 1], [1, 0]]),
        ([[0, 1], [1, 0]], [3, 3], {"num_nodes": 3}, [[0, 3, 0], [3, 0, 0], [0, 0, 0]]),
        ([[0, 0, 1], [0, 1, 0]], None, {}, [[0, 1], [1, 0]]),
        ([[0, 0, 1], [1, 1, 0]], [1, 2, 3], {}, [[0, 3], [3, 0]]),
        ([[0], [1]], [2], {"symmetrize": True}, [[0, 2], [2, 0]]),
        ([[0, 1], [1, 0]], [2, 5], {"symmetrize": True}, [[0, 5], [5, 0]]),
        ([[], []], None, {"num_nodes": 2}, [[0, 0], [0, 0]]),
    ],
    ids=["plain", "isolated", "self-loop", "duplicate", "one way", "larger way", "no edges"],
)
def test_from_edge_index(form, edges, weights, options, expected):
    graph = ti.from_edge_index(form(edges), weights and form(weights), **options)
    assert (graph.layout, graph.dtype, graph.is_coalesced()) == (torch.sparse_coo, torch.float64, True)
    assert graph.to_dense().tolist() == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0], [1]],), r"directed.*symmetrize=True"),
        (([[0, 1], [1, 2], [2, 0]],), r"\(2, E\), got \(3, 2\)"),
        (([[0.5], [1]],), "integer"),
        (([[0], [-1]],), "node -1"),
        (([[0], [5]], None, 5), "node 5.*0 to 4"),
        (([[0], [1]], [1, 2]), "one weight each"),
        (([[0], [1]], [-2]), r"\(0, 1\) is -2"),
        (([[0], [1]], None, 2.5), "num_nodes"),
        (([[], []],), "pass num_nodes"),
    ],
)
def test_bad_edge_lists_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ti.from_edge_index(*arguments)
