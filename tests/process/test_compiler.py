"""``--compile``, the compiler switched off, and a Numba whose insides have changed."""

import numpy as np
import pytest

from randlin import _cli
from randlin._cli import _warm_up
from tests.process.common import run


@pytest.mark.slow
def test_compile_reaches_every_kernel():
    # It uses the suite's cache. The stages for 64-bit indices repeat the calls of those for 32.
    script = """
        import pkgutil
        from numba.extending import is_jitted
        from randlin._cli import _warm_up, main

        stages = [stage for stage in _warm_up.stages() if "64-bit" not in stage[0]]
        _warm_up.stages = lambda: stages
        assert main(["--compile"]) == 0

        names = [module.name for module in pkgutil.iter_modules(_kernels.__path__)]
        modules = [getattr(_kernels, name) for name in names if not name.startswith("_")]
        jitted = {f for module in modules for f in vars(module).values() if is_jitted(f)}
        kernels = {f for f in jitted if f.targetoptions.get("nogil")}
        reached = {f for f in kernels if f.signatures}
        for _ in jitted:  # A cached kernel holds the code of all that it calls.
            for f in list(reached):
                scope = f.py_func.__globals__
                called = [scope.get(name) for name in f.py_func.__code__.co_names]
                reached.update(filter(is_jitted, called))
        assert len(kernels) > 50
        print("missed:", *sorted(f"{f.__module__}.{f.__name__}" for f in kernels - reached))
    """
    *_, place, missed = run(script).splitlines()
    assert place.startswith("The cache is in ")
    assert missed == "missed:", "add a call that reaches these to randlin/_cli/_warm_up.py"


@pytest.mark.parametrize("bits", [32, 64])
def test_compile_makes_its_calls_for_each_width_of_index(bits, monkeypatch):
    seen = set()

    def note(layout):
        A = layout(_warm_up.gallery.poisson((3, 3)))
        seen.add((A.format, A.indptr.dtype, A.indices.dtype))

    monkeypatch.setattr(_warm_up, "_small", note)
    for name, calls in _warm_up.stages():
        if name.startswith("CS") and f"{bits}-bit" in name:
            calls()
    assert seen == {(form, *[np.dtype(f"int{bits}")] * 2) for form in ("csr", "csc")}


@pytest.mark.slow
def test_compile_fails_if_it_cannot_keep_the_code(tmp_path):
    (tmp_path / "file").touch()
    script = """
        from randlin._cli import _warm_up, main

        _warm_up.stages = lambda: [("one kernel", product)]
        sys.stderr = sys.stdout
        print(main(["--compile"]))
    """
    *_, message, status = run(script, NUMBA_CACHE_DIR=tmp_path / "file").splitlines()
    assert status == "2" and "cannot be saved" in message and str(tmp_path) in message


@pytest.mark.parametrize("more", [["A.mtx"], ["--rtol", "1e-3"]])
def test_compile_stands_alone(more, capsys):
    assert _cli.main(["--compile", *more]) == 2
    assert "--compile takes no files and no other options" in capsys.readouterr().err


@pytest.mark.slow
def test_solves_with_the_compiler_switched_off():
    script = """
        import warnings
        from randlin import gallery

        warnings.simplefilter("error", RuntimeWarning)
        grid, flow = gallery.poisson((5, 5)), gallery.convection_diffusion((5, 5))
        tall = gallery.tall_sparse(40, 6, per_row=4, condition=3)

        def check(solver, A, columns=(), **options):
            x = np.random.default_rng(0).standard_normal((A.shape[1], *columns))
            assert np.allclose(solver(A, A @ x, **options).x, x, atol=1e-2), (solver, options)

        for name in (None, "jacobi", "approximate_cholesky", "symmetric_sweep", "multigrid"):
            check(randlin.solve, grid, (8,), precondition=name)
        for name in (None, "equilibration", "diagonal_ilu", "kaczmarz_sweep"):
            check(randlin.gmres, flow, precondition=name)
        check(randlin.cg, randlin.KernelOperator(tall.toarray(), ridge=1.0))
        for A in (tall, tall.tocsc(), tall.toarray(), tall * (1 + 1j)):
            check(randlin.cg, randlin.GramOperator(A))
            for name in (None, "sketch", "scaling"):
                check(randlin.lsqr, A, precondition=name)
                check(randlin.lsmr, A, precondition=name)
            for size in (1, 3):
                check(randlin.kaczmarz, A, block_size=size, maxiter=500)
                check(randlin.coordinate_descent_ls, A, block_size=size, maxiter=500)
            check(randlin.kaczmarz, A, probabilities="greedy", maxiter=500)
        check(randlin.kaczmarz, tall, bounds=(-9, 9), quantile=1, maxiter=500)
        check(randlin.coordinate_descent, grid, bounds=(-9, 9), maxiter=500)
        for A in (grid, flow):
            for solver in (randlin.minres, randlin.bicgstab, randlin.lgmres, randlin.gcrotmk):
                check(solver, grid if solver is randlin.minres else A)
        for solver in (randlin.extended_kaczmarz, randlin.gaussian_kaczmarz, randlin.gaussian_ls):
            check(solver, tall, maxiter=500)
        for solver in (randlin.randomized_newton, randlin.gaussian_pd):
            check(solver, grid, maxiter=500)

        # These have no narrow band, and the last needs pivoting.
        rng = np.random.default_rng(0)
        wide = sparse.random_array((300, 300), density=0.008, random_state=rng).tocsr()
        wide += 4 * sparse.eye_array(300)
        for A in (wide + wide.T, wide * 1j, wide[rng.permutation(300)]):
            M, b = randlin.preconditioners.Factorization(A), A @ np.ones(300)
            assert np.allclose(M @ b, 1) and ("supernodal" in repr(M)) == A.diagonal().all()
        assert np.allclose(randlin.spsolve(A, b), 1)
        print(hasattr(_kernels.vector.sum_squares, "signatures"))
    """
    assert run(script, NUMBA_DISABLE_JIT=1) == "False"


# Each line takes away something that `_internals` uses.
CHANGES = {
    "no way to save": "del numba.core.compiler.CompileResult._reduce",
    "no way to load": "del numba.core.compiler.CompileResult._rebuild",
    "no lock, no _nrt": "del compiler_lock.global_compiler_lock; cpu.CPUTargetOptions = object",
}


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_kernels_run_on_a_numba_with_other_insides(change, tmp_path):
    script = f"""
        import numba
        from numba.core import compiler_lock, cpu

        numba.njit(lambda: 0)()
        lock, options = compiler_lock.global_compiler_lock, cpu.CPUTargetOptions
        {CHANGES[change]}
        _kernels.sweeps
        # Numba itself needs these two.
        compiler_lock.global_compiler_lock, cpu.CPUTargetOptions = lock, options
        product()
        lean = [f for f in vars(_kernels.sweeps).values() if hasattr(f, "targetoptions")]
        options = _kernels._compile._PART, *(f.targetoptions for f in lean)
        print(compilations(), any("_nrt" in given for given in options))
    """
    if change == "no way to load":
        run("product()", NUMBA_CACHE_DIR=tmp_path)
    assert run(script, NUMBA_CACHE_DIR=tmp_path) == f"1 {'_nrt' not in change}"


def test_a_dispatcher_without_the_expected_parts_is_left_as_it_is():
    from randlin._kernels._internals import adopt

    def dispatcher():
        pass

    adopt(dispatcher)
    assert vars(dispatcher) == {}


@pytest.mark.slow
@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_is_told_once_of_a_first_compilation(terminal, tmp_path):
    script = f"""
        import io

        sys.stderr = io.StringIO()
        sys.stderr.isatty = lambda: {terminal}
        randlin.cg(np.diag([1.0, 2.0]), [1.0, 1.0], precondition=None)
        print(sys.stderr.getvalue().count("compiling"))
    """
    first, later = (int(run(script, NUMBA_CACHE_DIR=tmp_path)) for _ in range(2))
    assert (first, later) == (terminal, 0)
