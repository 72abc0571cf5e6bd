"""Reading files."""

import gzip
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from bench import Kind, Race, benchmark
from randlin._cli._files._formats import contents

KINDS = {"": Kind.FILES}
ROWS, ENTRIES = 100_000, 1_000_000


@benchmark("Matrix Market, a million entries, {}", each=["general", "symmetric", "gzipped"])
def matrix_market(kind):
    """Both go from the file's name to a matrix in coordinate form."""
    rng = np.random.default_rng(0)
    rows, columns = rng.integers(ROWS, size=(2, ENTRIES))
    symmetric = kind == "symmetric"
    if symmetric:
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
    A = sp.csc_array((rng.standard_normal(ENTRIES), (rows, columns)), shape=(ROWS, ROWS))
    if symmetric:
        A = A + sp.tril(A, -1).T

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "A.mtx")
        scipy.io.mmwrite(path, A, symmetry="symmetric" if symmetric else "general")
        if kind == "gzipped":
            plain, path = path, path.with_suffix(".mtx.gz")
            path.write_bytes(gzip.compress(plain.read_bytes(), compresslevel=6))
        yield Race(
            ours=lambda: contents(path)[0].load(),
            peers={"scipy.io.mmread": lambda: scipy.io.mmread(path)},
            error=lambda read: abs(read - A).max(),
            floors={"scipy.io.mmread": 1 / 1.5},
        )
