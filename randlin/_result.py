"""What a solver returns."""

from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np

from randlin._stored import reduced
from randlin._typing import Array


class Status(Enum):
    """Why a solve ended.

    Attributes
    ----------
    CONVERGED
        The returned ``x`` meets the tolerance, as recomputed from ``A``.
    MAX_ITERATIONS
        The iteration limit was reached.
    STAGNATED
        Further iterations would not help, often because of the precision's floor.
    BREAKDOWN
        ``A`` or ``M`` lacks a property that the method needs.
    INCONSISTENT
        ``b`` is not in the range of ``A``, or no solution lies within ``bounds``.
    ILL_CONDITIONED
        The estimate of the condition number passed ``conlim``.
    CALLBACK
        The callback raised `StopIteration`.
    BOUNDARY
        Truncated CG reached the boundary of the trust region.
    NEGATIVE_CURVATURE
        Truncated CG met a direction of nonpositive curvature.
    NONFINITE
        An operator returned NaN or infinity.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> randlin.cg(np.eye(2), [1.0, 2.0]).status
    <Status.CONVERGED: 'converged'>
    """

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    STAGNATED = "stagnated"
    BREAKDOWN = "breakdown"
    INCONSISTENT = "inconsistent"
    ILL_CONDITIONED = "ill_conditioned"
    CALLBACK = "callback"
    BOUNDARY = "boundary"
    NEGATIVE_CURVATURE = "negative_curvature"
    NONFINITE = "nonfinite"

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return reduced("Status", {"value": self.value})


class Result(tuple[Any, ...]):
    """SciPy's tuple, with the story of the solve as attributes.

    It unpacks as ``x, info``, or as the 10 values of ``lsqr`` or the 8 of ``lsmr``. Each entry is
    an attribute too, under SciPy's name. Solvers build it; its constructor is private.

    After a solve with ``k`` right-hand sides, ``x`` has ``k`` columns; ``info``, ``converged``,
    ``status``, ``iterations`` and ``residual_norm`` are arrays of length ``k``; and ``history``
    is a list of ``k`` arrays.

    Attributes
    ----------
    x : ndarray
        The solution. After a failure it is the best iterate, or the last of a sketch-and-project
        method. It is always finite.
    info : int
        0 on success, negative if an operator returned NaN or infinity, and otherwise positive.
    converged : bool
        Whether ``x`` meets the tolerance, as recomputed from ``A``.
    status : Status
        Why the solve ended.
    message : str
        The same in words, with what was built on the way and what to try after a failure.
    method : str
        What really ran.
    iterations : int
        The iterations taken.
    residual_norm : float
        ``norm(b - A @ x)``, recomputed.
    history : ndarray
        The residual norm at the start and after each iteration, as the method estimated it.
    products : int
        The products with ``A`` or its adjoint, those of set-up and verification included.
    sweep : int
        The projections in one iteration of a sketch-and-project method; otherwise 1.
    corrupted : ndarray or None
        After `kaczmarz` with ``quantile``, the indices of the equations that look corrupted, in
        ascending order; otherwise None.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> result = randlin.cg(np.diag([1.0, 2.0]), [1.0, 4.0])
    >>> x, info = result
    >>> x, info, result.converged
    (array([1., 2.]), 0, True)
    """

    x: Array
    info: Any
    converged: Any
    status: Any
    message: str
    method: str
    iterations: Any
    residual_norm: Any
    history: Any
    products: int
    sweep: int
    corrupted: Array | None = None

    def __new__(cls, entries: Mapping[str, Any], details: Mapping[str, Any]) -> "Result":
        self = super().__new__(cls, entries.values())
        vars(self).update(details, **entries, _fields=tuple(entries))
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        entries = dict(zip(vars(self)["_fields"], self, strict=True))
        details = {k: v for k, v in vars(self).items() if k not in (*entries, "_fields")}
        return reduced("Result", {"entries": entries, "details": details}, type(self))

    def __repr__(self) -> str:
        names = ("converged", "status", "message", "method", "iterations", "products")
        with np.printoptions(threshold=6, precision=4):
            lines = [f"{name:>13}: {getattr(self, name)}" for name in names]
            lines.append(f"residual_norm: {np.array2string(np.asarray(self.residual_norm))}")
            lines.append(f"{'x':>13}: {np.array2string(self.x, prefix=' ' * 15)}")
        return "\n".join(lines)

    def plot(self, ax: Any = None, *, rate: float | None = None) -> Any:
        """Plot the residual norm against the iteration. Needs the ``plot`` extra.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.
        rate : float, optional
            A rate from `randlin.theory.rate` to overlay. It bounds the expected squared error
            after each projection, so the line falls by ``rate ** (sweep / 2)`` an iteration.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.

        Examples
        --------
        >>> import numpy as np, randlin
        >>> from matplotlib.figure import Figure
        >>> result = randlin.cg(np.diag([1.0, 2.0, 3.0]), np.ones(3))
        >>> result.plot(Figure().subplots()).get_yscale()
        'log'
        """
        if rate is not None and not 0 <= rate <= 1:
            raise ValueError(f"rate must lie in [0, 1], got {rate!r}")
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError("plot() needs Matplotlib: install the 'plot' extra") from error
            ax = pyplot.subplots()[1]
        histories = self.history if isinstance(self.history, list) else [self.history]
        ax.set(xlabel="iteration", ylabel="residual norm", yscale="log")
        for column, history in enumerate(histories):
            shown = np.where(history > 0, history, np.nan)  # A log axis has no zero.
            ax.plot(shown, label=None if column else self.method)
        if rate is not None:
            projections = self.sweep * np.arange(len(histories[0]))
            ax.plot(histories[0][0] * rate ** (projections / 2), "k--", label="predicted rate")
        ax.legend()
        return ax
