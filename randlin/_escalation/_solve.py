"""The loop of one solve: run a track, watch it, and turn to another."""

from randlin._escalation._audit import audit
from randlin._escalation._judge import Judge, Verdict
from randlin._escalation._succession import RETURN_FEE, TRIAL, Succession
from randlin._escalation._track import Track
from randlin._krylov._base import End
from randlin._monitor import Monitor
from randlin._result import Status
from randlin._system import Point

# The work between two looks at a run, at the least. One costs as much as a few small steps.
_LOOK_WORK = 150_000


class Solve:
    """Runs `tracks` from `origin`. With `unaudited`, none is checked for a null space.

    Attributes
    ----------
    ran : list of Track
        Their turns, in order.
    slack : float
        That of the last track which an audit tightened. New ones keep it, except after a failure.
    """

    def __init__(self, judge: Judge, tracks: Succession, origin: Point, unaudited: bool) -> None:
        self.judge, self.tracks, self.origin, self.unaudited = judge, tracks, origin, unaudited
        self.facts, self.choice, self.monitor = tracks.facts, tracks.choice, judge.monitor
        self.ran: list[Track] = []
        self.limit, self.slack = self.monitor.maxiter, 1.0
        self.last_clean: Point | None = None

    def run(self, track: Track) -> Track:
        """Begin with this track, and return the one that has the answer."""
        monitor = self.monitor
        self._turn_to(track, None)
        while True:
            verdict = self._follow(track)
            if verdict is Verdict.SOLVED and not (track.clean or track.audited):
                verdict = self._audit(track)
            at_default = monitor.extensible and monitor.status is Status.MAX_ITERATIONS
            if verdict in (Verdict.SOLVED, Verdict.OVER) or not (monitor.running or at_default):
                break
            track.failed = verdict is Verdict.FAILED or at_default
            choose = self.tracks.defer if verdict is Verdict.DEFERRED else self.tracks.after
            if (successor := choose(track)) is not None:
                self._turn_to(successor, track)
                track = successor
            elif track.failed:
                break
        return self._make_up(track, verdict)

    def _follow(self, track: Track) -> Verdict:
        """Take steps until the next look, or until the judge has more to say than to go on."""
        judge, monitor = self.judge, self.judge.monitor
        while monitor.running:
            steps = min(monitor.room(), max(track.next_look - track.steps, 1))
            progress = judge.step(track, int(steps))
            due = track.steps >= track.next_look
            if progress.end is End.STEPS and monitor.running and not due:
                continue
            if (verdict := judge.judge(track, progress)) is not Verdict.GO_ON:
                return verdict
            if due:
                track.next_look += 1 + track.steps // 4 + _LOOK_WORK // track.run.step_work
                break
        return Verdict.GO_ON

    def _turn_to(self, track: Track, before: Track | None) -> None:
        """Start a track from the best point that it may have, or take it up again."""
        criterion, run = self.judge.criterion, track.run
        limit = self.limit if track.plain else max(self.limit, run.most_needed)
        self.monitor.allow(limit - track.steps)
        self.ran.append(track)
        if track.started:
            trial = 1 if before and before.failed else min(track.steps, 10 * TRIAL) + 1
            track.trial_end = track.next_look = track.steps + trial
            return
        keeps = track.method.keeps_invariants
        if before is not None and not before.failed:
            track.slack = self.slack
        track.clean = keeps or (self.facts.sparse is not None and self.facts.null_known())
        track.clean |= self.unaudited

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
        if track.method.M is not None and not (track.method.cheap or track.method.diagonal):
            # The residual often rises at first under a strong preconditioner.
            first = min(max(track.method.steps, TRIAL / 2), 1.5 * TRIAL)
        track.next_look = first + _LOOK_WORK // (2 * run.step_work)
        if track.exact:
            track.next_look = 2 * track.patience
        track.started, track.trial_end = True, TRIAL

    def _audit(self, track: Track) -> Verdict:
        """Judge an answer that may have strayed into directions that its residual does not see."""
        track.audited = True
        if self.judge.bounds_error():
            return self.judge.tighten(track, 1.0)
        factor = audit(self.judge, track, RETURN_FEE * self.tracks.plain.ahead)
        if factor == 1 or not (
            self.monitor.running or self.monitor.status is Status.MAX_ITERATIONS
        ):
            return Verdict.SOLVED
        self.monitor.note(
            f"A has directions that the residual hardly sees under {track.method.title}."
        )
        verdict = self.judge.tighten(track, factor) if factor else Verdict.FAILED
        self.choice.strayed |= verdict is Verdict.FAILED
        self.slack = track.slack if factor else self.slack
        return verdict

    def _make_up(self, track: Track, verdict: Verdict) -> Track:
        """Give the plain track the steps that it would have had alone, where it may do better.

        They count as set-up: in the products, but not in the iterations.
        """
        judge, plain, monitor = self.judge, self.tracks.plain, self.monitor
        if track is plain and plain.steps == monitor.iterations:
            return track
        if not plain.started or (plain.failed and plain.steps < self.limit):
            return track
        steps = judge.second_opinion(track, plain, self._unused(plain))
        cut_short = verdict is not Verdict.SOLVED or (track.slack < 1 and not track.clean)
        if monitor.status is Status.MAX_ITERATIONS and monitor.extensible:
            steps = 0
        elif monitor.status is Status.MAX_ITERATIONS and not steps and cut_short:
            steps = monitor.maxiter - plain.steps
            steps *= plain.steps < TRIAL or plain.forecast() < 30 * steps
        latest = judge.criterion.latest
        solved = self._solves_alone(plain, steps)
        if steps > 0 and not solved and judge.suspects(track, plain):  # Those steps have shown it.
            solved = self._solves_alone(plain, self._unused(plain))
        if not (solved or (judge.suspects(track, plain) and judge.prefer(plain))):
            judge.criterion.latest = latest
            return track
        monitor.note("The answer is that of plain steps.")
        self.ran.append(plain)
        return plain

    def _unused(self, plain: Track) -> int:
        return 0 if plain.failed else self.limit - plain.steps

    def _solves_alone(self, plain: Track, steps: int) -> bool:
        if steps <= 0:
            return False
        criterion, self.judge.careful = self.judge.criterion, False
        criterion.monitor = Monitor(self.monitor.system, maxiter=steps)
        while (verdict := self._follow(plain)) is Verdict.GO_ON and criterion.monitor.running:
            pass
        criterion.monitor = self.monitor
        return verdict is Verdict.SOLVED
