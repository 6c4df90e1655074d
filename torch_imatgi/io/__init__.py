"""Reading and writing users' files.

Every format is read into ``Rows`` of text (``source``). The table is found among them (``locate``,
``header``), its columns get their ``roles``, and a ``layout`` maps its cells to a matrix. Writing edits
the original, or converts it (``output``).
"""

from .adjacency import Adjacency, read_adjacency
from .coordinates import Coordinates, read_coordinates
from .edges import Edges, read_edges
from .ids import match_ids
from .options import ReadOptions
from .table import Table, read_table

__all__ = [
    "Adjacency",
    "Coordinates",
    "Edges",
    "ReadOptions",
    "Table",
    "match_ids",
    "read_adjacency",
    "read_coordinates",
    "read_edges",
    "read_table",
]
