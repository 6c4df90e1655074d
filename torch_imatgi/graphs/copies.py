"""Points that repeat: finding the sites that they share, and spreading a graph of sites over them."""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial import KDTree

# A few groups that lie far apart are separate clouds of points, whose own shapes matter.
_FEWEST_SITES = 11
# How many times closer than the sites points must be, to count as one of many clusters, as a single crowd,
# as copies where many sites have them, and as copies where only a few do.
_CLUSTER, _CROWD, _COPY, _RARE_COPY = 3, 10, 50, 1e4
# Rare copies must also agree to this share of their coordinates, which a cloud among outliers does not.
_DIGITS = 1e-5


def exact_sites(positions: np.ndarray) -> np.ndarray:
    """A label for each point, equal for equal points, and counted in order of appearance."""
    if np.diff(np.sort(positions[:, 0])).all():
        return np.arange(len(positions))
    order = np.lexsort(positions.T)
    starts = np.r_[True, np.diff(positions[order], axis=0).any(axis=1)]
    site = np.empty_like(order)
    site[order] = order[starts].argsort().argsort()[starts.cumsum() - 1]
    return site


def first_of_each(site: np.ndarray) -> np.ndarray:
    return np.unique(site, return_index=True)[1]


class Linkage:
    """A tree of short links between distinct points. Cutting its longer links leaves the tight groups."""

    def __init__(self, positions: np.ndarray, distances: np.ndarray, nearest: np.ndarray) -> None:
        """``nearest`` is each point's nearest other, and ``distances`` how far that is."""
        self.positions, nodes, links = positions, np.arange(len(positions)), []
        while True:
            links.append((np.maximum(distances, np.finfo(float).tiny), nodes, nodes[nearest]))
            count, piece = _pieces(np.arange(len(nodes)), nearest, len(nodes))
            if count == 1:
                break
            # Each piece goes on as one end of its shortest link, which lies within any tight group it has.
            order = np.argsort(distances, kind="stable")
            nodes = nodes[order[first_of_each(piece[order])]]
            found = KDTree(positions[nodes]).query(positions[nodes], k=[2], workers=torch.get_num_threads())
            distances, nearest = (each[:, 0] for each in found)
            if not distances.all():  # too close to square, so a point may have found itself
                break
        lengths, starts, ends = (np.concatenate(each) for each in zip(*links, strict=True))
        tree = minimum_spanning_tree(
            sparse.csr_array((lengths, (starts, ends)), (len(positions),) * 2)
        ).tocoo()
        order = np.argsort(tree.data, kind="stable")
        self.lengths, self.starts, self.ends = tree.data[order], tree.row[order], tree.col[order]

    def near_copies(self, counts: np.ndarray, k: int) -> np.ndarray | None:
        """Each point's site, if some differ only by rounding or jitter. Point i stands for ``counts[i]``."""
        site = self._cut(self._short_links(_COPY))
        # Fewer sites than points at each are again clouds.
        if _widespread(site) and (site.max() + 1) ** 2 >= len(site):
            return site
        short = self._short_links(_RARE_COPY)
        if not short:
            return None
        site, sizes = self._cut(short), np.abs(self.positions[self.starts[:short]]).max(axis=1)
        crowded = (np.bincount(site, counts) > max(k, _FEWEST_SITES)) & (np.bincount(site) > 1)
        return site if crowded.any() and np.median(self.lengths[:short] - _DIGITS * sizes) <= 0 else None

    def is_clustered(self) -> bool:
        return _widespread(self._cut(self._short_links(_CLUSTER)))

    def has_crowd(self) -> bool:
        """Whether most points lie in one tight cluster, with many others around it."""
        short = self._short_links(_CROWD)
        return bool(short and 2 * np.bincount(self._cut(short)).max() > len(self.positions))

    def _short_links(self, ratio: float) -> int:
        """The most links that are all ``ratio`` times shorter than nine in ten of the rest."""
        taken = np.arange(1, len(self.lengths) - _FEWEST_SITES + 2)
        rest = self.lengths[taken + (len(self.lengths) - taken) // 10]
        return int(taken[rest >= ratio * self.lengths[taken - 1]].max(initial=0))

    def _cut(self, short: int) -> np.ndarray:
        return _pieces(self.starts[:short], self.ends[:short], len(self.positions))[1]


def _pieces(starts: np.ndarray, ends: np.ndarray, count: int) -> tuple[int, np.ndarray]:
    links = sparse.csr_array((np.ones(len(starts)), (starts, ends)), (count, count))
    return connected_components(links, directed=False)


def _widespread(site: np.ndarray) -> bool:
    """Whether more sites have several points than chance would give."""
    several = np.bincount(site) > 1
    return bool(several.sum() >= max(5, len(several) / 10))


def spread(graph: sparse.csr_array, site: np.ndarray, k: int) -> sparse.coo_array:
    """The graph of the points, from that of their sites, with edges in proportion to the points.

    An edge may be listed in one direction only.
    """
    counts, members = np.bincount(site), np.argsort(site, kind="stable")
    firsts = counts.cumsum() - counts

    def member(sites: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        return members[firsts[sites] + ranks % counts[sites]]

    # Between two sites, each point of the fuller one gets one partner.
    upper = sparse.triu(graph, format="coo")
    fewer, more = np.sort([counts[upper.row], counts[upper.col]], axis=0)
    edge, rank = _each(more)
    starts, ends = member(upper.row[edge], rank), member(upper.col[edge], rank)
    # A crowd must not outweigh a lone point's other neighbours.
    weights = (upper.data * np.minimum(1, 2 * fewer / more))[edge]

    # Within a site, each point chooses k others. Strides that grow geometrically keep a crowd few hops wide.
    point, turn = _each(np.minimum(counts - 1, k)[site[members]])
    own = site[members[point]]
    stride = turn + np.floor(np.maximum((counts[own] - k) / 2, 1) ** (turn / k)).astype(np.int64)
    chosen = member(own, point - firsts[own] + stride)
    entries = np.r_[weights, np.ones(len(point))], (np.r_[starts, members[point]], np.r_[ends, chosen])
    return sparse.coo_array(entries, (len(site), len(site)))


def _each(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, j) with j below ``counts[i]``."""
    index = np.repeat(np.arange(len(counts)), counts)
    return index, np.arange(len(index)) - (counts.cumsum() - counts)[index]
