"""Real matrices for the tests and the benchmarks.

They live outside the repository, as ``KIND/NAME.mtx.gz`` under the folder that the environment
variable ``RANDLIN_MATRICES`` names. ``NAME_b.mtx.gz`` holds a right-hand side where there is one.
"""

import functools
import os
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

REPOSITORY = Path(__file__).resolve().parents[1]
FOLDER = Path(os.environ.get("RANDLIN_MATRICES") or REPOSITORY.parent / "shared" / "matrices")
ABSENT = f"no matrices in {FOLDER}: set RANDLIN_MATRICES to their folder"
SUFFIX = ".mtx.gz"


def available():
    """Return whether the folder of matrices exists."""
    return any(FOLDER.glob(f"*/*{SUFFIX}"))


def names(*kinds, folder=FOLDER):
    """List the matrices of these kinds as "kind/name"; the list is empty without the folder."""
    stems = (
        f"{kind}/{path.name.removesuffix(SUFFIX)}"
        for kind in kinds
        for path in sorted((folder / kind).glob(f"*{SUFFIX}"))
    )
    return [stem for stem in stems if not stem.endswith("_b")]


def load(name, *, seed=0, folder=FOLDER):
    """Return a fresh ``(A, b)`` for "kind/name", with A as a ``csr_array``.

    A graph gives its Laplacian. Without a stored right-hand side, b is Gaussian for a
    least-squares problem, and the image of a Gaussian vector otherwise.
    """
    kind = name.partition("/")[0]
    A = scipy.sparse.csr_array(_read(folder, name), copy=True)
    A = A.astype(np.result_type(A.dtype, np.float64), copy=False)
    if kind == "graph":
        A = scipy.sparse.csr_array(scipy.sparse.diags_array(A.sum(axis=1)) - A)
    A.sum_duplicates()

    if (folder / f"{name}_b{SUFFIX}").exists():
        b = _read(folder, f"{name}_b")
        b = b.toarray() if scipy.sparse.issparse(b) else b
        return A, b[:, 0].astype(np.result_type(b.dtype, np.float64))
    rng = np.random.default_rng(seed)
    if kind == "least-squares":
        return A, rng.standard_normal(A.shape[0])
    return A, A @ rng.standard_normal(A.shape[1])


@functools.cache
def _read(folder, name):
    if not available():
        raise FileNotFoundError(ABSENT)
    path = folder / f"{name}{SUFFIX}"
    try:
        return scipy.io.mmread(path, spmatrix=False)
    except TypeError:  # SciPy 1.14 has no such keyword.
        return scipy.io.mmread(path)
