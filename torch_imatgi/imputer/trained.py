"""A fitted GraphImputer around a solver that was trained elsewhere."""

import numpy as np
import pandas as pd
from scipy import sparse

from ..bases.abilities import InTime
from ..solvers.auto import AutoIMATGI
from ..solvers.base import Solver
from ..solvers.imatgi import IMATGI
from ..solvers.learned import LearnedIMATGI
from .blend import Blend
from .columns import Columns
from .contract import Effort, Method, Task
from .estimator import GraphImputer
from .field import Field, Sites
from .filler import Filler, Plan
from .methods.auto_imatgi import Auto
from .methods.imatgi import Plain
from .methods.learned import Learned
from .methods.linear import Linear
from .methods.mean import Mean
from .profile import Profile
from .sampling import bounded_rows
from .scaling import Scaling
from .timeline import Timeline
from .trust.validation import Sample, Selection, validate

SOLVERS = {IMATGI: ("imatgi", Plain), AutoIMATGI: ("auto-imatgi", Auto), LearnedIMATGI: ("learned", Learned)}


def imputer_around(
    solver: Solver, scaling: Scaling, frame: pd.DataFrame, graph: sparse.csr_array
) -> GraphImputer:
    """``solver`` fills ``scaling``'s values. It is scored and calibrated on cells hidden in ``frame``."""
    in_time = isinstance(solver.basis, InTime)
    imputer = GraphImputer(graph, in_time, method="learned")
    values = np.asarray(imputer._checked(frame, reset=True), np.float64)
    timeline, rng = Timeline.of(frame) if in_time else Timeline.even(len(values)), np.random.default_rng(0)
    values = timeline.spread(values)
    profile, sample = Profile.of(values, scaling), Sample.of(values, timeline, bounded_rows(values), rng)
    fitted: dict[str, Method] = {"learned": Learned(profile, solver), "mean": Mean(profile)}
    if in_time:
        fitted["linear"] = Linear(profile)
    columns = Columns.fit(
        values, [None] * len(profile.means), None, frame.columns, in_time, profile.has_history
    )
    filler = Filler(Sites(graph), profile, in_time, columns, Plan(Blend(fitted, {"learned": 1.0})))
    field = Field.of(sample.values, filler.sites, sample.times if in_time else None)
    task = Task(field, sample.labels > 0, profile, Effort(None, 0, solver.basis.device), graph)
    imputer._adopt(validate(filler, task, sample, rng))
    return imputer


def imputer_of_bare(solver: Solver) -> GraphImputer:
    """Apply ``solver`` to the values as they are, with no scores and no intervals."""
    solver.node_dim, count = -1, solver.basis.num_nodes
    (name, method), zeros, ones = SOLVERS[type(solver)], np.zeros(count), np.ones(count)
    sites, profile = (
        Sites(sparse.csr_array((count, count))),
        Profile(Scaling(False, zeros, ones), zeros, ones),
    )
    in_time, bounds = isinstance(solver.basis, InTime), np.outer([-np.inf, np.inf], ones)
    imputer = GraphImputer(time=in_time, method=name)
    imputer.n_features_in_, imputer._ids = count, []
    plan = Plan(Blend.of_one(name, method(profile, solver)))
    imputer._adopt(Selection(Filler(sites, profile, in_time, Columns.plain(bounds), plan), {}, 0))
    return imputer
