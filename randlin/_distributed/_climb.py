"""One solve: run a rung, verify what it has reached, and go up if its rate will not do."""

import math
from typing import TYPE_CHECKING, Any, cast

from petsc4py import PETSc

from randlin._convergence import Monitor
from randlin._convergence._stall import stalled
from randlin._distributed._equations import Equations, Goal, Point
from randlin._distributed._ladder import PLAIN
from randlin._distributed._operator import EPSILON
from randlin._driver._forecast import extrapolate
from randlin._driver._report import Built, Left, Skipped
from randlin._result import Status
from randlin._safeguards._null_space import UNSEEN, step_limit
from randlin._system import System

if TYPE_CHECKING:
    from randlin._distributed._plan import Plan

# A rung is first judged after this share of its patience, since the residual often rises at first.
_TRIAL = 0.13
# The last rung has stalled after this many steps without gain.
_WINDOW = 3000
# What was built for an earlier matrix may take this many times its steps.
_LAG = 3
# With this many null vectors, plain steps are cheaper than a search for more.
_MOST_VECTORS = 8
_GO_ON, _STOP = PETSc.KSP.ConvergedReason.ITERATING, PETSc.KSP.ConvergedReason.CONVERGED_ITS


class Climb:
    """Each run of a KSP finds a correction to the best point, from zero.

    Attributes
    ----------
    methods : list of str
        What has run, in order.
    """

    def __init__(self, plan: "Plan", equations: Equations, monitor: Monitor) -> None:
        self.plan, self.equations, self.monitor, self.A = plan, equations, monitor, equations.A
        self.methods: list[str] = []
        self._null = None if equations.fits or not self.A.hermitian else self.A.components
        self._floor, self._ahead = 0.0, math.inf

    def run(self, may_leave: bool = True) -> Point:
        """Return the answer. The monitor has been told why the solve has ended."""
        plan, monitor = self.plan, self.monitor
        best = in_range = self.equations.verify(self.equations.x0)
        monitor.begin(best.residual_norm)
        if not math.isfinite(best.residual_norm):
            monitor.stop(Status.NONFINITE)
        while monitor.running and (before := self._level(best)) > 1:
            if plan.ksp is None and not self._build():
                continue
            point, claimed = self._correct(best, may_leave and plan.may_leave)
            self.A.require_finite()
            # A run of CG that is cut short has its least error at its last step.
            last = plan.method == "cg" and not monitor.running and point.miss < math.inf
            if last or point.residual_norm < best.residual_norm or point.miss < best.miss:
                best = point
            in_range = best if plan.rung is PLAIN else in_range
            if (after := self._level(best)) <= 1 and plan.unproved:
                if self._found_null_space():
                    self._project(step := best.x - self.equations.x0)
                    best = self.equations.verify(self.equations.x0 + step)
                else:
                    monitor.note("A has directions that the residual hardly sees.")
                    plan.keep_to(PLAIN)
                    best = in_range
            elif monitor.running and after > 1 and not (claimed and after < before / 2):
                self._leave(best, may_leave)
        return self._conclude(best)

    def _level(self, point: Point) -> float:
        """Return the factor that is still to gain on the part of the residual that is in reach."""
        if self._null is None or point.miss <= 1 or not math.isfinite(point.residual_norm):
            return point.miss
        self._null.remove(r := point.r.copy())
        self._floor = (point.r - r).norm()
        return float(r.norm() / self._goal())

    def _goal(self) -> float:
        target, floor = self.equations.target, self._floor
        goal = math.sqrt(target**2 - floor**2) if floor < target else target
        return max(goal, EPSILON * self.equations.b_norm, 1e-300)

    def _build(self) -> bool:
        plan, monitor = self.plan, self.monitor
        title, built = plan.rung.title, plan.build()
        if not built:
            monitor.note(Skipped(title, "its set-up failed"))
            if not plan.ascend():
                monitor.stop(Status.BREAKDOWN, "PETSc could set up no preconditioner for A.")
        elif plan.place:
            monitor.note(Built(title, plan.method, monitor.iterations, self._ahead))
        return built

    def _found_null_space(self) -> bool:
        """Collect the null vectors that a preconditioner lets in. Tell whether they are few."""
        plan, self.plan.proved = self.plan, True
        while len(plan.null_vectors) < _MOST_VECTORS:
            self._project(v := self.A.random())
            left = self._unseen_part(v, EPSILON**0.7)
            if (size := left.norm()) <= UNSEEN:
                return True
            # What a second solve can remove is only faint, and is part of the answer.
            if (left := self._unseen_part(left, 1e-3)).norm() < size / 2:
                return True
            plan.null_vectors.append(left / left.norm())
        return False

    def _unseen_part(self, v: Any, rtol: float) -> Any:
        equations = Equations(self.A, self.A.times(v), None, Goal(rtol), self.equations.fits)
        steps = self.plan.steps
        monitor = Monitor(cast(System, equations), maxiter=int(step_limit(steps)))
        point, self.plan.steps = Climb(self.plan, equations, monitor).run(may_leave=False), steps
        return v - equations.to_caller(point.x)

    def _project(self, x: Any) -> None:
        """Take out of `x` what is known to be null."""
        if self._null:
            self._null.remove(x)
        for vector in self.plan.null_vectors:
            x.axpy(-x.dot(vector), vector)

    def _correct(self, start: Point, may_leave: bool) -> tuple[Point, bool]:
        """Run the KSP. Return the point that it ends at, and whether it claims the goal."""
        plan, equations, monitor = self.plan, self.equations, self.monitor
        r, step, lows = start.r.copy(), start.x.duplicate(), [self._level(start)]
        if self._null:
            self._null.remove(r)
        patience = _LAG * plan.steps + 10 if plan.lagged else plan.rung.patience
        window = 20 if plan.rung.exact and not plan.lagged else _WINDOW
        self._ahead, goal, checkpoint = math.inf, self._goal(), 1

        def reached(ksp: Any = None) -> Any:
            x = step.copy() if ksp is None else ksp.buildSolution(step.duplicate())
            self._project(x)
            return x + start.x

        def goes_on(ksp: Any, steps: int, size: float) -> bool:
            nonlocal checkpoint
            if not (steps >= len(lows) and math.isfinite(size)):  # GMRES asks again as it restarts.
                return math.isfinite(size)
            level, due = size / goal, steps >= checkpoint
            checkpoint += due * (2 + steps // 10)
            if equations.fits:
                level = equations.verify(reached(ksp)).miss if due or level <= 1 else lows[-1]
            lows.append(min(level, lows[-1]))
            self.A.products += 1 + equations.fits
            monitor.record([math.hypot(size, self._floor)], lambda: reached(ksp))
            if due and steps >= max(_TRIAL * patience, 10) and lows[-1] > 1:
                self._ahead = extrapolate(lows, math.log(min(lows[-1], 1 / EPSILON)))
                if (may_leave and self._ahead > patience) or stalled(lows, window, 0.9):
                    return False
            return monitor.running and lows[-1] > 1

        plan.ksp.setConvergenceTest(lambda *state: _GO_ON if goes_on(*state) else _STOP)
        plan.ksp.setTolerances(max_it=min(monitor.maxiter, 2**31 - 2) + 1)
        plan.ksp.solve(r, step)
        plan.ksp.setConvergenceTest(None)
        plan.steps = plan.steps if plan.lagged else len(lows)
        if (name := plan.name) not in self.methods[-1:]:
            self.methods.append(name)
        return equations.verify(reached()), lows[-1] <= max(1, lows[0] * EPSILON**0.5)

    def _leave(self, best: Point, may_leave: bool) -> None:
        plan, monitor = self.plan, self.monitor
        name, reason = plan.name, plan.ksp.reason
        if self.equations.at_floor(best):
            monitor.stop(Status.STAGNATED)
        elif may_leave and plan.ascend(broke_down=reason < 0):
            monitor.note(Left(name, "broke down" if reason < 0 else "was too slow"))
        elif reason == PETSc.KSP.ConvergedReason.DIVERGED_NANORINF and not self.A.stored:
            monitor.stop(Status.NONFINITE)
        else:
            monitor.stop(Status.STAGNATED, "No preconditioner of this PETSc lowers the residual.")

    def _conclude(self, best: Point) -> Point:
        self.A.require_finite()
        peak = best.x.norm(PETSc.NormType.INFINITY)
        if peak and not 1e-290 < peak / self.equations.b_scale < math.inf:
            reason = "The solution is out of the range of its type. Rescale A or b."
            self.monitor.stop(Status.BREAKDOWN, reason, overrule=True)
            return self.equations.verify(0 * best.x)
        if best.miss <= 1:
            self.monitor.stop(Status.CONVERGED)
        missed = self._floor > max(self.equations.target, 100 * EPSILON * self.equations.b_norm)
        self.monitor.stop(Status.INCONSISTENT if missed else Status.STAGNATED)
        return best
