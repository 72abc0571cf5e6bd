"""The randomized Nyström approximation, from products alone."""

import numpy as np

from randlin import _checks
from randlin._problem import Problem, as_problem
from randlin._problem._cache import Key
from randlin._problem._samples import Sample
from randlin._typing import Array, MatrixLike, Seed
from randlin._vectors import gaussian, magnitude
from randlin.preconditioners._candidate import Quote
from randlin.preconditioners._entries import SOME_ENTRIES, search_is_dear
from randlin.preconditioners._randomized._low_rank import LowRank, LowRankFactor
from randlin.preconditioners._structured._fourier import convolution
from randlin.preconditioners._structured._scaling import ESTIMATE, uneven_rows

# Growth stops when as many rows again would capture less than this share of what is left.
_SHARE = 0.15
# The times as long that it waits where another structure has shown.
_AFTER_OTHERS = 4


class NystromFactor(LowRankFactor):
    """Rows from products with Gaussian vectors: block Cholesky in a random basis."""

    title = "Nystrom"
    key = Key[LowRankFactor]()
    first_rank = 6
    first_wait = 15.0
    _share = 1.0

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        estimate = problem.cache.get(ESTIMATE)
        self.scaling = None if estimate is None else abs(estimate).astype(np.float64) ** -0.5
        self._shared = problem.samples.taken if estimate is None else []

    @classmethod
    def cost(cls, problem: Problem) -> Quote | None:
        sparse = problem.prober.is_sparse or SOME_ENTRIES in problem.cache
        if not (problem.known.multiplies and problem.signed) or sparse:
            return None
        if (cost := super().cost(problem)) is None or cls.key in problem.cache:
            return cost
        # What the shared products have shown goes before a gamble.
        shown = (
            ESTIMATE not in problem.cache
            and search_is_dear(problem)
            and (uneven_rows(problem) is not None or convolution(problem))
        )
        return cost._replace(wait=cost.wait * (_AFTER_OTHERS if shown else 1))

    def decays(self) -> bool:
        # Each row costs as much as an iteration, so it must take a visible share of the trace.
        return super().decays() and self._share > _SHARE

    def _sketch(self, count: int, shared: list[Sample]) -> tuple[Array, Array]:
        """Return so many random vectors, and their images under the scaled A."""
        A, scaling = self.A, 1.0 if self.scaling is None else self.scaling[:, None]
        Omega = gaussian(self.rng, (A.shape[0], count - len(shared)), A.dtype)
        Y = scaling * A.matmat((scaling * Omega).astype(A.dtype)) if Omega.size else Omega
        Omega = np.column_stack([Omega, *(z for z, _ in shared)])
        Y = np.column_stack([Y, *(y for _, y in shared)])
        return Omega, Y.astype(self.F.dtype)

    def _next_rows(self, F: Array, count: int) -> Array:
        Omega, Y = self._sketch(count, [] if len(F) else self._shared[:count])
        _checks.finite(Y, "A")
        if not len(F):
            if not 1e-100 < magnitude(Y) < 1e100:
                raise _checks.UnsuitableError("the products of A are zero or in extreme units")
            quadratic = float(np.einsum("ij,ij->", Omega, Y).real) / count
            self.sign, self.first_trace = (1 if quadratic >= 0 else -1), abs(quadratic)
        G = self.sign * Y.conj().T - (F @ Omega).conj().T @ F
        values, vectors = np.linalg.eigh(G @ Omega)
        kept = values > self.noise * self.first_trace * count
        new = (vectors[:, kept] / np.sqrt(values[kept])).conj().T @ G
        # Rotate to orthogonal rows of falling size, so that the last ones tell where the edge is.
        sizes, vectors = np.linalg.eigh(new @ new.conj().T)
        # A Gaussian quadratic form estimates the trace. The least one is that of what is left.
        self.trace = max(float(values.mean() - sizes.sum()), float(values[0]) / 2)
        if kept.any():
            self._share = float(sizes.sum() / values.mean()) * max(len(F) / count, 1)
        self.exhausted |= not kept.all()
        return np.asarray(vectors[:, ::-1].conj().T @ new)


class Nystrom(LowRank):
    """An approximate inverse of an operator whose spectrum decays, from `rank` products.

    Where rows can be read, `PivotedCholesky` does the same job for less.

    Parameters
    ----------
    A : array, sparse matrix or operator
        Hermitian and semidefinite, of either sign.
    rank : int, optional
        The rank of the approximation. By default it doubles until the rest of the spectrum is flat.
    rng : seed or Generator, optional
        The source of randomness.
    memory : float, optional
        The most bytes that the set-up may take, by default a share of the machine's.

    References
    ----------
    Z. Frangella, J. A. Tropp and M. Udell, "Randomized Nyström preconditioning", 2023.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> from scipy.sparse.linalg import aslinearoperator, cg
    >>> X = np.random.default_rng(0).standard_normal((400, 20)) * np.logspace(0, 2, 20)
    >>> A = aslinearoperator(X @ X.T + np.eye(400))
    >>> cg(A, np.ones(400), M=randlin.preconditioners.Nystrom(A), maxiter=15)[1]
    0
    """

    _stored_as = "preconditioners.Nystrom"

    def __init__(
        self, A: MatrixLike, *, rank: int | None = None, rng: Seed = 0, memory: float | None = None
    ) -> None:
        super().__init__(self._grown(NystromFactor(as_problem(A, rng, memory)), rank))


NYSTROM = NystromFactor.candidate("nystrom")
