"""The cases that DeepIMATGI is scored on: signals on graphs, and the histories of sensor networks."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree
from torch_geometric.data import Batch, Data

import torch_imatgi as ti

ON_GRAPHS = ("pictures", "meshes", "clouds", "proteins", "molecules")
NETWORKS = ("metr-la", "metr-la-series", "aqi36", "trentino", "eeg")


def as_data(values: np.ndarray, graph: sparse.sparray, features: np.ndarray | None = None) -> Data:
    edges = sparse.coo_array(graph)
    return Data(
        x=torch.tensor(values.reshape(len(values), -1), dtype=torch.float32),
        edge_index=torch.tensor(np.stack(edges.coords), dtype=torch.long),
        edge_weight=torch.tensor(edges.data, dtype=torch.float32),
        features=None if features is None else torch.tensor(features, dtype=torch.float32),
    )


def nearest(points: np.ndarray, k: int) -> sparse.sparray:
    lengths, others = (each[:, 1:].ravel() for each in KDTree(points).query(points, k + 1))
    weights = np.exp(-0.5 * (lengths / lengths.mean()) ** 2) + 1e-9
    chosen = sparse.csr_array((weights, (np.arange(len(points)).repeat(k), others)), (len(points),) * 2)
    return chosen.maximum(chosen.T)


def picture(pixels: np.ndarray) -> Data:
    """A pixel's four sides weigh 1, and its corners a quarter."""
    line, same = (
        sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=pixels.shape),
        sparse.eye_array(len(pixels)),
    )
    graph = sparse.csr_array(sparse.kron(line, same) + sparse.kron(same, line) + sparse.kron(line, line) / 4)
    graph.eliminate_zeros()
    return as_data(pixels.ravel(), graph)


def normals(mesh: np.lib.npyio.NpzFile) -> Data:
    """Faces that share a side are joined by 1, and those that share a corner by 0.15."""
    faces = mesh["faces"]
    a, b, c = mesh["vertices"].astype(float)[faces].transpose(1, 0, 2)
    outward = np.cross(b - a, c - a)
    corners = sparse.csr_array((np.ones(faces.size), (np.arange(len(faces)).repeat(3), faces.ravel())))
    shared = sparse.triu(corners @ corners.T, 1)
    shared.data = np.where(shared.data > 1, 1, 0.15)
    return as_data(outward / (np.linalg.norm(outward, axis=1, keepdims=True) + 1e-20), shared + shared.T)


def colours(cloud: np.lib.npyio.NpzFile) -> Data:
    points = cloud["xyz"] - cloud["xyz"].mean(0, dtype=float)
    points += 1e-7 * points.std() * np.random.default_rng(0).normal(size=points.shape)
    return as_data(cloud["rgb"], nearest(points, 8))


def small_graphs(folder: Path, name: str) -> list[Data]:
    file = dict(np.load(folder / {"molecules": "freesolv.npz", "proteins": "protein_bfactor.npz"}[name]))
    labels = file["element" if name == "molecules" else "residue"]
    kinds, spans = labels[:, None] == np.unique(labels), list(map(slice, file["ptr"], file["ptr"][1:]))
    if name == "molecules":
        bonds = sparse.csr_array((np.ones(file["edges"].shape[1]), tuple(file["edges"])), (len(labels),) * 2)
        bonds = bonds.maximum(bonds.T)
        return [as_data(file["charge"][span], bonds[span, span], kinds[span]) for span in spans]
    rng, found = np.random.default_rng(0), []
    for span in spans:
        if 40 < len(b := file["bfactor"][span]) < 600 and b.std() > 0.5:
            graph = nearest(file["xyz"][span] + 1e-4 * rng.random((len(b), 3)), 6)
            found.append(as_data((b - b.mean()) / b.std(), graph, kinds[span]))
    return found


def on_graphs(data: Path, name: str, validate: bool = False) -> tuple[list[Data], dict[str, Data]]:
    """The training signals, and the test signals by name. With ``validate``, both are training signals."""
    folder = data / "signals"
    if name in ("proteins", "molecules"):
        every = small_graphs(folder, name)
        every = [each for k, each in enumerate(every) if k % 4] if validate else every
        return [each for k, each in enumerate(every) if k % 4], {name: Batch.from_data_list(every[::4])}
    if name == "pictures":
        train, test = (
            {k: picture(v) for k, v in np.load(folder / f"images_{p}.npz").items()}
            for p in ("train40", "test")
        )
    else:
        read, stem, *names = {
            "meshes": (normals, "mesh", ("cow", "rocker_arm"), ("fandisk", "spot")),
            "clouds": (colours, "cloud", ("autzen", "office"), ("milk",)),
        }[name]
        train, test = (
            {each: read(np.load(folder / f"{stem}_{each}.npz")) for each in some} for some in names
        )
    spared = max(len(train) // 6, 1) if validate else 0
    return list(train.values())[spared:], dict(list(train.items())[:spared]) if validate else test


def smoother_error(signal: Data, seen: np.ndarray) -> float:
    """The least squared error on the hidden nodes among the fills that minimize fᵀLf, fᵀL²f and fᵀL³f."""
    weights = sparse.csr_array(
        (signal.edge_weight.double().numpy(), signal.edge_index.numpy()), (len(seen),) * 2
    )
    degrees, values = weights.sum(axis=1), signal.x.double().numpy()
    laplacian, centred = (
        (sparse.diags_array(degrees) - weights) / degrees.mean(),
        values - values[seen].mean(0),
    )

    def error(power: int) -> float:
        def penalty(f: np.ndarray) -> np.ndarray:
            for _ in range(power):
                f = laplacian @ f
            return f * ~seen

        system = LinearOperator(laplacian.shape, lambda f: penalty(f * ~seen) + 1e-5 * f, dtype=float)
        fills = [cg(system, -penalty(each * seen), rtol=1e-5, maxiter=600)[0] for each in centred.T]
        return np.square(np.stack(fills, 1) - centred)[~seen].sum()

    return min(map(error, (1, 2, 3)))


def network(data: Path, name: str, validate: bool = False) -> tuple[torch.Tensor, torch.Tensor, object]:
    """The first 70% of the rows and the last 600, as (rows, nodes, 1), and the graph."""
    if name.startswith("metr-la"):
        table = pd.read_csv(data / "metr-la/los_speed.csv").to_numpy()
        graph = np.loadtxt(data / "metr-la/los_adj.csv", delimiter=",")
    elif name == "eeg":
        file = np.load(data / "signals/eeg_eeglab.npz")
        table, graph = file["signals"][::6], ti.knn_graph(file["positions"], 6).to_dense().numpy()
    else:
        readings, places = {
            "aqi36": ("aqi36/pm25_ground.txt", "aqi36/pm25_latlng.txt"),
            "trentino": ("trentino/tmax.csv", "trentino/stations.csv"),
        }[name]
        frame, where = pd.read_csv(data / readings, index_col=0), pd.read_csv(data / places, index_col=0)
        where = where if name == "aqi36" else where.loc[frame.columns]
        degrees = where.iloc[:, :2].to_numpy()
        table, graph = frame.to_numpy(), ti.knn_graph(degrees, 6, "haversine").to_dense().numpy()
    cut = int(0.7 * len(table))
    kept = np.isfinite(table[:cut]).mean(0) > 0.3
    values = torch.tensor(table[: cut if validate else None, kept], dtype=torch.float32)[..., None]
    cut = int(0.75 * cut) if validate else cut
    return values[:cut], values[max(len(values) - 600, cut) :], graph[kept][:, kept]


def hidden_cells(shape: tuple[int, ...], series: bool) -> torch.Tensor:
    """30% of the cells; in a series, 5% and outages of 12 to 48 steps."""
    rng = np.random.default_rng(999)
    hidden = rng.random(shape[:2]) < (0.05 if series else 0.3)
    for row, node in zip(*np.nonzero(rng.random(shape[:2]) < 0.005 * series), strict=True):
        hidden[row : row + rng.integers(12, 49), node] = True
    return torch.from_numpy(hidden)[..., None]
