"""Meshes against the closed forms of flat and round surfaces."""

import numpy as np
import pytest
import torch
from scipy import linalg
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, Delaunay

from torch_imatgi.graphs.mesh import mesh_graph

pytestmark = pytest.mark.filterwarnings("error")
SQUARE, HALVES = [[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]]


def dense(vertices, faces):
    graph, mass = mesh_graph(vertices, faces)
    return graph.to_dense().numpy(), mass.numpy()


def spectrum(vertices, faces, count):
    weights, mass = dense(vertices, faces)
    assert weights.min() == 0
    return linalg.eigvalsh(np.diag(weights.sum(1)) - weights, np.diag(mass))[:count]


def grid(side=6):
    vertices = np.argwhere(np.ones((side, side))).astype(float)
    return vertices, Delaunay(vertices).simplices


def test_a_flat_grid_gives_the_five_point_stencil():
    vertices, faces = grid()
    weights, mass = dense(vertices, faces)
    adjacent = np.abs(vertices[:, None] - vertices).sum(2) == 1
    on_rim = (vertices % 5 == 0).any(1)
    np.testing.assert_allclose(weights, adjacent * np.where(on_rim[:, None] & on_rim, 0.5, 1))
    np.testing.assert_allclose(mass, np.bincount(faces.ravel()) / 6)


def test_a_sphere_has_the_spherical_harmonics():
    vertices = np.random.default_rng(0).normal(size=(600, 3))
    vertices /= np.linalg.norm(vertices, axis=1, keepdims=True)
    hull, orders = ConvexHull(vertices), np.repeat([0, 1, 2, 3], [1, 3, 5, 7])
    np.testing.assert_allclose(spectrum(vertices, hull.simplices, 16), orders * (orders + 1), 0.06, 1e-9)
    assert dense(vertices, hull.simplices)[1].sum() == pytest.approx(hull.area)


def test_slivers_along_a_boundary_do_not_stiffen_a_square():
    vertices = np.random.default_rng(0).random((500, 2))
    found = spectrum(vertices, Delaunay(vertices).simplices, 4)
    np.testing.assert_allclose(found, np.pi**2 * np.array([0, 1, 1, 2]), 0.15, 1e-9)


@pytest.mark.parametrize("unit", [1e-100, 1e-9, 1e9, 1e100])
def test_units_scale_only_the_mass(unit):
    vertices, faces = grid()
    vertices += np.random.default_rng(0).uniform(-0.3, 0.3, vertices.shape)
    (weights, mass), (scaled_weights, scaled_mass) = dense(vertices, faces), dense(vertices * unit, faces)
    np.testing.assert_allclose(scaled_weights, weights, atol=1e-9)
    np.testing.assert_allclose(scaled_mass, mass * unit**2)


@pytest.mark.parametrize("seed", range(5))
def test_a_tangle_of_thin_triangles_holds_together(seed):
    rng = np.random.default_rng(seed)
    strip = np.arange(38)[:, None] + np.arange(3)
    weights, mass = dense(rng.normal(size=(40, 3)) * [1, 1e-3, 1e-5], strip)
    assert (weights.min(), connected_components(weights > 0)[0]) == (0, 1)
    assert mass.min() > 0


@pytest.mark.parametrize("form", [list, np.array, torch.tensor])
def test_forms_and_repeated_faces(form):
    graph, mass = mesh_graph(form(SQUARE), form([*HALVES, [2, 1, 0]]))
    assert (graph.layout, graph.dtype, mass.dtype) == (torch.sparse_coo, torch.float64, torch.float64)
    assert graph.to_dense().tolist() == [[0, 0.5, 0, 0.5], [0.5, 0, 0.5, 0]] * 2
    np.testing.assert_allclose(mass, [1 / 3, 1 / 6] * 2)


def test_three_triangles_on_one_edge_add_up():
    vertices = [[0, 0, -1], [0, 0, 1], [2, 0, 0], [0, 2, 0], [-2, 0, 0]]
    weights, mass = dense(vertices, [[0, 1, 2], [0, 1, 3], [0, 1, 4]])
    assert weights[0, 1] == pytest.approx(1.5 / np.tan(2 * np.arctan(0.5)))
    assert mass.sum() == pytest.approx(6)


def test_vertices_without_area_have_mass_and_keep_their_edges():
    vertices = [*SQUARE, [0.5, 0], [1, 1], [9, 9]]  # on a side, on a corner, and unused
    weights, mass = dense(vertices, [*HALVES, [0, 4, 1], [2, 5, 1], [3, 3, 0]])
    np.testing.assert_array_equal(weights[:4, :4], dense(SQUARE, HALVES)[0])
    assert connected_components(weights)[1].tolist() == [0] * 6 + [1]
    assert mass.min() > 0
    assert mass.sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("jitter", [0, 1e-7])
def test_a_soup_gets_a_warning_whose_remedy_works(jitter):
    vertices, faces = grid()
    soup = torch.tensor(vertices[faces.ravel()] + jitter * np.random.default_rng(0).random((faces.size, 2)))
    numbers = torch.arange(faces.size).view(-1, 3)
    with pytest.warns(UserWarning, match=r"torch\.unique"):
        mesh_graph(soup, numbers)
    merged, index = torch.unique(soup.round(decimals=4), dim=0, return_inverse=True)
    np.testing.assert_allclose(dense(merged, index[numbers])[0], dense(vertices, faces)[0])


@pytest.mark.parametrize(
    ("vertices", "faces", "message"),
    [
        (SQUARE, [[0, 1, 2, 3]], "split each quad"),
        (SQUARE, [[0, 1, 2, 3], [0, 1, 2]], "split each polygon"),
        (SQUARE, np.transpose(HALVES), r"data\.face\.T"),
        (SQUARE, [0, 1, 2], r"\(F, 3\), got \(3,\)"),
        (SQUARE, np.add(HALVES, 1), "face 1 names vertex 4.*subtract 1"),
        (SQUARE, [[0, 1, -1]], "vertex -1"),
        (SQUARE, [[0, 1, 2.5]], "integer"),
        (SQUARE, [], "no faces"),
        ([[0, 0], [1, np.nan], [1, 0]], [[0, 1, 2]], "vertex 1 is"),
        (np.transpose(SQUARE), HALVES, r"\(N, 3\) or \(N, 2\)"),
        (np.multiply(SQUARE, 1j), HALVES, "real"),
        ([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]], "no triangle has any area"),
        (np.multiply(SQUARE, 1e200), HALVES, "rescale"),
    ],
)
def test_bad_meshes_are_refused(vertices, faces, message):
    with pytest.raises(ValueError, match=message):
        mesh_graph(vertices, faces)
