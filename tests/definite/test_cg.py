"""The contract of cg: SciPy's iterates, the forms of input, and the rules for every solver."""

import logging
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.testing import assert_allclose, assert_array_equal

import randlin
from randlin import Status, gallery
from tests.definite.problems import Counted, T, gaussian, residual, shuffled, with_spectrum

NAMES = [
    "jacobi",
    "approximate_cholesky",
    "symmetric_sweep",
    "multigrid",
    "pivoted_cholesky",
    "nystrom",
]


def wide_indices(A):
    A = A.copy()
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    return A


FORMS = {
    **{
        name: lambda A, name=name: A.asformat(name)
        for name in ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"]
    },
    "int64": wide_indices,
    "dense": lambda A: A.toarray(),
    "fortran": lambda A: A.toarray(order="F"),
    "operator": sla.aslinearoperator,
    "duck": lambda A: SimpleNamespace(shape=A.shape, matvec=lambda x: A @ x),
    "rows": lambda A: randlin.Operator(A.shape, rows=lambda i: A[i]),
    "columns": lambda A: randlin.Operator(A.shape, columns=lambda j: A[:, j].toarray()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_hard_matrix_gets_a_preconditioner(form):
    A = gallery.diffusion((24, 24), decades=5)
    b = gaussian(576)
    result = randlin.cg(FORMS[form](A), b, rtol=1e-9)
    assert result.info == 0
    assert residual(A, result.x, b) <= 1e-9
    assert result.iterations < 100


@pytest.mark.parametrize("with_M", [False, True])
@pytest.mark.parametrize("complex_", [False, True])
def test_plain_iterates_are_scipys(complex_, with_M):
    A = with_spectrum(np.linspace(1, 30, 60), complex_)
    b, x0 = gaussian(60), gaussian(60, seed=1)
    M = np.diag(np.linspace(1, 2, 60)) if with_M else None
    ours, theirs = [], []
    randlin.cg(A, b, x0, M=M, callback=ours.append, precondition=None)
    sla.cg(A, b, x0, M=M, callback=lambda x: theirs.append(x.copy()))
    assert_allclose(ours, theirs, atol=1e-11)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", NAMES)
def test_named_preconditioners_solve_either_sign(name, sign):
    A, b = sign * gallery.diffusion((12, 12)), gaussian(144)
    result = randlin.cg(A, b, rtol=1e-10, precondition=name)
    assert result.converged
    assert name in result.method
    assert_allclose(result.x, np.linalg.solve(A.toarray(), b), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("A_type", "b_type"), [("f", "f"), ("f", "d"), ("d", "D"), ("F", "F"), ("D", "d")]
)
def test_types_are_promoted_as_in_scipy(A_type, b_type):
    A = gallery.diffusion((40, 40), decades=3).astype(A_type)
    b = A @ gaussian(1600).astype(A_type)
    b = (b * (1 + 2j) if b_type in "FD" else b.real).astype(b_type)
    x, info = randlin.cg(A, b, rtol=1e-5)
    assert x.dtype == np.result_type(A_type, b_type)
    assert info == 0
    assert residual(A.astype("D"), x, b) <= 1e-5


@pytest.mark.matrices("spd", "graph")
def test_real_matrices_converge_in_few_steps(real_system):
    A, b = real_system
    result = randlin.cg(A, b, rtol=1e-8)
    assert result.info == 0
    assert residual(A, result.x, b) <= 1e-8
    assert result.iterations < 800


def test_result_tells_the_story(caplog):
    A = gallery.weighted_grid((50, 50))
    b = A @ gaussian(2500)
    seen = []
    with caplog.at_level(logging.INFO, "randlin"):
        result = randlin.cg(A, b, rtol=1e-8, callback=seen.append)
    assert len(result) == 2
    assert result.iterations == len(seen) == len(result.history) - 1
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x), rel=1e-12)
    assert_allclose(result.history[1:], [np.linalg.norm(b - A @ x) for x in seen], rtol=1e-4)
    assert_allclose(seen[-1], result.x, atol=1e-12)
    assert "approximate Cholesky" in result.message
    assert "approximate Cholesky" in caplog.text
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result)
    assert_array_equal(copy[0], result.x)


def test_same_call_same_bits_and_seed_matters():
    A = gallery.weighted_grid((50, 50))
    b = A @ gaussian(2500)
    first, again, other = (randlin.cg(A, b, rtol=1e-8, rng=seed).x for seed in (0, 0, 1))
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_callers_M_is_used_as_given():
    A = gallery.diffusion((30, 30))
    counted = Counted(A)
    result = randlin.cg(counted, gaussian(900), M=Counted(sp.diags_array(1 / A.diagonal())))
    assert result.method == "cg + M"
    assert counted.calls == result.products == result.iterations + 1


def test_callback_can_stop():
    def stop(x):
        raise StopIteration

    result = randlin.cg(T(50), gaussian(50), callback=stop)
    assert (result.status, result.info, result.iterations) == (Status.CALLBACK, 1, 1)


def test_progress_bar_goes_to_stderr(capsys):
    randlin.cg(T(50), gaussian(50), progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "relative residual" in err


def test_easy_system_builds_nothing():
    A = gallery.poisson((60, 60)) + 10 * sp.eye_array(3600)
    result = randlin.cg(A, gaussian(3600), rtol=1e-8)
    assert (result.method, result.products) == ("cg", result.iterations + 1)


def test_matrix_free_stencil_is_probed():
    A = gallery.diffusion((90, 80))
    counted, b = Counted(A), gaussian(7200)
    result = randlin.cg(counted, b, rtol=1e-8)
    assert residual(A, result.x, b) <= 1e-8
    assert counted.calls == result.products < 40


@pytest.mark.parametrize(
    "A",
    [
        shuffled(gallery.poisson((40, 40))),
        shuffled(gallery.diffusion((30, 30), decades=4)),
        shuffled(gallery.poisson((30, 30)) + sp.eye_array(900) / 4),
        with_spectrum(np.logspace(0, 3, 300)),
        with_spectrum(np.r_[np.logspace(1, 4, 15), np.linspace(1, 2, 285)]),
    ],
    ids=["poisson", "contrast", "easy", "logarithmic", "outliers"],
)
def test_unrecoverable_operator_costs_little_more_than_scipy(A):
    b = gaussian(A.shape[0])
    ours, theirs = Counted(A), Counted(A)
    assert randlin.cg(ours, b, rtol=1e-8).converged
    sla.cg(theirs, b, rtol=1e-8)
    assert ours.calls <= 1.25 * theirs.calls + 20


def test_decaying_spectrum_gets_a_low_rank_preconditioner():
    A, b = with_spectrum(np.exp(-np.arange(400) / 5) + 1e-7), gaussian(400)
    plain = randlin.cg(A, b, rtol=1e-7, precondition=None)
    for form, name in [(A, "pivoted Cholesky"), (Counted(A), "Nystrom")]:
        result = randlin.cg(form, b, rtol=1e-7, memory=A.nbytes * 0.9)
        assert residual(A, result.x, b) <= 1e-7
        assert name in result.method
        assert result.products < plain.products / 3


def test_failed_set_up_is_dropped(monkeypatch):
    monkeypatch.setattr(randlin._checks, "MEMORY_CAP", 1000)
    A, b = gallery.diffusion((40, 40)), gaussian(1600)
    result = randlin.cg(A, b, rtol=1e-8)
    assert result.converged
    assert "Went on without approximate Cholesky" in result.message


@pytest.mark.parametrize(
    ("options", "error", "word"),
    [
        ({"precondition": "ilu"}, ValueError, "precondition"),
        ({"precondition": "jacobi", "M": np.eye(5)}, ValueError, "precondition"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"maxiter": 1.5}, TypeError, "maxiter"),
        ({"x0": np.ones(4)}, ValueError, "x0"),
        ({"x0": "b"}, ValueError, "x0"),
        ({"M": np.eye(4)}, ValueError, "M"),
        ({"callback": 3}, TypeError, "callback"),
        ({"rng": "seed"}, TypeError, "rng"),
        ({"radius": 0}, ValueError, "radius"),
        ({"radius": 1, "x0": np.ones(5)}, ValueError, "x0"),
        ({"tol": 1e-3}, TypeError, "tol"),
    ],
)
def test_bad_arguments_are_named(options, error, word):
    with pytest.raises(error, match=word):
        randlin.cg(T(5), np.ones(5), **options)
