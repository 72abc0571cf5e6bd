"""The driver's entry: what runs first, and what is kept from one solve to the next."""

import math
from functools import partial

from randlin import _checks
from randlin._analysis import Analysis
from randlin._escalation._choice import Choice, Outlook, Recurrences, pairs
from randlin._escalation._judge import Judge
from randlin._escalation._solve import Solve
from randlin._escalation._succession import Succession
from randlin._escalation._track import QUOTED, Method, Track, describe
from randlin._monitor import Monitor
from randlin._operators import Matrix
from randlin._operators._implicit import from_operator
from randlin._result import Result
from randlin.preconditioners._entries import PROBED

# The products that a solve on an operator takes besides its steps: for symmetry, and to verify.
_CHECKS = 4


def names(recurrences: Recurrences) -> list[str | None]:
    """List what ``precondition=`` takes where these recurrences may run it."""
    listed = pairs(recurrences)
    return ["auto", None, *dict.fromkeys(spec.name for spec, _ in listed if spec.named)]


class Escalation:
    """Chooses what runs, and keeps the set-up from one solve, and one matrix, to the next.

    The first of the `recurrences` is the caller's own. A name in `precondition` runs under the
    first of `named_under` that takes it. `expected` is the steps that a solve is taken to need
    before any has been seen: with none, it starts with SciPy's iterates.

    Attributes
    ----------
    kept : Method or None
        What solved the last system, unless that was the caller's own method.
    steps : int
        Those that it took.
    put_off : bool
        Whether probing this matrix has been put off, since what served a regular one still pays.
    """

    def __init__(
        self,
        facts: Analysis,
        recurrences: Recurrences,
        precondition: str | None = "auto",
        *,
        named_under: Recurrences | None = None,
        expected: float = 0.0,
    ) -> None:
        self.facts, self.recurrences, self.expected = facts, recurrences, expected
        self.precondition, self.named_under = precondition, named_under or recurrences
        if not (precondition is None or (type(precondition) is str and precondition == "auto")):
            _checks.choice(precondition, names(self.named_under), "precondition")
        self.choice = Choice(facts)
        self.kept: Method | None = None
        self.method, self.steps = "", 0
        self._probe_first, self.put_off = facts.pattern is not None, False

    def prepare(self) -> None:
        """Probe an operator at once if it has a pattern, or if the last one was probed."""
        if self._probe_first and self.facts.products_only:
            self.facts.probe()
        self._probe_first = False

    def update(self, A: Matrix) -> None:
        """Go on to a new matrix. What was built stays on trial, if it can serve another."""
        facts, kept = self.facts, self.kept
        # An old preconditioner pays while a solve under it takes fewer products than a reading.
        lasts = kept is not None and kept.stale and kept.M is not None
        lasts = lasts and not facts.null_space and (self.put_off or facts.null_known())
        pays = lasts and self.steps + _CHECKS < facts.prober.needs < math.inf
        probed = facts.origin == PROBED.title or facts.pattern is not None or self.put_off
        self._probe_first, self.put_off = probed and not pays, probed and pays
        facts.update(A)
        self.choice.begin_matrix()
        self.choice.old, self.kept = kept, None
        if kept is not None and kept.spec is not None:
            self.expected = max(self.expected, min(facts.steps, A.shape[1]))
            if kept.spec.reusable or kept.M is None:
                self.kept = kept._replace(stale=True)

    def solve(self, judge: Judge, solves: int = 1) -> Result:
        """Solve the judge's system, which is the first of `solves` that are known to come."""
        monitor = judge.monitor
        renew = partial(self._named, monitor)
        tracks = Succession(
            self.choice, monitor, self.recurrences, self.precondition, solves, renew
        )
        judge.careful, self.choice.tried_now, track = tracks.free, set(), tracks.plain
        if (origin := judge.start()) is None:
            self.method = self.method or describe([track], self.precondition)
        else:
            if tracks.free:
                left = -math.log(judge.criterion.tolerance or 1e-16)
                outlook = Outlook(0.0, 0.0, left, monitor.maxiter, solves, track.worth_leaving)
                if (method := self._opening(monitor, outlook)) is not None:
                    track = tracks.add(method)
                tracks.plain.run.A, tracks.precondition = self.facts.known, self.precondition
            solve = Solve(judge, tracks, origin, unaudited=judge.noisy and self.put_off)
            track = solve.run(track)
            self._remember(track, solve.ran)
        point = judge.conclude(track)
        judge.monitor.end_cycle(lambda: point.x)
        result: Result = judge.criterion.finish(point, self.method)
        return result

    def _remember(self, track: Track, ran: list[Track]) -> None:
        choice, method, origin = self.choice, track.method, self.facts.origin
        self.method = describe(ran, self.precondition) + (origin and f", on {origin}")
        self.kept = None if track.plain or track.failed else method
        self.steps = track.steps
        choice.earlier_work += track.work
        choice.earlier_gain += track.gained
        if method.spec is not None and not method.stale and track.gained > 1:
            choice.paces[method.spec] = track.steps * QUOTED / track.gained

    def _opening(self, monitor: Monitor, outlook: Outlook) -> Method | None:
        """Return what runs first, where that is not the caller's own method."""
        facts, kept = self.facts, self.kept
        self.prepare()
        if kept is not None and kept.stale and not kept.recurrence.suits(facts):
            kept = self.kept = None
        if self.precondition != "auto":
            return kept or self._named(monitor)
        choice, step = self.choice, self.recurrences[0].plain_work(facts)
        ahead = 0.0 if kept else self.expected * step
        if choice.earlier_gain and not (kept and kept.stale):
            ahead = choice.earlier_work / choice.earlier_gain * outlook.left
        if not ahead:
            return kept
        if facts.steps == math.inf:
            facts.steps = max(self.expected, ahead / step)
        outlook = outlook._replace(ahead=ahead, spent=ahead)
        if not (choice.old or choice.earlier_gain or outlook.kinds):
            outlook = outlook._replace(kinds=("exact", "sketch"))  # Assumed steps buy no gamble.
        listed = pairs(self.recurrences)
        while (method := choice.choose(listed, outlook, monitor.note)) is not None:
            if method.spec is not None and method.spec.gives != "entries":
                if method.title:
                    monitor.note(f"Built {method.title} before the first step.")
                return method
            outlook = outlook._replace(kinds=None)
        return kept

    def _named(self, monitor: Monitor) -> Method | None:
        facts = self.facts
        listed = pairs(self.named_under)
        if not (listed := [pair for pair in listed if pair[0].name == self.precondition]):
            return None
        spec, recurrence = listed[0]
        if len(listed) > 1:
            spec, recurrence = next((pair for pair in listed if pair[1].suits(facts)), listed[0])
        facts.ahead = facts.allowance = math.inf
        self.choice.tried_now.add(spec)
        if spec.gives not in ("general", "weak", "sweeps"):
            return Method(recurrence, spec, self.choice.build(spec))
        facts.require_entries(sparse=False, by_columns=True)
        try:
            return Method(recurrence, spec, self.choice.build(spec))
        except _checks.UnsuitableError as error:
            if from_operator(error):
                raise
            monitor.note(f"Dropped {spec.name}, which does not suit A: {error}.")
            self.precondition = "auto"
            return None
