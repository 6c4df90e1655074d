"""A fitted GraphImputer around a solver that was trained elsewhere."""

import numpy as np
import pandas as pd
from scipy import sparse

from ..solvers.auto import AutoIMATGI
from ..solvers.base import Solver
from ..solvers.imatgi import IMATGI
from ..solvers.learned import LearnedIMATGI
from .estimator import GraphImputer
from .filler import Filler, plausible_bounds
from .holdout import bounded_sample, hide_like_holes
from .scaling import Scaling
from .selection import Selection, validate
from .setting import Fitted, Setting
from .timeline import Timeline

SOLVERS = {IMATGI: "imatgi", AutoIMATGI: "auto-imatgi", LearnedIMATGI: "learned"}


def imputer_around(
    solver: Solver, scaling: Scaling, frame: pd.DataFrame, graph: sparse.csr_array
) -> GraphImputer:
    """``solver`` fills ``scaling``'s values. It is scored and calibrated on cells hidden in ``frame``."""
    in_time = len(solver.basis._signal_shape) > 1
    imputer = GraphImputer(graph, in_time, method="learned")
    values = np.asarray(imputer._checked(frame, reset=True), np.float64)
    values = Timeline.of(frame).spread(values) if in_time else values
    setting, sample = Setting.of(values, graph, scaling), bounded_sample(values)
    fitted: dict[str, Fitted] = {"learned": {"solver": solver}, "mean": {}}
    if in_time:
        fitted["linear"] = {}
    filler = Filler(
        setting, in_time, fitted, {"learned": 1.0}, plausible_bounds(values, setting, setting.has_history)
    )
    imputer._adopt(validate(filler, sample, hide_like_holes(np.isnan(sample), np.random.default_rng(0))))
    return imputer


def imputer_of_bare(solver: Solver) -> GraphImputer:
    """Apply ``solver`` to the values as they are, with no scores and no intervals."""
    solver.node_dim, count = -1, solver.basis.num_nodes
    name, zeros, ones = SOLVERS[type(solver)], np.zeros(count), np.ones(count)
    setting = Setting(sparse.csr_array((count, count)), Scaling(False, zeros, ones), zeros, ones)
    in_time, bounds = len(solver.basis._signal_shape) > 1, np.outer([-np.inf, np.inf], ones)
    imputer = GraphImputer(time=in_time, method=name)
    imputer.n_features_in_, imputer._ids = count, []
    imputer._adopt(
        Selection(Filler(setting, in_time, {name: {"solver": solver}}, {name: 1.0}, bounds), {}, 0)
    )
    return imputer
