"""Fill in missing values on a graph. The names in ``__all__`` are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import baselines
    from .bases.fourier import GraphFourier
    from .bases.patch import PatchFourier
    from .bases.time_vertex import TimeVertexFourier
    from .graphs.build import from_edge_index, knn_graph
    from .imputer.estimator import GraphImputer
    from .recommender.estimator import Recommender
    from .solvers.auto import AutoIMATGI
    from .solvers.imatgi import IMATGI
    from .solvers.learned import LearnedIMATGI
    from .storage import load, save
    from .training.fitting import fit

__version__ = "0.1.0"

__all__ = [
    "IMATGI",
    "AutoIMATGI",
    "GraphFourier",
    "GraphImputer",
    "LearnedIMATGI",
    "PatchFourier",
    "Recommender",
    "TimeVertexFourier",
    "baselines",
    "fit",
    "from_edge_index",
    "knn_graph",
    "load",
    "save",
]

# Each name loads on first use, so that a solver does not pay for pandas or scikit-learn.
_HOMES = {
    "AutoIMATGI": "solvers.auto",
    "baselines": "baselines",
    "GraphFourier": "bases.fourier",
    "IMATGI": "solvers.imatgi",
    "LearnedIMATGI": "solvers.learned",
    "TimeVertexFourier": "bases.time_vertex",
    "fit": "training.fitting",
    "GraphImputer": "imputer.estimator",
    "Recommender": "recommender.estimator",
    "PatchFourier": "bases.patch",
    "from_edge_index": "graphs.build",
    "knn_graph": "graphs.build",
    "load": "storage",
    "save": "storage",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f".{_HOMES[name]}", __name__)
    return module if _HOMES[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
