"""What is kept from one solve of a distributed matrix to the next."""

from typing import Any

from randlin import _checks
from randlin._distributed import _ladder, is_distributed
from randlin._distributed._ladder import PLAIN, Rung
from randlin._distributed._operator import Operator
from randlin._distributed._ranks import refuse, require_alike, together
from randlin._krylov._gmres import PRECONDITIONED_RESTART
from randlin._typing import Seed

_NAMES = (
    "auto",
    None,
    "jacobi",
    "multigrid",
    "incomplete_cholesky",
    "incomplete_lu",
    "factorization",
)


class Plan:
    """A matrix, and the rung that its solves have reached.

    Attributes
    ----------
    lasts : bool
        Whether it keeps its set-up after a solve. Only a collective call can free that.
    method : str
        PETSc's name for the recurrence.
    lagged : bool
        Whether the preconditioner was built for an earlier matrix.
    steps : int
        Those of its last run while it was new.
    proved : bool
        Whether the matrix has been searched for `null_vectors`.
    """

    A: Operator
    lasts = False

    def __init__(
        self, A: Any, *, assume: str | None, precondition: str | None, rng: Seed, **unhonoured: Any
    ) -> None:
        self.comm = A.comm.tompi4py()
        with together(self.comm):
            refuse(**unhonoured)
            _checks.choice(precondition, _NAMES, "on a distributed matrix, precondition")
            self._rng = _checks.generator(rng)
        require_alike(self.comm, assume=assume, precondition=precondition)
        self._assume, self._precondition = assume, precondition
        self._restart = PRECONDITIONED_RESTART
        self._kind: tuple[bool, float] | None = None
        self.ksp: Any = None
        self.method, self.place, self.steps = "", 0, 0
        self.update(A)

    def update(self, A: Any) -> None:
        """Go on to a new matrix. The preconditioner stays while it serves."""
        with together(self.comm):
            if not is_distributed(A):
                raise TypeError(f"A must stay a distributed matrix, got {type(A).__name__}")
            if hasattr(self, "A") and A.getSizes() != (sizes := self.A.given.getSizes()):
                raise ValueError(
                    f"A must keep its local and global sizes {sizes}, got {A.getSizes()}"
                )
            if (layout := A.getSizes())[0][1] == layout[1][1] and layout[0] != layout[1]:
                raise ValueError("a square A must have its rows and columns on the same ranks")
            if not A.assembled:
                raise ValueError("A is not assembled")
        self.A, self._counted = Operator(A, self._rng), 0
        self.lagged, self._stale = self.ksp is not None, True

    def _prepare(self, fits: bool, damp: float) -> None:
        """Make the ladder for this matrix and this kind of problem."""
        if self._kind == (fits, damp) and not self._stale:
            return
        if damp != self.A.damp:
            self.A, self._counted = Operator(self.A.given, self._rng, damp), 0
        A, assume, name = self.A, self._assume, self._precondition
        definite = fits or (assume != "gen" and A.signed and A.hermitian)
        rungs = _ladder.ladder(A, fits, definite)
        if name != "auto":
            rungs = [rung for rung in (PLAIN, *rungs) if name in rung.names][:1]
        if not rungs:
            raise ValueError(f"precondition={name!r} is not at hand for this matrix and this PETSc")
        method = "lsqr" if fits else "cg" if definite else "gmres"
        if self._kind == (fits, damp) and (method, rungs) == (self._first_method, self.rungs):
            if self.ksp is not None:
                self.ksp.setOperators(*_ladder.operators(A, self.rung, self.method))
        else:
            self._drop()
            self.rungs: list[Rung] = rungs
            self.method, self.place = method, 0
        self._first_method: str = method
        self.proved, self.null_vectors = False, list[Any]()
        self._kind, self._stale = (fits, damp), False

    @property
    def rung(self) -> Rung:
        """The preconditioner in use."""
        return self.rungs[self.place]

    @property
    def name(self) -> str:
        """What `Result.method` calls the present run."""
        method = f"GMRES({self._restart})" if self.method == "gmres" else self.method
        return method + (self.rung.title and f" + {self.rung.title}{' (reused)' * self.lagged}")

    @property
    def may_leave(self) -> bool:
        """Whether there is something to go on to."""
        return self.lagged or self.place + 1 < len(self.rungs)

    @property
    def unproved(self) -> bool:
        """Whether the preconditioner may have led x into a null space that can be projected out."""
        if self.rung is PLAIN or self.proved or self.A.damp:
            return False
        return self.method == "lsqr" or (self.A.hermitian and not self.A.dominant)

    def build(self) -> bool:
        """Set up the present rung, and tell whether that worked."""
        self.ksp = _ladder.build(self.A, self.rung, self.method, self._restart)
        return self.ksp is not None

    def ascend(self, broke_down: bool = False) -> bool:
        """Go on to a new set-up, to GMRES, or to the next rung. Tell whether there is one."""
        if self.lagged:
            pass
        elif broke_down and self.method == "cg":
            self.method = "gmres"
        elif self.may_leave:
            self.place += 1
        elif len(self.rungs) > 1:  # The last has failed, so the first may take as long as it needs.
            self.keep_to(self.rungs[0])
        else:
            return False
        self._drop()
        return True

    def keep_to(self, rung: Rung) -> None:
        """Give up all others."""
        self._drop()
        self.rungs, self.place = [rung], 0

    def _drop(self) -> None:
        if self.ksp is not None:
            self.ksp.destroy()
        self.ksp, self.lagged = None, False
