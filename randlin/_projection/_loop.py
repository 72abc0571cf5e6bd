"""The one loop behind all sketch-and-project solvers: when to verify, and when to stop."""

import math

from randlin._convergence._projected import ProjectedCriterion
from randlin._projection._steps import Steps
from randlin._projection._watch import Watch
from randlin._typing import Array

# Work between two routine verifications, in units of one. More saves products, but an estimate
# that is too high, or the least-squares test, which has no estimate, is then noticed later.
_ROUTINE, _ROUTINE_NORMAL = 32, 4
# Later they come whenever the run has grown by this share.
_GROWTH = 0.05
# Work after a false alarm before the next is heeded, in verifications. It doubles each time.
_BACK_OFF = 0.05
# Projections over which estimates are averaged at least, since a single one says little.
_SMOOTHING = 8
# A residual that has grown by this factor is looked into. Bad scaling alone can do that.
_DIVERGED = 1e10


def iterate(
    criterion: ProjectedCriterion,
    steps: Steps,
    watch: Watch,
    x: Array,
    r: Array,
    *,
    sweep: int,
    round_length: int,
    check_cost: float,
) -> None:
    """Improve `x`, whose residual is `r`, until the monitor stops.

    A round is the default `sweep`. `check_cost` is that of a verification, in products.
    """
    monitor = criterion.monitor
    steps.reset(x, r)
    estimate = criterion.latest.norm
    ceiling = _DIVERGED * max(estimate, monitor.system.b_norm)
    check = check_cost / steps.cost  # All work is counted in projections from here on.
    distance = criterion.distance()
    # Where a false alarm costs more than a few rounds, the estimate must clear the target well.
    margin = 0.5 if check > 8 * round_length else 1
    memory = 0.0 if steps.kept is not None else max(1 - sweep / min(_SMOOTHING, round_length), 0)
    taken = verified = observed = 0
    pause = 0.0
    while monitor.running:
        latest = steps.advance(x, sweep)
        if not latest <= ceiling * (1 if steps.kept is not None or sweep > 1 else _DIVERGED):
            if watch.diverged(x, latest):
                return
            ceiling = _DIVERGED * latest
        estimate = math.sqrt(memory * estimate * estimate + (1 - memory) * latest * latest)
        taken += sweep
        near = estimate <= margin * criterion.trigger or not steps.fallen * max(distance, 1) >= 1
        alarm, shown = near and taken - verified >= pause, estimate
        routine = check * (_ROUTINE_NORMAL if criterion.normal and steps.fallen == 1 else _ROUTINE)
        # One projection may do, and no estimate would show it.
        if round_length == 1 and check <= 8:
            routine = min(routine, 1)
        if alarm or steps.spent or taken - verified >= max(routine, _GROWTH * taken):
            r = watch.confirm(x)
            shown, verified = criterion.latest.norm, taken
            if monitor.running:
                watch.verified(taken)
                steps.reset(x, r)
                check, distance = check_cost / steps.cost, criterion.distance()
                pause = max(2 * pause, _BACK_OFF * check) if alarm else pause
        if monitor.running and taken - observed >= round_length:
            observed = taken
            watch.observe(x, estimate, taken)
        monitor.record([shown if math.isfinite(shown) else estimate], lambda: x)
