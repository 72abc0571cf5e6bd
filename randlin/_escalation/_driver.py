"""The driver: run the cheapest method, watch it, and move on when another pays."""

import math
from collections.abc import Sequence

from randlin import _checks
from randlin._analysis import Analysis
from randlin._escalation import _candidates
from randlin._escalation._audit import audit
from randlin._escalation._choice import AUDIT, Choice, Outlook, Pair, pairs
from randlin._escalation._judge import Judge, Verdict
from randlin._escalation._track import QUOTED, Method, Track
from randlin._krylov._base import End, Recurrence
from randlin._monitor import Monitor
from randlin._operators import Matrix
from randlin._result import Result, Status
from randlin._system import Point
from randlin.preconditioners._base import Given
from randlin.preconditioners._entries import PROBED
from randlin.preconditioners._spec import Kind

# The work between two looks at a run, at the least. One costs as much as a few small steps.
_LOOK_WORK = 150_000
# A new method has this many steps to show itself before a paused one may take over again.
_TRIAL = 20
# An older track's forecast counts this many times over, since early ones are hopeful.
_RETURN_FEE = 3
# An early forecast is believed up to this many times the steps taken. A residual often rises at
# first, on an easy system as on a hard one.
_HORIZON = 12
# Plain steps are taken to be at least this many times those under a preconditioner.
_STRONG = 10
# Work counts this many times over in a solve that will otherwise miss its limit.
_URGENCY = 4
# With fewer steps left under the limit, nothing new is begun.
_LEAST_LEFT = 8
# A paused track doubles its steps whenever the solve has cost this many times as much as they have.
# That bounds the loss from a wrong forecast, such as one that a cluster of eigenvalues will belie.
_SECOND_LOOK = 12
# A cluster that plain steps have not found in this many of them is given up.
_CLUSTER_STEPS = 48
# The products that a solve on an operator takes besides its steps: for symmetry, and to verify.
_CHECKS = 4

Recurrences = tuple[type[Recurrence], ...]


def names(recurrences: Recurrences) -> list[str | None]:
    """List what ``precondition=`` takes where these recurrences may run it."""
    listed = pairs(tuple(_candidates.SPECS), recurrences)
    return ["auto", None, *dict.fromkeys(spec.name for spec, _ in listed if spec.named)]


def _kinds(track: Track) -> tuple[Kind, ...] | None:
    """Only an operator's entries make up for the space that a run has built up."""
    return ("entries",) if track.run.midway and not track.run.A.stored else None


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

    @property
    def listed(self) -> list[Pair]:
        """The candidates, with their recurrences."""
        return pairs(tuple(_candidates.SPECS), self.recurrences)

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
        point = _Solve(self, judge, solves).run()
        judge.monitor.end_cycle(lambda: point.x)
        result: Result = judge.criterion.finish(point, self.method)
        return result

    def opening(self, monitor: Monitor, outlook: Outlook) -> Method | None:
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
        while (method := choice.choose(self.listed, outlook, monitor.note)) is not None:
            if method.spec is not None and method.spec.gives != "entries":
                return method
            outlook = outlook._replace(kinds=None)
        return kept

    def _named(self, monitor: Monitor) -> Method | None:
        facts = self.facts
        listed = pairs(tuple(_candidates.SPECS), self.named_under)
        listed = [pair for pair in listed if pair[0].name == self.precondition]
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
            monitor.note(f"Dropped {spec.name}, which does not suit A: {error}.")
            self.precondition = "auto"
            return None


class _Solve:
    """The tracks of one solve."""

    def __init__(self, escalation: Escalation, judge: Judge, solves: int) -> None:
        self.escalation, self.judge, self.solves = escalation, judge, solves
        self.facts, self.choice, self.monitor = escalation.facts, escalation.choice, judge.monitor
        system, precondition = self.monitor.system, escalation.precondition
        if system.M is not None and precondition not in ("auto", None):
            raise ValueError(
                f"precondition={precondition!r} conflicts with M or A.psolve; give one"
            )
        # A stored diagonal M is passed by habit, so it is only the first candidate.
        self.free = precondition is not None and (system.M is None or system.M.is_diagonal())
        judge.careful = self.free
        given = None if system.M is None else Given(system.M)
        self.plain = self._track(Method(escalation.recurrences[0], None, given))
        self.tracks, self.ran = [self.plain], [self.plain][:0]
        self.limit, self.spent = self.monitor.maxiter, 0.0
        self.last_clean: Point | None = None

    def _track(self, method: Method) -> Track:
        return Track(method, method.recurrence(self.facts, self.monitor.system, method.M))

    def run(self) -> Point:
        """Solve, and return the answer."""
        escalation, judge, monitor, plain = self.escalation, self.judge, self.monitor, self.plain
        self.choice.tried_now = set()
        if (origin := judge.start()) is None:
            escalation.method = escalation.method or self._describe([plain])
            return judge.conclude(plain)
        self.origin, track = origin, plain
        if self.free:
            left = -math.log(judge.criterion.tolerance or 1e-16)
            outlook = Outlook(0.0, 0.0, left, self.limit, self.solves, _kinds(plain))
            if (method := escalation.opening(monitor, outlook)) is not None:
                track = self._added(method)
            plain.run.A = self.facts.known
        self._turn_to(track, None)
        while True:
            verdict = self._follow(track)
            if verdict is Verdict.SOLVED and not (track.clean or track.audited):
                verdict = self._audit(track)
            at_default = monitor.extensible and monitor.status is Status.MAX_ITERATIONS
            if verdict in (Verdict.SOLVED, Verdict.OVER) or not (monitor.running or at_default):
                break
            track.failed = verdict is Verdict.FAILED or at_default
            if (successor := self._successor(track)) is not track and successor is not None:
                self._turn_to(successor, track)
                track = successor
            elif track.failed:
                break
        track = self._make_up(track, verdict)
        self._remember(track)
        return judge.conclude(track)

    def _follow(self, track: Track) -> Verdict:
        """Take steps until the next look, or until the judge has more to say than to go on."""
        judge, monitor = self.judge, self.judge.monitor
        while monitor.running:
            before = track.work
            steps = min(monitor.room(), max(track.next_look - track.steps, 1))
            progress = judge.step(track, int(steps))
            self.spent += track.work - before
            due = track.steps >= track.next_look
            if progress.end is End.STEPS and monitor.running and not due:
                continue
            if (verdict := judge.judge(track, progress)) is not Verdict.GO_ON:
                return verdict
            if due:
                track.next_look += 1 + track.steps // 4 + _LOOK_WORK // track.run.step_work
                break
        return Verdict.GO_ON

    def _successor(self, track: Track) -> Track | None:
        """Return the track to go on with: a new one, a paused one, this one, or none."""
        escalation, monitor, facts = self.escalation, self.monitor, self.facts
        if track.plain and track.failed and facts.assume is None and not track.run.suits(facts):
            # It was only a guess at what A is.
            recurrence = next(R for R in escalation.recurrences if R.suits(facts))
            self.plain = self._track(track.method._replace(recurrence=recurrence))
            self.tracks.append(self.plain)
        if not self.free:
            return None if self.plain is track else self.plain
        if track.failed and track.method.M is not None and not track.plain:
            monitor.note(f"Left {self._describe([track])}, which failed.")
        if track.failed and (paused := self._paused(track)) is not None:
            return paused
        named = escalation.precondition != "auto" and not track.method.stale
        if (named or track.run.final) and not track.failed:
            return None
        steps = math.inf if track.failed else track.forecast()
        step = facts.step_work = track.run.step_work
        if not track.failed and (track.plain or track.method.diagonal):
            facts.steps = min(steps / max(track.left, 1) * QUOTED, 10 * max(facts.A.shape))
        elif track.plain and monitor.status is Status.MAX_ITERATIONS:
            facts.steps = max(facts.steps, track.steps)
        elif not track.failed and track.method.M is not None and not track.method.stale:
            facts.steps = max(
                facts.steps, min(_STRONG * (track.steps + steps), 10 * max(facts.A.shape))
            )
        left = math.inf if monitor.extensible else monitor.maxiter - monitor.iterations
        urgency = _URGENCY if steps > monitor.maxiter - monitor.iterations else 1
        track.ahead = steps * step
        if left < _LEAST_LEFT and not track.failed:
            return None
        in_haste = urgency > 1 or facts.products_only  # The caller's products may cost anything.
        horizon = 1e9 if in_haste or monitor.iterations >= _TRIAL else _HORIZON * track.steps
        ahead = math.inf if track.failed else min(steps, horizon) * step
        ahead += 0.0 if track.clean or track.audited else AUDIT * (track.work + ahead)
        outlook = Outlook(
            ahead,
            urgency * (self.spent if track.failed else track.work),
            track.left,
            left,
            self.solves,
            _kinds(track),
        )
        listed = escalation.listed
        if escalation.precondition != "auto" and not track.failed:
            listed = [pair for pair in listed if pair[0] is track.method.spec]
        if not track.failed and track.run.midway and track.run.most_steps(track.steps) < math.inf:
            # It ends by itself within as many steps as any recurrence could promise.
            listed = [pair for pair in listed if pair[0].gives != "steps"]
        while (method := self.choice.choose(listed, outlook, monitor.note)) is not None:
            assert method.spec is not None
            if method.spec.gives != "entries":
                outcome = "no end" if steps > 1e8 else f"about {steps:.0f} more"
                new = self._added(method)
                action = f"Built {method.title}" if method.title else f"Moved to {new.run.name}"
                monitor.note(
                    f"{action} at iteration {monitor.iterations}, with {outcome} predicted."
                )
                return new
            track.run.A, outlook = facts.known, outlook._replace(kinds=None)
            outlook = outlook._replace(ahead=outlook.ahead * track.run.step_work / step)
        return self._paused(track)

    def _paused(self, track: Track) -> Track | None:
        """Return a paused track that should do better than this one."""
        place = self.tracks.index(track)

        def price(other: Track) -> float:
            return other.ahead * (_RETURN_FEE if self.tracks.index(other) < place else 1)

        others = [other for other in self.tracks if not (other.failed or other is track)]
        if self.choice.only_clean:
            others = [other for other in others if other.clean]
        if track.failed:
            return min(others, key=price, default=None)
        # Without a preconditioner, a later recurrence searches the same space in a better way.
        if track.steps < track.trial_end or (track.method.M is None and not track.plain):
            return None
        for other in sorted(others, key=price):
            if price(other) < track.ahead and other.ahead < 4 * track.work:
                if not track.plain:
                    self.monitor.note(f"Left {self._describe([track])}, which did not help.")
                return other
            hopeful = not other.plain or (other.steps < _CLUSTER_STEPS and not track.clean)
            if hopeful and 0 < _SECOND_LOOK * other.work < min(track.work, track.ahead):
                return other
        return None

    def _added(self, method: Method) -> Track:
        self.tracks.append(self._track(method))
        return self.tracks[-1]

    def _turn_to(self, track: Track, before: Track | None) -> None:
        """Start a track from the best point that it may have, or take it up again."""
        criterion, run = self.judge.criterion, track.run
        limit = self.limit if track.plain else max(self.limit, run.most_needed)
        self.monitor.allow(limit - track.steps)
        self.ran.append(track)
        if track.started:
            trial = 1 if before and before.failed else min(track.steps, 10 * _TRIAL) + 1
            track.trial_end = track.next_look = track.steps + trial
            return
        keeps = track.method.keeps_invariants
        if before is not None and before.audited and not before.failed:
            track.slack = before.slack  # It takes over an x whose residual says too little.
        track.clean = keeps or (self.facts.sparse is not None and self.facts.null_known())
        track.clean |= self.judge.noisy and self.escalation.put_off

        def start() -> Point:
            if run.from_x0:
                return self.origin
            facts = self.facts
            in_doubt = not facts.null_complete or (self.choice.only_clean and not facts.null_space)
            if keeps and self.last_clean is not None and in_doubt:
                return self.last_clean
            if before is not None and not before.failed and self.monitor.running:
                criterion.verify(before.run.iterate())
            point: Point = criterion.best
            if not track.clean and self.last_clean is None:
                self.last_clean = point
            return point

        self.judge.begin(track, start)
        first: float = run.first_look
        if track.method.M is not None and not (track.plain or track.method.diagonal):
            # The residual often rises at first under a strong preconditioner.
            first = min(max(track.method.steps, _TRIAL / 2), 1.5 * _TRIAL)
        track.next_look = first + _LOOK_WORK // (2 * run.step_work)
        if track.exact:
            track.next_look = 2 * track.patience
        track.started, track.trial_end = True, _TRIAL

    def _audit(self, track: Track) -> Verdict:
        """Judge an answer that may have strayed into directions that its residual does not see."""
        factor, track.audited = audit(self.judge, track, _RETURN_FEE * self.plain.ahead), True
        if factor == 1 or not self.monitor.running:
            return Verdict.SOLVED
        self.monitor.note(
            f"A has directions that the residual hardly sees under {track.method.title}."
        )
        if not factor:
            self.choice.only_clean = True
            return Verdict.FAILED
        return self.judge.tighten(track, factor)

    def _make_up(self, track: Track, verdict: Verdict) -> Track:
        """Give the plain track the steps that it would have had alone, where it may do better.

        They count as set-up: in the products, but not in the iterations.
        """
        judge, plain, monitor = self.judge, self.plain, self.monitor
        if track is plain and plain.steps == monitor.iterations:
            return track
        if plain.failed or not plain.started:
            return track
        steps = judge.second_opinion(track, plain, self.limit - plain.steps)
        if not steps and monitor.status is Status.MAX_ITERATIONS and verdict is not Verdict.SOLVED:
            steps = monitor.maxiter - plain.steps
            steps *= plain.steps < _TRIAL or plain.forecast() < 30 * steps
        if steps <= 0 or (monitor.extensible and monitor.status is Status.MAX_ITERATIONS):
            return track
        criterion, latest = judge.criterion, judge.criterion.latest
        criterion.monitor, judge.careful = Monitor(monitor.system, maxiter=steps), False
        while (verdict := self._follow(plain)) is Verdict.GO_ON and criterion.monitor.running:
            pass
        criterion.monitor = monitor
        if verdict is not Verdict.SOLVED and not judge.prefer(plain):
            criterion.latest = latest
            return track
        monitor.note("The answer is that of plain steps.")
        self.ran.append(plain)
        return plain

    def _remember(self, track: Track) -> None:
        escalation, choice, method = self.escalation, self.choice, track.method
        escalation.method = self._describe(self.ran) + (
            f", on {self.facts.origin}" if self.facts.origin else ""
        )
        escalation.kept = None if track.plain or track.failed else method
        escalation.steps = track.steps
        choice.earlier_work += track.work
        choice.earlier_gain += track.gained
        if method.spec is not None and not method.stale and track.gained > 1:
            choice.paces[method.spec] = track.steps * QUOTED / track.gained

    def _describe(self, tracks: Sequence[Track]) -> str:
        """Name what ran, in order. Of one recurrence's turns in a row, the last stands for all."""
        labels: list[tuple[type, str]] = []
        for track in tracks:
            method, title = track.method, track.method.title
            if track.steps < 2 and track is not tracks[-1]:
                continue
            name = self.escalation.precondition
            if method.spec is not None and method.spec.name == name and name not in title:
                title = f"{name}{' (reused)' * method.stale}"
            if labels and issubclass(method.recurrence, labels[-1][0]):
                labels.pop()
            labels.append((method.recurrence, track.run.name + (title and f" + {title}")))
        return ", then ".join(label for _, label in labels)
