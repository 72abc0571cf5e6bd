"""What users wrote against a release, and what they pickled with it, keeps working."""

import inspect
import pickle
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import randlin
from randlin import gallery
from randlin._cli import main
from tests.definite.problems import gaussian, residual

DATA = Path(__file__).parent / "data"
INTERFACE = [
    line
    for release in sorted(DATA.glob("interface-*.txt"))
    for line in release.read_text(encoding="utf-8").splitlines()[1:]
]

FOR_CG = ["jacobi", "approximate_cholesky", "symmetric_sweep", "multigrid"]
FOR_CG += ["pivoted_cholesky", "nystrom", "incomplete_cholesky", "factorization"]
FOR_GMRES = ["equilibration", "diagonal_ilu", "multigrid", "kaczmarz_sweep", "incomplete_lu"]
FOR_LEAST_SQUARES = ["sketch", "scaling", "sweeps", "reorthogonalise"]
METHODS = ["solve", "cg", "gmres", "lsqr", "lsmr", "kaczmarz", "extended_kaczmarz"]
METHODS += ["coordinate_descent", "coordinate_descent_ls", "randomized_newton"]
METHODS += ["gaussian_kaczmarz", "gaussian_ls", "gaussian_pd"]

# The pickled results solve these systems, with right-hand sides that count up from zero.
SQUARE = np.diag(np.arange(4.0, 10)) - np.eye(6, k=1) - np.eye(6, k=-1)
TALL = np.vstack([SQUARE, np.ones((2, 6))])
PICKLED = {
    "cg": (SQUARE, np.arange(6.0), "x info"),
    "lsqr": (TALL, np.arange(8.0), "x istop itn r1norm r2norm anorm acond arnorm xnorm var"),
    "lsmr": (TALL, np.arange(8.0), "x istop itn normr normar normA condA normx"),
    "solve": (SQUARE, np.arange(18.0).reshape(6, 3), "x info"),
}
DETAILS = "x info converged status message method iterations residual_norm history products sweep"


@pytest.mark.parametrize("line", INTERFACE, ids=lambda line: line.partition("(")[0])
def test_a_name_keeps_its_arguments(line):
    """New arguments must be optional, and keyword-only."""
    name, _, arguments = line.partition("(")
    found = attrgetter(name)(randlin)
    owner, _, last = name.rpartition(".")
    home = attrgetter(owner)(randlin) if owner else randlin
    assert last in (home.__all__ if inspect.ismodule(home) else dir(home))
    if not arguments:
        return

    stub = eval(f"lambda {arguments[:-1]}: None", {"float64": np.float64})
    released = inspect.signature(stub).parameters
    kept = []
    for each in inspect.signature(found).parameters.values():
        if each.name in released:
            kept.append(each.replace(annotation=each.empty))
        else:
            assert each.kind is each.KEYWORD_ONLY and each.default is not each.empty, each
    assert kept == list(released.values())


def test_a_status_keeps_its_value():
    names = [name.partition(".")[2] for name in INTERFACE if name.startswith("Status.")]
    assert [randlin.Status(name.lower()).name for name in names] == names != []


@pytest.mark.parametrize(
    ("solver", "precondition"),
    [(solver, name) for solver in ("cg", "solve") for name in ["auto", None, *FOR_CG]]
    + [("gmres", name) for name in ["auto", None, *FOR_GMRES]]
    + [("solve", name) for name in FOR_GMRES if name not in FOR_CG],
)
def test_a_preconditioner_of_a_square_system_keeps_its_name(solver, precondition):
    A, b = gallery.poisson((9, 11)), gaussian(99)
    result = getattr(randlin, solver)(A, b, rtol=1e-8, precondition=precondition)
    assert result.converged and residual(A, result.x, b) <= 1e-8


@pytest.mark.parametrize("solver", ["lsqr", "lsmr", "solve"])
@pytest.mark.parametrize("precondition", ["auto", None, *FOR_LEAST_SQUARES])
def test_a_preconditioner_of_least_squares_keeps_its_name(solver, precondition):
    A, b = gallery.tall_sparse(400, 30, condition=2), gaussian(400)
    options = {"rtol": 1e-10} if solver == "solve" else {"atol": 1e-10, "btol": 1e-10}
    result = getattr(randlin, solver)(A, b, precondition=precondition, **options)
    assert result.converged
    assert_allclose(result.x, np.linalg.lstsq(A.toarray(), b)[0], rtol=1e-5, atol=1e-6)


@pytest.fixture
def saved_system(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", SQUARE)
    np.save("b.npy", SQUARE @ np.arange(6.0))
    np.savez("both.npz", K=SQUARE, other=np.eye(6), f=SQUARE @ np.arange(6.0), g=np.ones(6))


@pytest.mark.usefixtures("saved_system")
@pytest.mark.parametrize(
    "arguments",
    [
        "A.npy b.npy -o x.npy",
        "both.npz --a-name K --b-name f --output x.npy",
        "A.npy b.npy -o x.npy --rtol 1e-12 --maxiter 50 --seed 3 --scipy-seconds 0",
        *(f"A.npy b.npy -o x.npy --method {method} --maxiter 5000" for method in METHODS),
    ],
)
def test_the_command_line_keeps_its_flags(arguments):
    assert main(arguments.split()) == 0
    assert_allclose(np.load("x.npy"), np.arange(6.0), atol=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("saved_system")
def test_the_command_line_plots():
    assert main(["A.npy", "--plot", "history.svg"]) == 0
    assert "<svg" in Path("history.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize("flag", ["--version", "--help", "-h"])
def test_the_command_line_describes_itself(flag, capsys):
    with pytest.raises(SystemExit) as stop:
        main([flag])
    assert stop.value.code == 0
    assert (randlin.__version__ if flag == "--version" else "--rtol") in capsys.readouterr().out


def unpickled(solver):
    return pickle.loads((DATA / f"result-0.1.0-{solver}.pickle").read_bytes())


@pytest.mark.parametrize("solver", PICKLED)
def test_a_pickled_result_opens_whole(solver):
    A, b, fields = PICKLED[solver]
    result = unpickled(solver)
    assert isinstance(result, randlin.Result)
    assert_equal(tuple(result), attrgetter(*fields.split())(result))
    assert_allclose(result.x, np.linalg.lstsq(A, b)[0], rtol=1e-9)
    assert_allclose(result.residual_norm, np.linalg.norm(b - A @ result.x, axis=0), atol=1e-13)
    assert np.all(result.converged) and not np.any(result.info)
    assert np.all(result.status == randlin.Status.CONVERGED)

    several = solver == "solve"
    story = (
        ("Cholesky (LAPACK)", [1, 1, 1], 5) if several else (solver, 6, 7 if A is SQUARE else 15)
    )
    assert_equal((result.method, result.iterations, result.products), story)
    assert np.shape(result.history) == ((3, 2) if several else (7,))
    assert_allclose(np.asarray(result.history)[..., 0], np.linalg.norm(b, axis=0))
    assert result.sweep == 1 and result.message and result.message in repr(result)


@pytest.mark.parametrize("solver", PICKLED)
def test_a_pickled_result_has_what_a_new_one_has_and_pickles_again(solver):
    A, b, _ = PICKLED[solver]
    old, new = unpickled(solver), getattr(randlin, solver)(A, b)
    assert len(old) == len(new)
    assert [name for name in dir(new) if name[0] != "_" and not hasattr(old, name)] == []
    details = attrgetter(*DETAILS.split())
    assert_equal(details(pickle.loads(pickle.dumps(old))), details(old))
