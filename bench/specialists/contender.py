"""Time one contender on one stored system, and print a line of JSON.

It runs in the contender's own environment, so it imports nothing of the project's but randlin for
randlin's turn. Each time starts from a SciPy CSR matrix, and ends with x in the caller's order.
"""

import ctypes
import json
import re
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee


def load(path):
    with np.load(path) as stored:
        arrays = dict(stored)
    A = sp.csr_array(tuple(map(arrays.pop, ("data", "indices", "indptr"))), arrays.pop("shape"))
    return SimpleNamespace(A=A, **{k: v if v.ndim else v.item() for k, v in arrays.items()})


def error(system, x):
    """Return the relative residual, of the normal equations for least squares."""
    r, b = system.b - system.A @ x, system.b
    if system.kind == "least-squares":
        r, b = system.A.T @ r - system.damp**2 * x, system.A.T @ b
    return float(np.linalg.norm(r) / np.linalg.norm(b))


def refined(system, solve, rtol):
    A, b = system.A, system.b
    x = solve(b)
    for _ in range(10):
        if np.linalg.norm(r := b - A @ x) <= rtol * np.linalg.norm(b):
            break
        x += solve(r)
    return x


def ours(system, rtol):
    import randlin

    if system.kind == "least-squares":
        result = randlin.solve(system.A, system.b, rtol=rtol, damp=system.damp)
    else:
        solver = randlin.cg if system.kind == "spd" else randlin.gmres
        result = solver(system.A, system.b, rtol=rtol)
    system.story = {"method": result.method, "steps": result.iterations, "unknowns": len(result.x)}
    return result.x


def cholmod(system, rtol, order="amd"):
    from sksparse.cholmod import cho_factor

    A, shift = system.A, 0.0
    if system.kind == "least-squares":
        A = sp.csr_array(A.T @ A + system.damp**2 * sp.eye_array(A.shape[1]))
        system, shift = SimpleNamespace(A=A, b=system.A.T @ system.b), 1e-10 * A.diagonal().min()
    return refined(system, cho_factor(A.T, beta=shift, order=order).solve, rtol)


def mumps(system, rtol, order="amf"):
    from mumps import Context

    context = Context()
    context.set_matrix(system.A.tocoo(), symmetric=system.symmetric)
    context.factor(ordering=order)
    return refined(system, context.solve, rtol)


def pardiso(system, rtol):
    """Call MKL itself, since the wrapper takes no complex matrix."""
    from pypardiso import ps

    A, n, is_complex = system.A, len(system.b), system.A.dtype.kind == "c"
    kind = 13 if is_complex else 11
    if system.symmetric:
        kind = 6 if is_complex else 2 if system.kind == "spd" else -2
        # Every diagonal entry must be stored, zeros too.
        A = sp.triu(A, 1, "csr") + sp.eye_array(n, format="csr")
        A.data[A.indptr[:-1]] = system.A.diagonal()
    handle, settings, failure = (
        np.zeros(64, np.int64),
        np.zeros(64, np.int32),
        np.zeros(1, np.int32),
    )
    # Threaded nested dissection, indices from zero, and scaling and matching unless definite.
    settings[[0, 1, 9, 20, 34]] = 1, 3, 8 if system.symmetric else 13, 1, 1
    settings[[10, 12]] = kind != 2

    def call(phase, b):
        x = np.empty_like(b)
        ahead = map(np.int32, ([1], [1], [kind], [phase], [n]))
        rest = A.data, A.indptr, A.indices, np.int32([0]), np.int32([1]), settings, np.int32([0])
        arrays = [handle, *ahead, *rest, b, x, failure]
        ps.libmkl["pardiso"](*(ctypes.c_void_p(each.ctypes.data) for each in arrays))
        if failure[0]:
            raise RuntimeError(f"PARDISO's error {failure[0]}")
        return x

    call(12, system.b)
    x = refined(system, lambda b: call(33, b), rtol)
    call(-1, system.b)
    return x


def own_rows(n, size=1):
    from mpi4py.MPI import COMM_WORLD as world

    return slice(*(n // size * (world.rank + k) // world.size * size for k in (0, 1)))


def ours_on_ranks(system, rtol):
    from mpi4py.MPI import COMM_WORLD as world
    from petsc4py import PETSc

    import randlin.distributed

    def reductions():
        names = "VecDot", "VecTDot", "VecMDot", "VecNorm"
        return sum(PETSc.Log.Event(name).getPerfInfo()["count"] for name in names)

    PETSc.Log.begin()
    A = randlin.distributed.from_rows(system.A[own := own_rows(len(system.b))])
    solver, before = randlin.cg if system.kind == "spd" else randlin.gmres, reductions()
    result = solver(A, system.b[own], rtol=rtol)
    system.story = {"method": result.method, "steps": result.iterations}
    system.story["reductions"] = reductions() - before
    A.destroy()
    return np.concatenate(world.allgather(result.x))


def petsc(system, rtol, options, renumber=False):
    """Every rank starts with the whole matrix, and takes its own rows."""
    from mpi4py.MPI import COMM_WORLD as world
    from petsc4py import PETSc

    A, b, modes = system.A, system.b, getattr(system, "modes", None)
    size = 1 if modes is None else 3
    first, last, _ = own_rows(len(b), size).indices(len(b))
    if renumber:
        order = reverse_cuthill_mckee(A, symmetric_mode=True)
        place = np.empty_like(order)
        place[order] = np.arange(len(b))
        rows, b = A[order[first:last]], b[order]
        rows = sp.csr_array((rows.data, place[rows.indices], rows.indptr), rows.shape)
        rows.sort_indices()
    else:
        rows = A[first:last]
    sizes, arrays = [(last - first, len(b))] * 2, (rows.indptr, rows.indices, rows.data)
    matrix = PETSc.Mat().createAIJ(sizes, bsize=size, csr=arrays)
    del rows, arrays
    x, rhs = matrix.createVecs()
    rhs.array[:] = b[first:last]
    if modes is not None:
        basis = np.linalg.qr(modes)[0][first:last]
        vectors = [PETSc.Vec().createWithArray(mode.copy(), sizes[0]) for mode in basis.T]
        matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors))
    ksp = PETSc.KSP().create()
    ksp.setOperators(matrix)
    if options:
        matrix.setOption(PETSc.Mat.Option.SPD, system.kind == "spd")
        ksp.setType("cg" if system.kind == "spd" else "gmres")
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    for name, value in options.items():
        PETSc.Options()[name] = value
    ksp.setTolerances(rtol=rtol, max_it=5000)
    ksp.setFromOptions()
    ksp.solve(rhs, x)
    system.story = {"steps": ksp.its}
    whole = np.concatenate(world.allgather(x.array))
    for made in ksp, matrix:
        made.destroy()
    return whole[place] if renumber else whole


def megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024e-6


def main(path, settings):
    solve, runs = globals()[settings.pop("solver")], settings.pop("runs")
    system, world = load(path), None
    # A small system of the same kind loads the libraries. They are no part of time or memory.
    solve(load(settings.pop("small")), **settings)
    if "mpi4py" in sys.modules:
        world = sys.modules["mpi4py"].MPI.COMM_WORLD
    times, peaks = [], []
    for _ in range(runs):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
        before = megabytes("VmRSS")
        if world:
            world.barrier()
        start = time.perf_counter()
        x = solve(system, **settings)
        times.append(time.perf_counter() - start)
        peak = megabytes("VmHWM") - before
        # A later run of PETSc frees what the first left, and a first of randlin loads kernels.
        peaks = (peaks or world.allgather(peak)) if world else [peak]
    if not world or world.rank == 0:
        given = sum(part.nbytes for part in (system.A.data, system.A.indices, system.A.indptr))
        record = {"seconds": min(times), "megabytes": sum(peaks) + given / 1e6}
        record["megabytes on a rank"] = max(peaks)
        print(json.dumps(record | {"error": error(system, x)} | getattr(system, "story", {})))


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]))
