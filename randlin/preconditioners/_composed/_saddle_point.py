"""Block preconditioning of saddle points."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from randlin import _checks
from randlin._lazy import lazy
from randlin._operators import SparseMatrix
from randlin._problem import Problem, as_problem, fact
from randlin._problem._budget import LOOK, out_of_cache
from randlin._problem._constraints import constraints
from randlin._stored import State, pack, unpack
from randlin._typing import Array, MatrixLike, Seed
from randlin._vectors import noise
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Quote
from randlin.preconditioners._incomplete_factors._incomplete_cholesky import IncompleteCholesky
from randlin.preconditioners._incomplete_factors._incomplete_lu import IncompleteLU
from randlin.preconditioners._multilevel._multigrid import Multigrid
from randlin.preconditioners._randomized._approximate_cholesky import ApproximateCholesky
from randlin.preconditioners._relaxation._equilibration import scaled
from randlin.preconditioners._relaxation._jacobi import inverse_diagonal

# The first block is taken for its diagonal if its rows sum to this share of it, as a mass matrix's
# do. Less saves a multigrid hierarchy more often, and costs steps.
_MASS_LIKE = 0.2
# Below this share the sums are taken for zero, which saves forming the Schur complement.
_NO_MASS = 1e-5
# The quantile of the sums that counts. It lies above the vertices of quadratic elements, which
# have no mass, and below the rows on a boundary.
_TYPICAL = 0.35
# A skew part of F beyond this share of its diagonal is convection, which takes many more steps.
_SKEW = 0.03
# Under viscosity, the inverse Schur complement over that of the diagonal of H D^-1 G.
_VISCOUS = 0.4
# Up to this share of positive couplings, random elimination beats an incomplete factor.
_LAPLACIAN = 0.02
# The products that a look at the blocks costs.
_LOOKING = 12


class _Blocks(NamedTuple):
    """What sets the method and its cost."""

    second: Array  # Marks the constraints.
    mass: float  # The share of its diagonal entry that a typical row of F sums to.
    hermitian: bool  # Whether F nearly is.
    terms: float  # The multiplications that form H D^-1 G.


@fact
def _blocks(problem: Problem) -> _Blocks | None:
    if (second := constraints(problem)) is None:
        return None
    problem.budget.charge(_LOOKING * problem.known.work + LOOK)
    A, first = problem.dominance.A.csr, ~second
    diagonal, v = A.diagonal()[first], first * noise(np.random.default_rng(0), len(first), float)
    with np.errstate(all="ignore"):
        sums = abs((A @ first.astype(A.dtype))[first] / diagonal)
        skew = abs((A @ v - (A.T @ v).conj())[first] / diagonal)
        mass, hermitian = np.quantile(sums, _TYPICAL, method="lower"), skew.mean() < _SKEW
    counts = np.bincount(A[second].indices, minlength=len(first))[first].astype(float)
    return _Blocks(second, float(mass), bool(hermitian), float(counts @ counts))


class SaddlePoint(Preconditioner):
    """An approximate block factorization of ``[[F, G], [H, -C]]``, where C is zero or small.

    The constraints are found from the diagonal, wherever they stand among the unknowns: their
    entries are zero, tiny, or of the rarer sign. With D the diagonal of F, the Schur complement is
    modelled on ``S = C + H D^-1 G``.

    - If F is like a mass matrix, as in Darcy flow and interior-point methods, D stands for it, and
      S gets an approximate or incomplete factor.
    - If F is like a Laplacian, as in Stokes flow, it gets a multigrid cycle, and the diagonal of S
      stands for the Schur complement. A factor of S is added in proportion to any mass in F.

    The result is not symmetric, so use it with GMRES. It has no adjoint. Under strong convection
    `IncompleteLU` does better.

    Parameters
    ----------
    A : array, sparse matrix or operator
        A square matrix. The entries of an operator are recovered by probing, or else read at one
        product a column.
    rng : seed or Generator, optional
        The source of randomness.
    memory : float, optional
        The most bytes that the set-up may take, by default a share of the machine's.

    References
    ----------
    M. Benzi, G. H. Golub and J. Liesen, "Numerical solution of saddle point problems", 2005.

    J. Cahouet and J.-P. Chabard, "Some fast 3D finite element solvers for the generalized Stokes
    problem", 1988.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import sparse
    >>> from scipy.sparse.linalg import gmres
    >>> from randlin.preconditioners import SaddlePoint
    >>> B = sparse.eye_array(99, 100) - sparse.eye_array(99, 100, k=1)
    >>> A = sparse.block_array([[sparse.eye_array(100), B.T], [B, None]])
    >>> gmres(A, np.ones(199), M=SaddlePoint(A), restart=3, maxiter=1)[1]
    0
    """

    _viscous: Any = None
    _stored_as = "preconditioners.SaddlePoint"
    _stored_names = ("_first", "_second", "_inverse", "_viscous", "_mass", "_F", "_S")
    _other_names = ("_G", "_H", "_operands")

    def __init__(self, A: MatrixLike, *, rng: Seed = 0, memory: float | None = None) -> None:
        problem = as_problem(A, rng, memory)
        entries = problem.require_entries(by_columns=True)
        super().__init__(entries)
        if (blocks := _blocks(problem)) is None:
            raise _checks.UnsuitableError("A is no saddle point: its diagonal shows no constraints")
        held = _bytes(problem, blocks)
        _checks.within_memory(held, "a block factorization of A", problem.memory)
        examine = partial(problem.part, memory=problem.memory - held / 2)
        csr = entries.csr.astype(np.promote_types(self.dtype, np.float64), copy=False)
        self._first = first = np.flatnonzero(~blocks.second)
        self._second = second = np.flatnonzero(blocks.second)
        top, bottom = csr[first], csr[second]
        self._G, self._H, corner = top[:, second], bottom[:, first], bottom[:, second]
        self._inverse = inverse_diagonal(csr.diagonal()[first])
        HD = scaled(self._H, np.ones(len(second)), self._inverse)
        self._F = self._S = None
        self._mass = 1.0
        if blocks.mass < _MASS_LIKE:
            self._F, self._mass = _for_stiffness(examine(top[:, first])), blocks.mass
            diagonal = HD.multiply(self._G.T).sum(axis=1) / _VISCOUS - corner.diagonal()
            self._viscous = inverse_diagonal(diagonal)
        if self._mass > _NO_MASS:
            self._S = _for_complement(examine(HD @ self._G - self._mass * corner))
        parts = sum(part._work for part in (self._F, self._S) if part is not None)
        self._work = parts + self._G.nnz * (2 if self._F is None else 1) + 12 * self.shape[0]

    def _to_stored(self) -> State:
        return super()._to_stored() | {"G": pack(self._G), "H": pack(self._H)}

    def _from_stored(self, state: State) -> None:
        super()._from_stored(state)
        self._G, self._H = unpack(state["G"]), unpack(state["H"])

    @lazy
    def _operands(self) -> tuple[Any, ...]:
        """The two sets of unknowns, as slices where they have no gaps, and G and H."""
        sets = (
            slice(each[0], each[-1] + 1) if each[-1] - each[0] < len(each) else each
            for each in (self._first, self._second)
        )
        return *sets, *(SparseMatrix(block, rescale=False) for block in (self._G, self._H))

    def _apply(self, r: Array, out: Array) -> None:
        if r.dtype != (wide := np.promote_types(r.dtype, np.float64)):
            self._apply_as(wide, r, out)
            return
        first, second, G, H = self._operands
        f, g = r[first], r[second]
        if self._F is None:
            assert self._S is not None
            p = self._S.matvec(H.matvec(self._inverse * f) - g)
            u = self._inverse * (f - G.matvec(p))
        else:  # The lower factor is left out: it saves few steps, and would cost a second cycle.
            p = -self._viscous * g
            if self._S is not None:
                p -= self._mass * self._S.matvec(g)
            u = self._F.matvec(f - G.matvec(p))
        out[first], out[second] = u, p

    def _details(self) -> dict[str, Any]:
        first, complement = (
            "diagonal" if M is None else type(M).__name__ for M in (self._F, self._S)
        )
        return {"constraints": len(self._second), "first": first, "complement": complement}


def _for_stiffness(F: Problem) -> Preconditioner:
    return Multigrid(F, method=None) if F.definite else IncompleteLU(F)


def _for_complement(S: Problem) -> Preconditioner:
    if not S.definite:
        return IncompleteLU(S)
    if (
        S.dominance.near_m_matrix
        and S.dominance.positive_couplings <= _LAPLACIAN
        and S.A.dtype.kind != "c"
    ):
        return ApproximateCholesky(S, split=2)
    return IncompleteCholesky(S)


def _bytes(problem: Problem, blocks: _Blocks) -> float:
    terms = blocks.terms if blocks.mass > _NO_MASS else 0
    entries = 6 * problem.known.work + 2 * min(terms, float(blocks.second.sum()) ** 2)
    return entries * (20 if problem.A.dtype.kind == "c" else 12)


def _cost(viscous: bool, problem: Problem) -> Quote | None:
    if (A := problem.sparse) is None:
        return None
    if (blocks := _blocks(problem)) is None or viscous != (blocks.mass < _MASS_LIKE):
        return None
    n, size = A.shape[0], _bytes(problem, blocks)
    if viscous:
        setup, step, steps = 100 * A.work + 400 * n + 6e6, 3 * A.work + 25 * n + 1e5, 40
    else:
        setup = 25 * A.work + 110 * blocks.terms + 3e6
        step = A.work + 2 * blocks.terms + 8 * n + 4e4
        setup, step = out_of_cache(n) * setup, out_of_cache(n) * step  # As any incomplete factor.
        steps = 14 if blocks.mass == 1 else 27  # A diagonal F is inverted exactly.
    return Quote(setup, step, steps if blocks.hermitian else 300, size)


SADDLE_POINT = Candidate(
    "saddle_point",
    "a block factorization",
    "general",
    partial(_cost, False),
    SaddlePoint,
    named=True,
    reusable=True,
)
VISCOUS_SADDLE_POINT = replace(
    SADDLE_POINT, name="viscous_saddle_point", formula=partial(_cost, True), named=False
)
