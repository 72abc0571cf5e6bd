"""The public face of probing."""

from randlin import _checks
from randlin._operators import as_matrix
from randlin._problem._probing import Prober, ProbingError
from randlin._typing import MatrixLike, Seed, Sparse


def probe(
    A: MatrixLike, *, pattern: MatrixLike = None, budget: int | None = None, rng: Seed = 0
) -> Sparse:
    """Recover the entries of a sparse operator from a few of its products.

    A stencil on a regular grid takes about a dozen, and a mesh or a graph 50 to 150. A `pattern`
    saves most of those. The result is checked against `A` with a random vector.

    Parameters
    ----------
    A : LinearOperator or any other form of matrix
        Only ``matvec`` is used, on 1-D vectors. It may be noisy, like a finite difference.
    pattern : sparse array or array_like, optional
        Marks every position where `A` may be nonzero: by a stored entry if it is sparse, and by
        a nonzero if it is dense. An earlier result will do.
    budget : int, optional
        The most products to take. By default there is no limit but the search's own, which ends
        after a few products if `A` is dense or not linear.
    rng : optional
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    csr_array
        The nonzero entries of `A`. Those of a stencil or a `pattern` are as accurate as the
        products. Others lose a few digits, and under noise the smallest may be missing.

    Raises
    ------
    ValueError
        If the entries cannot be recovered. The message says why.

    References
    ----------
    A. R. Curtis, M. J. D. Powell and J. K. Reid, "On the estimation of sparse Jacobian
    matrices", IMA Journal of Applied Mathematics 13, 1974.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = randlin.Operator((1000, 1000), matvec=lambda u: 2 * u - np.roll(u, 1))
    >>> entries = randlin.probe(A)
    >>> entries.nnz, float(entries[0, 999])
    (2000, -1.0)
    """
    matrix = as_matrix(A)
    matrix.require_finite()
    if budget is not None:
        budget = _checks.count(budget, "budget")
    try:
        entries = Prober(pattern).require(matrix, _checks.generator(rng), budget=budget)
    except ProbingError as error:
        raise ValueError(f"the entries of A cannot be recovered: {error}") from None
    entries.data /= matrix.scale
    return entries
