"""Which track of a solve goes on: the same one, a paused one, or a new one."""

import math
from collections.abc import Callable

from randlin._escalation._choice import AUDIT, Choice, Outlook, Pair, Recurrences, pairs
from randlin._escalation._track import QUOTED, Method, Track, describe
from randlin._monitor import Monitor
from randlin._result import Status
from randlin.preconditioners._base import Given

# A new method has this many steps to show itself before a paused one may take over again.
TRIAL = 20
# An older track's forecast counts this many times over, since early ones are hopeful.
RETURN_FEE = 3
# An early forecast is believed up to this many times the steps taken. A residual often rises at
# first, on an easy system as on a hard one.
_HORIZON = 12
# No forecast is taken for more steps than this, since only a failure has no end.
_FARTHEST = 1e9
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


class Succession:
    """The tracks of one solve, which is the first of `solves` that are known to come.

    Attributes
    ----------
    plain : Track
        That of the first of the `recurrences`, under the caller's M.
    free : bool
        Whether any other may run.
    renew : callable
        Builds the preconditioner that the caller named, if any, for when an old one has failed.
    """

    def __init__(
        self,
        choice: Choice,
        monitor: Monitor,
        recurrences: Recurrences,
        precondition: str | None,
        solves: int,
        renew: Callable[[], Method | None],
    ) -> None:
        self.renew = renew
        self.facts, self.choice, self.monitor = choice.facts, choice, monitor
        self.recurrences, self.precondition, self.solves = recurrences, precondition, solves
        M = monitor.system.M
        if M is not None and precondition not in ("auto", None):
            raise ValueError(
                f"precondition={precondition!r} conflicts with M or A.psolve; give one"
            )
        # A stored diagonal M is passed by habit, so it is only the first candidate.
        self.free = precondition is not None and (M is None or M.is_diagonal())
        self.tracks: list[Track] = []
        self.plain = self.add(Method(recurrences[0], None, None if M is None else Given(M)))

    def add(self, method: Method) -> Track:
        """Make a track for this method."""
        run = method.recurrence(self.facts, self.monitor.system, method.M)
        self.tracks.append(Track(method, run))
        return self.tracks[-1]

    def after(self, track: Track) -> Track | None:
        """Return another track to go on with, after a look at this one or after its failure."""
        facts = self.facts
        if track.plain and track.failed and facts.assume is None and not track.run.suits(facts):
            # It was only a guess at what A is.
            recurrence = next(R for R in self.recurrences if R.suits(facts))
            self.plain = self.add(track.method._replace(recurrence=recurrence))
        if not self.free:
            return None if self.plain is track else self.plain
        if track.failed:
            return self._after_failure(track)
        if track.run.final or (self.precondition != "auto" and not track.method.stale):
            return None
        steps = track.forecast()
        self._learn(track, steps)
        outlook = self._outlook(track, steps)
        if outlook.steps_allowed < _LEAST_LEFT:
            return None
        return self._new(track, steps, outlook) or self._paused(track)

    def defer(self, track: Track) -> Track | None:
        """Put a track behind all the paused ones, and return the first of those."""
        track.ahead = math.inf
        if (first := self._most_hopeful(track)) is not None:
            name = describe([track], self.precondition)
            self.monitor.note(f"Put off {name}, which may amplify noise.")
        return first

    def _most_hopeful(self, track: Track) -> Track | None:
        others = self._others(track)
        return min(others, key=others.__getitem__, default=None)

    def _after_failure(self, track: Track) -> Track | None:
        if track.method.M is not None and not track.plain:
            self.monitor.note(f"Left {describe([track], self.precondition)}, which failed.")
        if track.method.stale and (renewed := self.renew()) is not None:
            return self.add(renewed)
        if (paused := self._most_hopeful(track)) is not None:
            return paused
        self._learn(track, math.inf)
        return self._new(track, math.inf, self._outlook(track, math.inf))

    def _learn(self, track: Track, steps: float) -> None:
        """Tell the facts what the track, with `steps` to go, shows about plain iteration."""
        facts, method, most = self.facts, track.method, 10 * max(self.facts.A.shape)
        facts.step_work = track.run.step_work
        track.ahead = steps * facts.step_work
        if track.failed:
            if track.plain and self.monitor.status is Status.MAX_ITERATIONS:
                facts.steps = max(facts.steps, track.steps)
        elif track.plain or method.diagonal:
            facts.steps = min(steps / max(track.left, 1) * QUOTED, most)
        elif method.M is not None and not method.stale:
            facts.steps = max(facts.steps, min(_STRONG * (track.steps + steps), most))

    def _outlook(self, track: Track, steps: float) -> Outlook:
        monitor = self.monitor
        left = monitor.maxiter - monitor.iterations
        urgency = _URGENCY if steps > left else 1
        if track.failed:
            ahead, spent = math.inf, sum(each.work for each in self.tracks)
        else:
            # The caller's products may cost anything, so an operator has no time to lose either.
            if not (urgency > 1 or self.facts.products_only or monitor.iterations >= TRIAL):
                steps = min(steps, _HORIZON * track.steps)
            ahead, spent = min(steps, _FARTHEST) * self.facts.step_work, self._invested(track)
            ahead += 0.0 if track.clean or track.audited else AUDIT * (track.work + ahead)
        allowed = math.inf if monitor.extensible else left
        return Outlook(
            ahead, urgency * spent, track.left, allowed, self.solves, track.worth_leaving
        )

    def _invested(self, track: Track) -> float:
        """Return the work of the steps that count towards the next dear set-up."""
        if not track.method.cheap:
            return track.work
        return sum(each.work for each in self.tracks if each.method.cheap)

    def _rivals(self, track: Track) -> list[Pair]:
        """List the candidates that may take over."""
        listed = pairs(self.recurrences)
        if track.failed:
            return listed
        if self.precondition != "auto":
            listed = [pair for pair in listed if pair[0] is track.method.spec]
        if track.run.midway and track.run.most_steps(track.steps) < math.inf:
            # It ends by itself within as many steps as any recurrence could promise.
            listed = [pair for pair in listed if pair[0].gives != "steps"]
        return listed

    def _new(self, track: Track, steps: float, outlook: Outlook) -> Track | None:
        """Return a new track, if one pays. Entries that are recovered go to this one first."""
        facts, monitor, listed = self.facts, self.monitor, self._rivals(track)
        while (method := self.choice.choose(listed, outlook, monitor.note)) is not None:
            assert method.spec is not None
            if method.spec.gives != "entries":
                bound = min(track.run.most_steps(track.steps), 1e8)  # A bound is no forecast.
                outcome = "no end" if steps >= bound else f"about {steps:.0f} more"
                new = self.add(method)
                action = f"Built {method.title}" if method.title else f"Moved to {new.run.name}"
                monitor.note(
                    f"{action} at iteration {monitor.iterations}, with {outcome} predicted."
                )
                return new
            track.run.A = facts.known
            ahead = outlook.ahead * track.run.step_work / facts.step_work
            outlook = outlook._replace(ahead=ahead, kinds=None)
        return None

    def _others(self, track: Track) -> dict[Track, float]:
        """Map each paused track that may go on to the work that it is taken to need."""
        place = self.tracks.index(track)
        return {
            other: other.ahead * (RETURN_FEE if index < place else 1)
            for index, other in enumerate(self.tracks)
            if not (other.failed or other is track) and (other.clean or not self.choice.only_clean)
        }

    def _paused(self, track: Track) -> Track | None:
        """Return a paused track that should do better than this one."""
        # Without a preconditioner, a later recurrence searches the same space in a better way.
        if track.steps < track.trial_end or (track.method.M is None and not track.plain):
            return None
        others = self._others(track)
        for other in sorted(others, key=others.__getitem__):
            if others[other] < track.ahead and other.ahead < 4 * track.work:
                if not track.plain:
                    name = describe([track], self.precondition)
                    self.monitor.note(f"Left {name}, which did not help.")
                return other
            hopeful = not other.plain or (other.steps < _CLUSTER_STEPS and not track.clean)
            if hopeful and 0 < _SECOND_LOOK * other.work < min(track.work, track.ahead):
                return other
        return None
