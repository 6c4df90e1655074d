"""``basis=``, solvers without a graph, and weights that move from one graph to another."""

import numpy as np
import pytest
import torch

import torch_imatgi as ti


def graph(size):
    return ti.knn_graph(np.random.default_rng(size).random((size, 2)), k=5)


BASES = {
    "whole": lambda size: ti.GraphFourier(graph(size), dtype=torch.float64),
    "patches": lambda size: ti.PatchFourier(graph(size), patch_size=16, dtype=torch.float64),
    "time": lambda size: ti.TimeVertexFourier(graph(size), 6, dtype=torch.float64),
}


def trained(basis=None, **options):
    solver, generator = ti.LearnedIMATGI(basis, iterations=3, **options), torch.Generator().manual_seed(0)
    for weight in solver.parameters():
        weight.data += 0.1 * torch.randn(weight.shape, generator=generator).to(weight)
    return solver


def holed(size):
    values = torch.randn(2, 9, size, dtype=torch.float64, generator=torch.Generator().manual_seed(size))
    return values.where(values.flip(-1).abs() < 1, torch.nan)


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize("kind", [ti.IMATGI, ti.AutoIMATGI])
def test_a_given_basis_acts_as_if_the_solver_were_built_on_it(kind, name):
    other = BASES[name](40)
    expected = kind(other, 5).solve(holed(40))
    for solver in kind(BASES["whole"](12), 5), kind(None, iterations=5).double():
        torch.testing.assert_close(solver.solve(holed(40), basis=other), expected)


@pytest.mark.parametrize("name", BASES)
def test_learned_weights_give_the_same_on_a_copy_of_their_graph_and_run_on_another(name):
    solver = trained(BASES[name](40))
    torch.testing.assert_close(solver(holed(40), basis=BASES[name](40)), solver(holed(40)))
    untrained = ti.LearnedIMATGI(BASES[name](40))(holed(55), basis=BASES[name](55))
    torch.testing.assert_close(untrained, ti.LearnedIMATGI(BASES[name](55))(holed(55)))
    assert solver(holed(55), basis=BASES[name](55)).isfinite().all()


def test_a_curve_is_one_function_of_the_eigenvalue_on_graphs_of_any_size():
    """With no gain, one layer is the filter whose response is its floor."""
    home = BASES["whole"](80)
    solver = ti.LearnedIMATGI(home, 1, centre=False, keep_observed=False).requires_grad_(False)
    solver.curves.gains.zero_()
    solver.curves.floors.copy_(torch.linspace(1, 0, solver.curves.floors.shape[1]))

    def response(basis):
        filtered = basis.analyze(solver(basis.modes, basis=basis)).diagonal()
        return (basis.eigenvalues / basis.eigenvalues[1:].mean())[1:], filtered[1:]

    for size in 25, 200:
        frequencies, found = response(BASES["whole"](size))
        inside = frequencies > response(home)[0][0]
        np.testing.assert_allclose(found[inside], np.interp(frequencies, *response(home))[inside], atol=1e-9)


@pytest.mark.parametrize("name", ["whole", "patches"])
def test_a_state_dict_moves_into_a_solver_without_a_graph_and_on_through_files(name, tmp_path):
    source, free = trained(BASES[name](40)), ti.LearnedIMATGI(None, iterations=3).double()
    weights, state = list(free.parameters()), torch.nn.Sequential(source).state_dict()
    torch.nn.Sequential(free).load_state_dict(state)
    assert "0.basis._modes" in state and all(a is b for a, b in zip(weights, free.parameters(), strict=True))
    assert list(dict(free.named_parameters())) == list(dict(source.named_parameters()))
    ti.save(free, tmp_path / "free")
    again = ti.LearnedIMATGI(None, 3).double()
    again.load_state_dict(free.state_dict())
    for each in free, again, ti.load(tmp_path / "free"):
        torch.testing.assert_close(each(holed(40), basis=source.basis), source(holed(40)))
        other = BASES[name](23)
        torch.testing.assert_close(each(holed(23), basis=other), source(holed(23), basis=other))


@pytest.mark.parametrize("kind", [ti.IMATGI, ti.AutoIMATGI, trained])
def test_a_solver_without_a_graph_is_saved_and_says_what_it_needs(kind, tmp_path):
    solver, basis = kind(None, tol=0.01, dtype=torch.float64), BASES["whole"](20)
    ti.save(solver, tmp_path / "solver")
    assert ti.load(tmp_path / "solver")(holed(20), basis=basis).equal(solver(holed(20), basis=basis))
    assert "NoGraph()" in repr(solver)
    with pytest.raises(ValueError, match="no graph of its own; call it with basis="):
        solver(holed(20))


def test_a_learned_basis_stays_on_its_graph():
    solver = trained(BASES["whole"](20), learn_basis=True)
    torch.testing.assert_close(solver(holed(20), basis=BASES["whole"](20)), solver(holed(20)))
    for other in ti.GraphFourier(1 - np.eye(20)), ti.BatchFourier([graph(8), graph(12)]):
        with pytest.raises(ValueError, match="a learned basis cannot move"):
            solver(holed(20), basis=other.double())
    with pytest.raises(ValueError, match="a learned basis cannot move"):
        trained().load_state_dict(solver.state_dict())
    with pytest.raises(ValueError, match="a learned basis belongs to one graph"):
        trained(learn_basis=True)


def test_a_basis_that_does_not_fit_is_refused():
    whole, in_time = BASES["whole"](20), BASES["time"](20)
    for solver, basis, error, words in [
        (trained(whole), in_time, ValueError, "no curves in time"),
        (trained().double(), in_time, ValueError, "no curves in time"),
        (trained(in_time), whole, ValueError, r"TimeVertexFourier\(graph, window=6\)"),
        (trained(in_time), ti.TimeVertexFourier(graph(20), 9).double(), ValueError, "window=6"),
        (ti.IMATGI(None), whole, ValueError, "float64 on cpu, but the solver torch.float32"),
        (ti.IMATGI(None), graph(20), TypeError, r"pass BatchFourier\(graphs\) or GraphFourier"),
        (ti.IMATGI(None), ti.BatchFourier([graph(8)]), ValueError, "8 nodes"),
        (
            ti.baselines.IHT(whole, sparsity=3),
            BASES["whole"](20),
            TypeError,
            "IHT works on its own graph only",
        ),
        (ti.baselines.Harmonic(whole), whole, TypeError, "Harmonic works on its own graph only"),
    ]:
        with pytest.raises(error, match=words):
            solver(holed(20), basis=basis)
    for basis in None, ti.BatchFourier([graph(8)]):
        with pytest.raises(TypeError, match="IHT needs one graph"):
            ti.baselines.IHT(basis, sparsity=3)
