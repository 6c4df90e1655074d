"""The paper's rivals, called like the solvers."""

from .bandlimited import ILSR, LSR
from .harmonic import Harmonic
from .iht import IHT
from .knn import KNN
from .localsets import IPR, IWR
from .regularized import IRBM, RBM

__all__ = ["IHT", "ILSR", "IPR", "IRBM", "IWR", "KNN", "LSR", "RBM", "Harmonic"]
