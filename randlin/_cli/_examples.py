"""The problems that are solved when no file is given."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from randlin import gallery
from randlin._cli._compare import Problem
from randlin._typing import Block


def examples(seed: int) -> Iterator[Problem]:
    """Yield real problems from PyAMG's collection, then larger ones from the gallery."""
    from pyamg.gallery import load_example

    rng = np.random.default_rng(seed)

    def consistent(title: str, A: Block, method: str) -> Problem:
        return Problem(title, A, A @ rng.standard_normal(A.shape[1]), method)

    for name, method in [("unit_cube", "coordinate_descent"), ("recirc_flow", "gmres")]:
        yield consistent(f"PyAMG's example {name}", csr_array(load_example(name)["A"]), method)
    yield consistent("Tall Gaussian system", rng.standard_normal((100_000, 100)), "kaczmarz")
    grid = gallery.weighted_grid((150, 150), decades=4, rng=rng)
    yield consistent("Grid Laplacian, weights over four decades", grid, "cg")
    A = gallery.tall_dense(20_000, 200, condition=100, rng=rng)
    b = A @ rng.standard_normal(A.shape[1]) + 1e-5 * rng.standard_normal(A.shape[0])
    yield Problem("Least squares with noisy b, condition number 100", A, b, "lsqr")
