"""SciPy's contract: iterates, callbacks, limits and arguments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse import linalg as sla

import randlin
from randlin import Status, gallery
from tests.gmres.problems import (
    Counted,
    gaussian,
    process,
    renumbered,
    residual,
    tridiagonal,
    without_factors,
)


def flow(dtype=float):
    A = gallery.convection_diffusion((12, 12), peclet=0.3).astype(dtype)
    if A.dtype.kind == "c":
        A = A + 0.2j * sparse.eye_array(144)
    return A, gaussian(144, dtype=dtype)


def watch(solver, A, b, kind, **options):
    seen = []
    result = solver(A, b, callback=lambda v: seen.append(np.copy(v)), callback_type=kind, **options)
    return result, np.array(seen)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", ["x", "pr_norm", "legacy"])
@pytest.mark.parametrize("given", ["nothing", "M", "M and x0", "Mb"])
@pytest.mark.parametrize("maxiter", [3, None])
def test_iterates_are_scipys(dtype, kind, given, maxiter):
    A, b = flow(dtype)
    options = {"rtol": 1e-7, "restart": 7, "maxiter": maxiter}
    if given != "nothing":
        options["M"] = sparse.diags_array(np.geomspace(0.1, 3, 144))
        options["x0"] = {"M": None, "M and x0": gaussian(144, 1), "Mb": "Mb"}[given]
    (expected, code), theirs = watch(sla.gmres, A, b, kind, **options)
    (x, info), ours = watch(randlin.gmres, A, b, kind, precondition=None, **options)
    assert info == code
    assert_allclose(ours, theirs, rtol=1e-4, atol=1e-8)
    assert_allclose(x, expected, atol=1e-8)


def test_a_callback_without_a_type_warns_and_counts_steps():
    A, b = flow()
    seen = []
    with pytest.warns(DeprecationWarning, match="callback_type"):
        result = randlin.gmres(A, b, maxiter=5, callback=seen.append)
    assert result.info == len(seen) == 5


def test_psolve_stands_in_for_M():
    A, b = flow()
    operator = Counted(A)
    operator.psolve = sla.splu(A.tocsc()).solve
    assert randlin.gmres(operator, b, rtol=1e-10).converged
    assert operator.count <= 3


def hard_systems():
    return {
        "Kaczmarz": process(1500),
        "sketched": Counted(renumbered(gallery.convection_diffusion((50, 50)))),
        "full GMRES": gaussian((150, 150)),
        "cg": gallery.poisson((40, 40)),
    }


@pytest.mark.parametrize("method", hard_systems())
@pytest.mark.usefixtures("only_stencils")
def test_callbacks_keep_their_meaning_after_a_change_of_method(method, monkeypatch):
    without_factors(monkeypatch)
    A = hard_systems()[method]
    b = A @ gaussian(A.shape[0])
    result, norms = watch(randlin.gmres, A, b, "pr_norm", rtol=1e-10, restart=10)
    assert result.converged
    assert method in result.method
    assert len(norms) == result.iterations
    assert_allclose(norms * np.linalg.norm(b), result.history[1:])

    again, iterates = watch(randlin.gmres, A, b, "x", rtol=1e-10, restart=10)
    assert_array_equal(again.x, result.x)
    assert len(iterates) == -(-result.iterations // 10)
    assert residual(A, iterates[-1], b) <= 1e-10
    true = [residual(A, x, b) for x in iterates[:-1]]
    assert_allclose(true, norms[9::10][: len(true)], rtol=0.3)

    # A limit hastens the change of method, so it must be well short to bite.
    cycles = 4 * len(iterates) // 5
    cut, iterates = watch(randlin.gmres, A, b, "x", rtol=1e-14, restart=10, maxiter=cycles)
    assert (cut.info, len(iterates), cut.iterations) == (cycles, cycles, 10 * cycles)
    steps = 4 * result.iterations // 5
    cut, norms = watch(randlin.gmres, A, b, "legacy", rtol=1e-14, restart=10, maxiter=steps)
    assert cut.info == len(norms) == steps


@pytest.mark.parametrize("method", hard_systems())
def test_a_callback_can_stop_any_method(method, monkeypatch):
    without_factors(monkeypatch)
    A = hard_systems()[method]
    b = A @ gaussian(A.shape[0])
    seen = []

    def callback(size):
        seen.append(size)
        if len(seen) == 26:
            raise StopIteration

    result = randlin.gmres(A, b, rtol=1e-14, callback=callback, callback_type="pr_norm")
    assert (result.status, result.iterations) == (Status.CALLBACK, 26)
    assert result.info > 0
    assert_allclose(result.residual_norm, np.linalg.norm(b - A @ result.x), rtol=1e-6)
    assert result.residual_norm < np.linalg.norm(b)


def test_limits():
    A, b = tridiagonal(15), gaussian(15)
    assert randlin.gmres(A, b, maxiter=0).info > 0
    assert randlin.gmres(A, b, maxiter=1).info == 0
    assert randlin.gmres(A, b, np.linalg.solve(A.toarray(), b), maxiter=0).info == 0
    assert not randlin.gmres(A, 0 * b, b).x.any()


@pytest.mark.parametrize(
    ("options", "error", "name"),
    [
        ({"restart": 0}, ValueError, "restart"),
        ({"restart": 2.0}, TypeError, "restart"),
        ({"maxiter": 1e3}, TypeError, "maxiter"),
        ({"maxiter": -1}, ValueError, "maxiter"),
        ({"callback_type": "y"}, ValueError, "callback_type"),
        ({"callback": 3}, TypeError, "callback"),
        ({"atol": None}, ValueError, "atol"),
        ({"x0": "b"}, ValueError, "x0"),
        ({"x0": [np.nan] * 4}, ValueError, "x0"),
        ({"precondition": "ilu"}, ValueError, "precondition"),
        ({"precondition": "kaczmarz_sweep", "M": np.eye(4)}, ValueError, "M"),
        ({"M": np.eye(3)}, ValueError, "M"),
        ({"tol": 1e-3}, TypeError, "tol"),
        ({"b": [1, 2, np.nan, 4]}, ValueError, "b"),
        ({"A": np.ones((4, 3))}, ValueError, "square"),
        ({"A": np.diag([1, np.inf, 1, 1])}, ValueError, "A contains"),
        ({"A": np.diag([1, np.nan, 1, 1]), "precondition": "diagonal_ilu"}, ValueError, "A cont"),
    ],
)
def test_bad_arguments_are_named(options, error, name):
    with pytest.raises(error, match=name):
        randlin.gmres(**{"A": np.eye(4), "b": np.ones(4), **options})
