"""Why the residual of a square system misleads, or has stopped falling."""

import math

import numpy as np

from randlin._convergence import ResidualCriterion
from randlin._krylov._cg import ConjugateGradient
from randlin._problem import Problem, _rounding
from randlin._typing import Array
from randlin._vectors import epsilon, evening, gaussian, inner, noise, norm
from randlin.preconditioners._relaxation._equilibration import equilibrate

# A relative asymmetry beyond this is neither rounding nor the noise of finite differences.
ASYMMETRIC = 1e-2
# A residual within this many roundings of the terms of A x is at the floor.
_ROUNDINGS = 10
# A residual is orthogonal to the range of A if A^H shrinks it to this multiple of sqrt(epsilon).
_ORTHOGONAL = 10
# The bytes that equilibrating takes for each unit of `Matrix.work`, at most.
_COPIES = 32
# Rows count as they are up to this many times a small one.
_EVEN = 10


def rounding(problem: Problem, x: Array) -> float:
    """Return the size of the rounding errors in ``A x``."""
    # Random factors keep the terms from cancelling, whatever the units of the unknowns.
    return epsilon(x.dtype) * norm(problem.known.matvec(x * noise(problem.rng, len(x), x.dtype)))


def nonlinearity(problem: Problem, x: Array) -> float:
    """Return the noise in an operator's ``A x``, which shows in what it loses of linearity."""
    return 0.0 if problem.A.stored else _rounding.rounding(problem.A, x).error / 4


def at_floor(problem: Problem, criterion: ResidualCriterion) -> bool:
    """Tell whether rounding, or noise in the products, explains the best residual."""
    level = max(rounding(problem, criterion.best.x), nonlinearity(problem, criterion.best.x))
    return criterion.huge_rows is None and criterion.best.norm <= _ROUNDINGS * level


def spread(problem: Problem) -> float:
    """Estimate the norm of the largest row over that of a typical one."""
    A = problem.known
    least = float(evening(abs(A.matvec(noise(problem.rng, A.shape[1], A.dtype)))).min())
    return 1 / least if least else math.inf


def asymmetry_met(problem: Problem, cg: ConjugateGradient) -> float:
    """Return the asymmetry of A, or 0 if `cg` moves in a subspace on which A is Hermitian.

    That is so when rows of the identity fix some unknowns, and x0 has their values already.
    """
    if problem.asymmetry <= ASYMMETRIC:
        return problem.asymmetry
    p = cg.p / (norm(cg.p) or 1.0)
    size = norm(image := problem.known.matvec(p)) or 1.0
    defect = abs(inner(p, problem.known.matvec(image / size)) / size - 1)
    return problem.asymmetry if not defect <= ASYMMETRIC**2 else 0.0


def unreachable(problem: Problem, floor: float, criterion: ResidualCriterion) -> bool:
    """Tell whether the part of b in the null space is beyond the tolerance, rounding and noise."""
    system = criterion.system
    return floor > max(
        criterion.trigger, (100 * epsilon(system.dtype) + problem.noise) * system.b_norm
    )


def is_orthogonal(problem: Problem, r: Array) -> bool:
    """Tell whether a residual is orthogonal to the range of A, as far as can be seen.

    An operator is not asked for its adjoint: a residual in its null space blocks GMRES as well.
    """
    A, entries = problem.known, problem.sparse or problem.dense
    product, share = A.rmatvec if A.stored else A.matvec, _ORTHOGONAL * epsilon(r.dtype) ** 0.5
    # In units that make some rows or columns huge, a residual can look orthogonal and not be.
    if entries is not None and _COPIES * entries.work <= problem.memory:
        rows, columns = equilibrate(entries)
        return norm(columns * product(r)) <= share * norm(r / rows)
    sizes = abs(product(gaussian(problem.rng, len(r), r.dtype)))
    weights = np.minimum(_EVEN * evening(sizes), 1)
    typical = float(np.median((weights * sizes)[sizes > 0])) if sizes.any() else 0.0
    return norm(weights * product(r)) <= share * typical * norm(r)


def not_definite(problem: Problem) -> str:
    """Say what CG has found wrong with A, if anything."""
    if problem.asymmetry > ASYMMETRIC:
        return "A is not symmetric (Hermitian), which CG needs. Use gmres."
    if problem.indefinite:
        return "A is indefinite, and CG needs a positive definite matrix. Use gmres."
    return ""
