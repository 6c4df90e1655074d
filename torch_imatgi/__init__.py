"""Fill in missing values on a graph. The names in ``__all__`` are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import baselines as baselines
    from . import testing as testing
    from .bases.base import Basis as Basis
    from .bases.batch.fourier import BatchFourier as BatchFourier
    from .bases.batch.geometric import AddFourierBasis as AddFourierBasis
    from .bases.fourier import GraphFourier as GraphFourier
    from .bases.matrix import MatrixBasis as MatrixBasis
    from .bases.patch import PatchFourier as PatchFourier
    from .bases.time_vertex import TimeVertexFourier as TimeVertexFourier
    from .bases.wavelets import GraphWavelets as GraphWavelets
    from .graphs.build import from_edge_index as from_edge_index
    from .graphs.build import knn_graph as knn_graph
    from .graphs.mesh import mesh_graph as mesh_graph
    from .imputer.estimator import GraphImputer as GraphImputer
    from .recommender.estimator import Recommender as Recommender
    from .solvers.auto import AutoIMATGI as AutoIMATGI
    from .solvers.deep import DeepIMATGI as DeepIMATGI
    from .solvers.imatgi import IMATGI as IMATGI
    from .solvers.learned import LearnedIMATGI as LearnedIMATGI
    from .storage import load as load
    from .storage import save as save
    from .training.fitting import fit as fit

__version__ = "0.1.0"

# Each name loads on first use, so that a solver does not pay for pandas or scikit-learn.
_HOMES = {
    "AddFourierBasis": "bases.batch.geometric",
    "BatchFourier": "bases.batch.fourier",
    "AutoIMATGI": "solvers.auto",
    "baselines": "baselines",
    "DeepIMATGI": "solvers.deep",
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
    "Basis": "bases.base",
    "MatrixBasis": "bases.matrix",
    "GraphWavelets": "bases.wavelets",
    "mesh_graph": "graphs.mesh",
    "testing": "testing",
    "load": "storage",
    "save": "storage",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f".{_HOMES[name]}", __name__)
    return module if _HOMES[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
