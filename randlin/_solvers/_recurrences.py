"""The recurrences among which the solvers for square systems may move."""

from randlin._analysis import Analysis
from randlin._escalation._driver import Escalation, names
from randlin._krylov._cg import CG
from randlin._krylov._gmres import GMRES
from randlin._krylov._long_gmres import LongGMRES, SketchedGMRES
from randlin._krylov._minres import MINRES
from randlin._krylov._smoothed import NormalCG, SweptCG, SymmetricQMR

GENERAL = (GMRES, LongGMRES, SketchedGMRES, MINRES, SymmetricQMR, SweptCG, NormalCG)
GMRES_FIRST = (GMRES, CG, *GENERAL[1:])
CG_FIRST = (CG, *GENERAL)

# The steps that `solve` takes a system to need. What costs less than these is built at once.
_EXPECTED = 60


def square_escalation(facts: Analysis, precondition: str | None) -> Escalation:
    """Set the driver up for a square system that no one has named a method for."""
    escalation = Escalation(facts, CG_FIRST, precondition, expected=_EXPECTED)
    if facts.assume is not None:
        allowed = (CG,) if facts.assume == "pos" else GENERAL
        if precondition not in names(allowed):
            raise ValueError(f"precondition={precondition!r} does not suit assume={facts.assume!r}")
        escalation.named_under = allowed
    return escalation


def choose_first(escalation: Escalation) -> None:
    """Let CG go first if A may be definite, and GMRES otherwise."""
    escalation.prepare()
    facts = escalation.facts
    definite = facts.definite if facts.assume is None else facts.assume == "pos"
    escalation.recurrences = CG_FIRST if definite else GMRES_FIRST
