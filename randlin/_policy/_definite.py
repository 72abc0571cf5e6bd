"""The automatic choice for Hermitian definite systems: CG, watched, moving up a ladder."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from randlin._checks import UnsuitableError
from randlin._krylov._cg import ConjugateGradient
from randlin._monitor import ResidualMonitor
from randlin._monitor._base import logger
from randlin._operators import Matrix
from randlin._operators._probing import Prober
from randlin._policy._definite_ladder import Ladder, Rung
from randlin._policy._definite_run import Event, Run
from randlin._policy._diagnosis import looks_definite
from randlin._policy._forecast import iteration_work
from randlin._typing import Apply, Array
from randlin.preconditioners._base import Preconditioner

__all__ = ["DefinitePlan", "looks_definite"]

# Natural logarithms of residual in the solve that `Rung.run` is quoted for.
_QUOTED = math.log(1e8)
# With fewer iterations left under `maxiter`, no new method could pay.
_LEAST_LEFT = 8
# Work counts this many times over in a solve that will otherwise miss its `maxiter`.
_URGENCY = 4
# A rung on trial has this many iterations to show itself.
_TRIAL = 20


class _Stage(NamedTuple):
    """A preconditioner and the rung that it came from."""

    preconditioner: Preconditioner | None = None
    rung: Rung | None = None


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
        self.update(A, entries)

    def update(self, A: Matrix, entries: Matrix | None = None) -> None:
        """Go on to a new matrix. The preconditioner stays until a new one is cheaper."""
        self.A = A
        self.ladder = Ladder(A, self._rng, self._prober, entries)
        self._rungs: Iterator[Rung] = iter(())
        if self._precondition is not None:
            self._rungs = self.ladder.rungs(self._precondition)
        self._next = next(self._rungs, None)
        self._source = ""
        self._regret = 0.0
        self._stale = self._stage.rung is not None
        if self._stale:
            self.ladder.survey()

    @property
    def preconditioner(self) -> Preconditioner | None:
        """The one in use."""
        return self._stage.preconditioner

    @property
    def method(self) -> str:
        """What ran last."""
        M, rung = self._stage
        name = "M" if self._given_M else rung.name if rung else ""
        if not self._given_M and hasattr(M, "rank"):
            name += f" of rank {M.rank}"  # type: ignore[union-attr]
        name += " (reused)" if self._stale and not self._given_M else ""
        return "cg" + (name and f" + {name}") + self._source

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
        self._restart(run)
        fallback: tuple[_Stage, ConjugateGradient | None, float] | None = None
        while (event := run.iterate()) is not Event.FINISHED:
            trouble = event is not Event.REVIEW and event is not Event.CLAIM
            if fallback and (trouble or run.steps >= _TRIAL):
                stage, paused, forecast = fallback
                fallback = None
                if trouble or run.remaining_steps() > max(forecast / run.step_work, 5 * _TRIAL):
                    monitor.note(f"Dropped {self.method.removeprefix('cg + ')}: it did not help.")
                    self._stage = stage
                    self._restart(run, paused)
                    continue
            if event is Event.REVIEW:
                if not self._may_climb(run):
                    continue
                steps = run.remaining_steps()
                before = self._stage, run.cg, steps * run.step_work
                if self._review(run, steps):
                    rung = self._stage.rung
                    on_trial = rung is not None and rung.on_trial and rung is not before[0].rung
                    fallback = before if on_trial else None
                    self._restart(run, fork=on_trial)
            elif self._resolve(run, event):
                self._restart(run)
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

    def _restart(
        self, run: Run, paused: ConjugateGradient | None = None, fork: bool = False
    ) -> None:
        M = run.monitor.system.M
        # Gathered entries stand in for A until a verification finds them wanting.
        operator = self.A if run.misses or M is not None else self.ladder.entries
        work = iteration_work(operator) + getattr(self.preconditioner, "_work", 0)
        run.restart(operator, self.prepare(M), work, self.ladder.null_space, paused, fork)

    def _resolve(self, run: Run, event: Event) -> bool:
        """Deal with a claim of success or with trouble, and tell whether the solve goes on."""
        if event is Event.CLAIM:
            run.confirm()
        elif self._precondition == "auto" and not self._given_M and self._suspect(run):
            name = self.method.removeprefix("cg + ")
            run.monitor.note(f"Dropped {name}: CG broke down under it.")
            if not self._stale:
                self._next = None
            self._stage, self._stale = _Stage(), False
            run.go_back()
        else:
            run.diagnose(event)
        return run.monitor.running

    def _suspect(self, run: Run) -> bool:
        """Tell whether trouble may be the fault of the preconditioner rather than of A."""
        if self.preconditioner is None or run.indefinite:
            return False
        return self._stale or not run.cg.rho * run.sign > 0 or not math.isfinite(run.cg.rho)

    def _may_climb(self, run: Run) -> bool:
        left = run.monitor.maxiter - run.monitor.iterations
        return not (self._next is None or self._given_M or run.indefinite or left < _LEAST_LEFT)

    def _review(self, run: Run, steps: float) -> bool:
        """Build every rung that pays now, up to a new preconditioner. Tell if anything changed."""
        monitor = run.monitor
        remaining, share = steps * run.step_work, run.logarithms_left() / _QUOTED
        replaced = self._stage.rung if self._stale else None
        if replaced and remaining + self._regret <= replaced.setup + self._pace * share * _QUOTED:
            return False
        changed = False
        while (rung := self._next) is not None:
            most = max(self.ladder.most_steps(share * _QUOTED), run.steps) * run.step_work
            gain = (min(remaining, most) - rung.run * share) * self._solves + self._regret
            spent = run.work * self._solves + self._regret
            if steps > monitor.maxiter - monitor.iterations:
                gain, spent = _URGENCY * (gain + rung.run * share), _URGENCY * spent
            if not (replaced or rung.pays(gain, spent)):
                break
            entries, null_space = self.ladder.entries, self.ladder.null_space
            M = self._build(rung, remaining, run)
            if self.ladder.entries is not entries:
                self._source = f", on {rung.name}"
                monitor.note(f"Moved to {rung.name} at iteration {monitor.iterations}.")
                remaining *= iteration_work(self.ladder.entries) / iteration_work(entries)
                changed = True
            changed |= self.ladder.null_space is not null_space
            if M is not None:
                self._stage, self._stale, self._regret, self._pace = _Stage(M, rung), False, 0, 0
                changed = True
                if not replaced or rung.setup >= replaced.setup / 2:
                    monitor.note(
                        f"Built {rung.name} at iteration {monitor.iterations}, "
                        f"with about {steps:.0f} more predicted."
                    )
                    break
        return changed

    def _build(self, rung: Rung, remaining: float, run: Run) -> Preconditioner | None:
        try:
            M = rung.build(remaining)
        except (UnsuitableError, MemoryError, np.linalg.LinAlgError) as error:
            run.monitor.system.A.require_finite()
            run.monitor.note(f"Went on without {rung.name}: {error}.")
            M = None
        self._next = next(self._rungs, None)
        if M is None:
            logger.debug("%s gave no preconditioner.", rung.name)
        return M

    def _learn(self, run: Run) -> None:
        """Add up what this solve lost for want of a better preconditioner."""
        work, logarithms = run.stage_work(), run.logarithms_gained()
        if self._stale:
            self._regret += max(work - self._pace * logarithms, 0)
            return
        if logarithms > 0:
            self._pace = work / logarithms
        if self._next is not None:
            self._regret += max(work - self._next.run * logarithms / _QUOTED, 0)
