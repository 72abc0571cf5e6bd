"""The automatic choice for Hermitian definite systems: CG, watched, moving up a ladder."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from randlin._checks import UnsuitableError
from randlin._monitor import ResidualMonitor
from randlin._operators import Matrix
from randlin._analysis._probing import Prober
from randlin._policy._definite_ladder import Ladder, Rung
from randlin._policy._definite_run import Event, Paused, Run
from randlin._policy._forecast import iteration_work
from randlin._typing import Apply, Array
from randlin.preconditioners._base import Preconditioner

# Natural logarithms of residual in the solve that `Rung.run` is quoted for.
_QUOTED = math.log(1e8)
# With fewer iterations left under `maxiter`, no new method could pay.
_LEAST_LEFT = 8
# Work counts this many times over in a solve that will otherwise miss its `maxiter`.
_URGENCY = 4
# A rung on trial has this many iterations to show itself.
_TRIAL = 20
# Plain CG gets to double its steps whenever the solve has cost this many times as much as they
# have. That bounds the loss where scaling breaks up a cluster of eigenvalues, such as a ridge's.
_SECOND_LOOK = 12
# A cluster that plain CG has not found in this many steps is given up.
_CLUSTER_STEPS = 48


class _Stage(NamedTuple):
    """A preconditioner and the rung that it came from."""

    preconditioner: Preconditioner | None = None
    rung: Rung | None = None


class _Fallback(NamedTuple):
    """What to go back to if the method on trial disappoints, from step `due` of that method on."""

    stage: _Stage
    paused: Paused
    forecast: float
    due: int


class DefinitePlan:
    """Preconditioned CG with set-up that lasts from one solve to the next.

    It moves up a rung when the work predicted to remain, plus what earlier solves lost for want of
    that rung, exceeds the cost of building and running it.
    """

    def __init__(
        self,
        A: Matrix,
        precondition: str | None,
        rng: np.random.Generator,
        entries: Matrix | None = None,
    ) -> None:
        self._precondition, self._rng, self._prober = precondition, rng, Prober()
        self._stage = _Stage()
        self._pace = 0.0  # Work per logarithm of residual, when the preconditioner was new.
        self._given_M, self._solves = False, 1
        self._fallback: _Fallback | None = None
        self._plain: Paused | None = None
        self.update(A, entries)

    def update(self, A: Matrix, entries: Matrix | None = None) -> None:
        """Go on to a new matrix. The preconditioner stays until a new one is cheaper."""
        self._stale = self._stage.rung is not None
        old_null_space = self.ladder.null_space if self._stale else None
        self.A = A
        self.ladder: Ladder = Ladder(A, self._rng, self._prober, entries)
        self._rungs: Iterator[Rung] = iter(())
        if self._precondition is not None:
            self._rungs = self.ladder.rungs(self._precondition)
        self._next = next(self._rungs, None)
        self._source = ""
        self._regret = 0.0
        if self._stale and self.ladder.survey() is None and old_null_space is not None:
            self.ladder.inherit(old_null_space)

    @property
    def preconditioner(self) -> Preconditioner | None:
        """The one in use."""
        return self._stage.preconditioner

    @property
    def _name(self) -> str:
        M, rung = self._stage
        if self._given_M or rung is None:
            return "M" if self._given_M else ""
        rank = getattr(M, "rank", None)
        return rung.name + (f" of rank {rank}" if rank else "") + " (reused)" * self._stale

    @property
    def method(self) -> str:
        """What ran last."""
        return "cg" + (self._name and f" + {self._name}") + self._source

    def run(self, monitor: ResidualMonitor) -> Array:
        """Solve the monitor's system. As in SciPy, CG goes on through indefinite curvature."""
        x, r = monitor.start()
        return self.advance(monitor, x, r, strict=False)

    def advance(
        self, monitor: ResidualMonitor, x: Array, r: Array, strict: bool = True, solves: int = 1
    ) -> Array:
        """Continue a solve from `x` and its residual.

        If `strict`, stop if A is indefinite. Set-up is shared by this solve and `solves` - 1 more.
        """
        self._solves = solves
        self.prepare(monitor.system.M)
        if not monitor.running:
            return x
        run = Run(monitor, x, r, strict)
        try:
            self._restart(run)
            while (event := run.iterate()) is not Event.FINISHED:
                if event is Event.REVIEW:
                    self._review(run)
                elif event is Event.CLAIM:
                    self._fallback = self._plain = None
                    run.confirm()
                    self._restart(run)
                else:
                    self._recover(run, event)
        finally:
            self._fallback = self._plain = None
        self._learn(run)
        return run.answer()

    def prepare(self, M: Matrix | None) -> Apply | None:
        """Build a preconditioner that was asked for by name, and return the one to start with."""
        self._given_M = M is not None
        if M is not None:
            return M.matvec
        if self._precondition not in ("auto", None) and self._stage.rung is None:
            assert self._next is not None
            self._stage, self._next = _Stage(self._next.build(0.0), self._next), None
        return None if self.preconditioner is None else self.preconditioner._apply

    def _restart(self, run: Run) -> None:
        if not run.monitor.running:
            return
        M = run.monitor.system.M
        # Gathered entries stand in for A until a verification finds them wanting.
        operator = self.A if run.misses or M is not None else self.ladder.entries
        work = iteration_work(operator) + getattr(self.preconditioner, "_work", 0)
        run.restart(operator, self.prepare(M), work, self.ladder.null_space)

    @property
    def _may_drop(self) -> bool:
        own = self.preconditioner is not None and not self._given_M
        return own and (self._precondition == "auto" or self._stale)

    def _recover(self, run: Run, event: Event) -> None:
        """Deal with a breakdown, a divergence or a change of sign."""
        if self.ladder.examine():
            run.go_back()  # It was the null space of a Laplacian.
        elif self._fallback is not None:
            self._fall_back(run)
            return
        elif self._may_drop and (self._stale or run.blames_preconditioner(event)):
            self._drop(run)
        elif not run.diagnose(event):
            return
        self._fallback = self._plain = None
        self._restart(run)

    def _drop(self, run: Run) -> None:
        run.monitor.note(f"Dropped {self._name}: CG failed under it.")
        if not self._stale:
            self._next = None
        self._stage, self._stale, self._plain = _Stage(), False, None
        run.go_back(verified=False)

    def _fall_back(self, run: Run) -> None:
        assert self._fallback is not None
        if self.preconditioner is None:
            self._plain = run.pause() if run.steps < _CLUSTER_STEPS else None
        else:
            run.monitor.note(f"Dropped {self._name}: it did not help.")
        self._stage, paused, _, _ = self._fallback
        self._fallback = None
        run.resume(paused)

    def _review(self, run: Run) -> None:
        """Ask whether another method would do better."""
        left = run.monitor.maxiter - run.monitor.iterations
        if run.indefinite:
            if self._may_drop and run.stalled:
                self._drop(run)
                self._restart(run)
        elif self._fallback is not None:
            if run.steps >= self._fallback.due:
                self._judge(run, self._fallback.forecast)
        elif (self._next or self._plain) and not self._given_M and left >= _LEAST_LEFT:
            steps = run.remaining_steps()
            plain = self._plain
            if plain is None or not _SECOND_LOOK * plain.steps <= min(
                run.work / plain.step_work, left
            ):
                self._climb(run, steps)
            elif steps * run.step_work > _SECOND_LOOK * plain.steps * plain.step_work:
                forecast = steps * run.step_work
                self._fallback = _Fallback(self._stage, run.pause(), forecast, 2 * plain.steps)
                self._stage, self._plain = _Stage(), None
                run.resume(plain)

    def _judge(self, run: Run, forecast: float) -> None:
        """End a trial if it has failed, against the `forecast` for what it replaced."""
        steps = run.remaining_steps()
        if self.preconditioner is None:  # Plain CG runs on only while it keeps up its rate.
            if not (run.steady and steps * run.step_work < forecast):
                self._fall_back(run)
        elif run.steps + steps > max(forecast / run.step_work, 5 * _TRIAL):
            self._fall_back(run)
        elif self._next is not None:  # The last rung stays on trial, as nothing else could follow.
            self._fallback = None

    def _climb(self, run: Run, steps: float) -> None:
        """Build every rung that pays now, up to a new preconditioner, and restart under it."""
        before, entries, null_space = self._stage, self.ladder.entries, self.ladder.null_space
        forecast = steps * run.step_work
        self._build_what_pays(run, steps)
        if self.ladder.entries is not entries or self.ladder.null_space is not null_space:
            self._plain = None
        elif self._stage is before:
            return
        elif self._stage.rung is not None and self._stage.rung.on_trial:
            self._fallback = _Fallback(before, run.pause(), forecast, _TRIAL)
        elif before.preconditioner is None and self.ladder.may_cluster and null_space is None:
            self._plain = run.pause()
        self._restart(run)

    def _build_what_pays(self, run: Run, steps: float) -> None:
        monitor = run.monitor
        remaining, share = steps * run.step_work, run.logarithms_left() / _QUOTED
        replaced = self._stage.rung if self._stale else None
        if replaced and remaining + self._regret <= replaced.setup + self._pace * share * _QUOTED:
            return
        while (rung := self._next) is not None:
            most = max(self.ladder.most_steps(share * _QUOTED), run.steps) * run.step_work
            # A gamble is not worth taking for the last few digits.
            after = rung.run * (max(share, 0.5) if rung.on_trial else share)
            gain = (min(remaining, most) - after) * self._solves + self._regret
            spent = run.work * self._solves + self._regret
            if steps > monitor.maxiter - monitor.iterations:
                gain, spent = _URGENCY * (gain + after), _URGENCY * spent
            if not (replaced or rung.pays(gain, spent)):
                return
            entries = self.ladder.entries
            M = self._build(rung, remaining, monitor)
            if self.ladder.entries is not entries:
                self._source = f", on {rung.name}"
                monitor.note(f"Moved to {rung.name} at iteration {monitor.iterations}.")
                remaining *= iteration_work(self.ladder.entries) / iteration_work(entries)
            if M is not None:
                self._stage, self._stale, self._regret, self._pace = _Stage(M, rung), False, 0, 0
                if not replaced or rung.setup >= replaced.setup / 2:
                    monitor.note(
                        f"Built {rung.name} at iteration {monitor.iterations}, "
                        f"with about {steps:.0f} more predicted."
                    )
                    return

    def _build(
        self, rung: Rung, remaining: float, monitor: ResidualMonitor
    ) -> Preconditioner | None:
        try:
            M = rung.build(remaining)
        except (UnsuitableError, MemoryError, np.linalg.LinAlgError) as error:
            monitor.system.A.require_finite()
            monitor.note(f"Went on without {rung.name}: {error}.")
            M = None
        self._next = next(self._rungs, None)
        return M

    def _learn(self, run: Run) -> None:
        """Add up what this solve lost for want of a better preconditioner."""
        work, logarithms = run.steps * run.step_work, run.logarithms_gained()
        if self._stale:
            self._regret += max(work - self._pace * logarithms, 0)
            return
        if logarithms > 0:
            self._pace = work / logarithms
        if self._next is not None:
            self._regret += max(work - self._next.run * logarithms / _QUOTED, 0)
