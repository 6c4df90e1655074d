"""The calling convention that every solver shares, and the steps that each one supplies."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from ..bases.abilities import AnyGraphs, InStacks
from ..bases.base import Basis, Device, converted, like
from ..bases.cached import CachedModule, lasting_tensors
from ..bases.derived.coverage import Traits
from ..bases.derived.padding import StackPadding
from ..bases.derived.structure import structure_of
from ..bases.fourier import GraphFourier
from ..bases.signals import per_signal, relative_norm
from ..bases.stored import modes_of
from ..bases.unbound import NoGraph
from ..checks import positive, whole_number
from .chunks import chunk_rows
from .inputs import arrange, check_given_basis, with_thresholds
from .problem import Estimate, Problem
from .running import Wanted, run
from .sharing import before_change, enrol
from .starts import most_trusted, observed_values
from .stopping import held_at_tolerance, iterate_to_tolerance, iterate_without_dropping

# A NamedTuple. Each tensor in it has one row a signal, so that finished signals can be dropped from all.
State = TypeVar("State")

_ONE_FOR_EACH = "build one for each graph, or use IMATGI, AutoIMATGI or LearnedIMATGI"


class Reconstruction(NamedTuple):
    """The filled signals and how each one went, as a solver's ``solve`` returns them.

    It is a named tuple of tensors, of which the last four hold one entry a signal. On a
    :class:`~torch_imatgi.BatchFourier` they hold one for each graph too, along the dimension that the nodes
    were in. For a series that is not one window long, they are those of its worst window.

    Attributes:
        values: The filled signals.
        coefficients: Their coefficients at the last step. For a series that is not one window long, the shape
            is (..., windows, window, N).
        steps: The number of steps taken.
        residual: The misfit on the observed nodes, relative to the norm of their values.
        converged: Whether the stopping rule was met, at ``tol`` or else at 0.001.
        recovered: Whether the residual is within ``tol`` or 0.001, with fewer coefficients than 80% of the
            observed values. With more, any data can be fitted. :class:`~torch_imatgi.AutoIMATGI` also
            requires that the observed values leave no room for another fill.

    Example:
        >>> import torch, torch_imatgi as ti
        >>> _ = torch.manual_seed(0)
        >>> basis = ti.GraphFourier(ti.knn_graph(torch.rand(100, 2)))
        >>> signal = 3 * basis.eigenvectors[:, 2] + 2 * basis.eigenvectors[:, 7]  # two modes of the 100
        >>> mask = torch.rand(100) < 0.7
        >>> result = ti.IMATGI(basis, iterations=100, tol=1e-4).solve(signal * mask, mask)
        >>> result.coefficients[[2, 7]].round()
        tensor([3., 2.])
        >>> bool(result.converged), int(result.steps) < 100
        (True, True)
    """

    values: Tensor
    coefficients: Tensor
    steps: Tensor
    residual: Tensor  # the misfit on the observed nodes, relative to their norm
    converged: Tensor  # the stopping rule was met
    recovered: Tensor  # and by clearly fewer coefficients than samples


class Solver(CachedModule, ABC, Generic[State]):
    """Turns any batch into problems. A subclass supplies ``start``, ``step`` and ``finish`` for those."""

    # The keyword arguments that rebuild a solver on its basis, each kept in an attribute of its name.
    option_names: tuple[str, ...] = ("iterations", "tol", "node_dim", "keep_observed")
    takes_any_basis = False  # whether it keeps nothing of one graph, and allows for padding
    takes_thresholds = False

    def __init__(
        self,
        basis: Any,
        iterations: int,
        tol: float | None,
        *,
        node_dim: int,
        time_dim: int | None = None,
        keep_observed: bool,
        dtype: torch.dtype | None,
        device: Device,
    ) -> None:
        super().__init__()
        self.iterations = whole_number("iterations", iterations)
        self.tol = None if tol is None else positive("tol", tol, or_zero=True)
        self.node_dim = whole_number("node_dim", node_dim, least=-64)
        self.time_dim = None if time_dim is None else whole_number("time_dim", time_dim, least=-64)
        if self.time_dim == self.node_dim:
            raise ValueError(f"time_dim and node_dim are both {node_dim}; name two different dimensions")
        self.keep_observed = bool(keep_observed)
        if basis is None:
            basis = NoGraph(dtype, device)
        elif not isinstance(basis, Basis):
            basis = GraphFourier(basis, dtype=dtype, device=device)
        if isinstance(basis, AnyGraphs) and not self.takes_any_basis:
            raise TypeError(f"{type(self).__name__} needs one graph; {_ONE_FOR_EACH}")
        self.basis: Basis = converted(basis, dtype, device)
        if not isinstance(basis, AnyGraphs):
            self.prepare_basis(self.basis)
        if not torch.compiler.is_compiling():
            enrol(self)

    def forward(
        self,
        values: Tensor,
        mask: Tensor | None = None,
        *,
        basis: Basis | None = None,
        weights: Tensor | None = None,
        thresholds: Tensor | None = None,
    ) -> Tensor:
        """Fill the signals wherever they are not observed.

        This is what calling any solver or baseline does. No signal affects another, and gradients reach
        ``values``.

        Args:
            values: The signals, of shape (..., N) for N nodes unless ``node_dim`` says otherwise. On a
                :class:`TimeVertexFourier` they are series (..., T, N) of any length T.
            mask: Booleans that are True where a value is observed, broadcast against ``values``. What lies
                under a False is never read. With no mask, NaN or a masked array marks the holes.
            basis: A basis to use in place of the solver's own, such as a :class:`BatchFourier`, with the
                solver's dtype and device. The baselines do not take one.
            weights: How far each observed value is believed, from 0 to 1, broadcast like the mask. At 0 it is
                a hole. Below 1, it comes back as a blend of itself and the solver's estimate.
            thresholds: For :class:`IMATGI`, each step's threshold in the signals' units, of shape
                (..., iterations). Gradients reach them unless the rule is ``"hard"``.

        Returns:
            The filled signals, in the shape of ``values`` broadcast against ``mask``. The observed values are
            unchanged, unless the solver has ``keep_observed=False``. Integers become floats.

        Example:
            The holes can be marked in either way.

            >>> import torch, torch_imatgi as ti
            >>> solver = ti.AutoIMATGI(1 - torch.eye(4))  # four nodes, all joined
            >>> solver(torch.tensor([5, 5, torch.nan, 5])).round()
            tensor([5., 5., 5., 5.])
            >>> solver(torch.tensor([5, 5, -999, 5]), torch.tensor([True, True, False, True])).round()
            tensor([5., 5., 5., 5.])
        """
        return self._run(values, mask, basis, weights, thresholds, "fill")[0]

    def solve(
        self,
        values: Tensor,
        mask: Tensor | None = None,
        *,
        basis: Basis | None = None,
        weights: Tensor | None = None,
        thresholds: Tensor | None = None,
    ) -> Reconstruction:
        """Fill the signals as a call does, and say how well each one went.

        Use it to get the coefficients, or to find out which fills to trust.

        Args:
            values: As for :meth:`forward`.
            mask: Likewise.
            basis: Likewise.
            weights: Likewise.
            thresholds: Likewise.

        Returns:
            A :class:`~torch_imatgi.solvers.base.Reconstruction`, whose ``values`` are the filled signals.

        Example:
            A sparse signal is recovered, and pure noise is not.

            >>> import torch, torch_imatgi as ti
            >>> _ = torch.manual_seed(0)
            >>> basis = ti.GraphFourier(ti.knn_graph(torch.rand(100, 2)))
            >>> signal = 3 * basis.eigenvectors[:, 2] + 2 * basis.eigenvectors[:, 7]  # two modes of the 100
            >>> mask = torch.rand(100) < 0.7
            >>> signals = torch.stack([signal, torch.randn(100)])
            >>> ti.AutoIMATGI(basis).solve(signals, mask).recovered
            tensor([ True, False])
        """
        return Reconstruction(*self._run(values, mask, basis, weights, thresholds, "diagnosis"))

    def each_step(
        self,
        values: Tensor,
        mask: Tensor | None = None,
        *,
        basis: Basis | None = None,
        weights: Tensor | None = None,
        thresholds: Tensor | None = None,
    ) -> Iterator[Tensor]:
        """Fill the signals as a call does, and give the fill after each step.

        Use it to watch a solver converge, or to put a loss on every layer. All the steps are taken at once.

        Args:
            values: As for :meth:`forward`.
            mask: Likewise.
            basis: Likewise.
            weights: Likewise.
            thresholds: Likewise.

        Returns:
            An iterator over ``iterations`` fills, of which the last is the result of a call. A signal that
            has met ``tol`` stays as it then was.

        Example:
            >>> import torch, torch_imatgi as ti
            >>> _ = torch.manual_seed(0)
            >>> basis = ti.GraphFourier(ti.knn_graph(torch.rand(100, 2)))
            >>> signal, mask = basis.eigenvectors[:, 5], torch.rand(100) < 0.7
            >>> errors = [(filled - signal).norm() for filled in ti.IMATGI(basis).each_step(signal, mask)]
            >>> len(errors), bool(errors[-1] < errors[0] / 100)
            (20, True)
        """
        return iter(self._run(values, mask, basis, weights, thresholds, "steps"))

    def reset_parameters(self) -> None:
        """Forget what was learned, in place. The basis stays as it is.

        Example:
            >>> import torch, torch_imatgi as ti
            >>> model = ti.LearnedIMATGI(1 - torch.eye(3), iterations=2)  # a triangle
            >>> _ = model.momentum.data.fill_(0.5)
            >>> model.reset_parameters()
            >>> model.momentum.tolist()
            [0.0]
        """
        for piece in (each for each in self.children() if each is not self.basis):
            for part in [piece] if hasattr(piece, "reset_parameters") else piece.modules():
                getattr(part, "reset_parameters", lambda: None)()

    @abstractmethod
    def start(self, problem: Problem) -> State: ...

    @abstractmethod
    def step(self, problem: Problem, state: State, k: int) -> State:
        """Take step ``k``, counted from 1."""

    @abstractmethod
    def finish(self, problem: Problem, state: State) -> Estimate: ...

    def remaining_error(self, problem: Problem, state: State) -> Tensor:
        """What ``tol`` bounds. Unlike the change between steps, the residual stays large on a plateau."""
        _, _, g, error = self.finish(problem, state)
        return relative_norm(problem.residual(g), problem.y) if error is None else error

    def is_determined(self, problem: Problem, g: Tensor, c: Tensor) -> Tensor | bool:
        """A further condition for ``recovered``, beyond a close fit by few coefficients."""
        return True

    def offset(self, problem: Problem) -> Tensor | None:
        """What to take out of each signal before solving, and add back after."""
        return None

    def weighed(self, problem: Problem) -> Problem:
        """Do without weights: move each doubted value towards what the trusted ones predict there."""
        weights, seen = problem.mask, (problem.mask > 0).to(problem.mask.dtype)
        belief = weights / per_signal(torch.amax, weights).clamp_min(torch.finfo(weights.dtype).tiny ** 0.5)
        values = torch.lerp(self.predict(most_trusted(problem)), observed_values(problem), belief)
        return problem._replace(y=seen * values, mask=seen, weighted=False)

    def predict(self, problem: Problem) -> Tensor:
        """An estimate at every node, which at a sample should lean on that sample as little as it can."""
        return self.finish(problem, self.iterate(problem, self.start(problem))[0]).g

    def working_modes(self, basis: Basis, values: Tensor) -> Tensor | None:
        """The modes that every problem of one call is given."""
        return modes_of(basis)

    def iterate(self, problem: Problem, state: State) -> tuple[State, Tensor | None]:
        """Take all the steps. Return the last state and, if they can differ, each signal's step count."""
        if self.tol is not None:
            in_stack = isinstance(problem.padding, StackPadding)  # where a row says which graph it lies on
            until = iterate_without_dropping if in_stack else iterate_to_tolerance
            return until(self.step, self.remaining_error, problem, state, self.iterations, self.tol)
        for k in range(1, self.iterations + 1):
            state = self.step(problem, state, k)
        return state, None

    def states(self, problem: Problem, state: State) -> Iterator[State]:
        """The state after each step."""
        if self.tol is not None:
            held = held_at_tolerance(
                self.step, self.remaining_error, problem, state, self.iterations, self.tol
            )
            yield from (state for state, _ in held)
            return
        for k in range(1, self.iterations + 1):
            yield (state := self.step(problem, state, k))

    def chunk_rows(self, basis: Basis) -> int:
        """The most signals in one problem."""
        return chunk_rows(basis)

    def path_for(self, traits: Traits) -> Hashable:
        """Whatever the solver decides from a graph's traits. Graphs that differ in it never share a stack."""
        return None

    def prepare_basis(self, basis: Basis) -> None:
        """Derive what the solver needs of one graph's basis, or raise an error if it cannot work in it."""
        structure_of(basis)

    def check_transfer(self, basis: Basis) -> None:
        """Raise an error if the solver's weights mean nothing on ``basis``, which is not its own."""

    def _chosen(self, basis: Basis | None) -> Basis:
        if basis is None or basis is self.basis:
            return self.basis
        if not self.takes_any_basis:
            raise TypeError(f"{type(self).__name__} works on its own graph only; {_ONE_FOR_EACH}")
        check_given_basis(basis, self.basis)
        if not isinstance(basis, InStacks):
            self.prepare_basis(basis)
        self.check_transfer(basis)
        return basis

    def _run(
        self, values: Any, mask: Any, basis: Basis | None, weights: Any, thresholds: Any, wanted: Wanted
    ) -> list[Tensor]:
        basis = self._chosen(basis)
        inputs = arrange(values, mask, weights, basis, self.node_dim, self.time_dim)
        if thresholds is not None:
            if not self.takes_thresholds:
                raise TypeError(f"{type(self).__name__} takes no thresholds; give them to IMATGI")
            inputs = with_thresholds(inputs, thresholds, basis, self.iterations)
        return run(self, basis, inputs, wanted)

    def to_record(self) -> dict[str, Any]:
        if not hasattr(self.basis, "to_record") and not isinstance(self.basis, NoGraph):
            raise TypeError(
                f"cannot save a solver on a {type(self.basis).__name__}, since a file holds no code; use "
                "state_dict(), or give its modes to MatrixBasis"
            )
        options = {name: getattr(self, name) for name in self.option_names}
        record = {"basis": self.basis, "options": options, "weights": dict(self.named_parameters())}
        if isinstance(self.basis, NoGraph):
            return record | {"basis": None, "like": torch.empty(0, **like(self.basis))}
        return record

    def prepare_for(self, record: dict[str, Any]) -> None:
        """Take from a record whatever gives the weights their shapes, beyond the basis and the options."""

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        kind = {"dtype": record["like"].dtype, "device": "cpu"} if record["basis"] is None else {}
        solver = cls(record["basis"], **record["options"], **kind)
        solver.prepare_for(record)
        for name, parameter in solver.named_parameters():
            parameter.data.copy_(record["weights"][name].view_as(parameter))
        return solver

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        enrol(self)

    @lasting_tensors()
    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def alters_basis() -> bool:
            wanted = fn(torch.empty(0, **like(self.basis)))
            dtype = torch.promote_types(wanted.dtype, torch.float32)
            return recurse and (dtype, wanted.device) != (self.basis.dtype, self.basis.device)

        if not torch.compiler.is_compiling():
            before_change(self, fn, alters_basis)
        return super()._apply(fn, recurse)

    @lasting_tensors()
    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        def alters_basis() -> bool:
            own = self.basis.state_dict(prefix=f"{prefix}basis.")
            return any(not _same(state_dict[name], own[name]) for name in own if name in state_dict)

        before_change(self, args[-1], alters_basis)  # one list of errors serves a whole load
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        options = {name: getattr(self, name) for name in self.option_names if name not in self._modules}
        return ", ".join(f"{name}={value!r}" for name, value in options.items())


def _same(given: Any, own: Tensor) -> bool:
    if not isinstance(given, Tensor) or given.is_meta or own.is_meta:
        return False
    return own.equal(given.to(own))
