"""Fit the candidates' formulas to the recordings, and write ``randlin/_costs.py``.

Each candidate has formulas for its set-up, its application and its steps. This fits a line
``fixed + rate * formula`` to each. Every third system is left out of the fit, to check it.
"""

import argparse
import math
from collections import defaultdict

import numpy as np
from scipy.optimize import nnls

from bench.__main__ import describe_machine
from bench.regret import replay
from randlin import _costs
from randlin._krylov._run import QUOTED
from randlin.preconditioners._candidate import Quote
from tests.driver.scripted import Script

# A line that misses by more than this factor is flagged.
TOLERATED = 2.0
# A formula with fewer measurements stands as it is.
LEAST_SAMPLES = 3
# A system that takes fewer products needs no dear set-up, and would make each look cheap.
EASY = 150


def samples_of(recording):
    """Yield the name, the formula's value and the measured value of each part of each quote."""
    plain, *others = (Script(**script) for script in recording["scripts"])
    serial = recording["serial"]
    free = min(script.alone() for script in (plain, *others) if script.cheap or script is plain)
    for script in others:
        if not script.cheap and free < EASY * recording["world"]["product"]:
            continue
        if script.quote is None or script.fails < math.inf or not script.measured:
            continue
        key, quote = f"{script.name}/{script.gives}", Quote(*script.quote)
        if script.charge > 2 * quote.setup:  # It chose to grow, or overran.
            continue
        if quote.step:
            yield f"{key}.setup", quote.setup, script.truly_setup / serial
        # A small one is lost in the noise of the step, and a short run in the cost of starting.
        if 3 * quote.step > script.plain_work and script.steps[-1] > 4:
            yield (
                f"{key}.step",
                quote.step,
                max((script.truly_step - script.plain_work) / serial, quote.step / 4),
            )
        if 0 < quote.steps < quote.share * plain.steps_alone() * QUOTED / plain.need:
            yield f"{key}.steps", quote.steps, min(script.steps_alone() * QUOTED / plain.need, 1e6)


def fit(key, samples):
    """Return the line whose ratios to the measurements are nearest to one."""
    formulas, values = np.array(samples).T
    line = unchanged = np.array([0.0, 1.0])
    if len(samples) < LEAST_SAMPLES:
        return unchanged
    # A quote for the normal matrix has the fixed part of the one that it wraps.
    if not (key.endswith(".steps") or "/normal" in key):
        line = nnls(np.column_stack([1 / values, formulas / values]), np.ones(len(values)))[0]
    if not line[1]:
        line = unchanged
    line = line * math.exp(np.median(np.log(values / (line[0] + line[1] * formulas))))
    # Steps depend on the matrix, not on the machine. Scattered ones say only what the sample held.
    return unchanged if key.endswith(".steps") and spread(line, samples) > TOLERATED else line


def spread(line, samples):
    """Return the factor within which the line meets two thirds of the measurements."""
    formulas, values = np.array(samples).T
    return math.exp(np.quantile(abs(np.log(values / (line[0] + line[1] * formulas))), 2 / 3))


def write(rates):
    rows = [
        f'    "{key}": ({round(fixed, -2):.0f}, {rate:.4f}, {miss:.2f}),\n'
        for key, (fixed, rate, miss) in sorted(rates.items())
    ]
    machine = describe_machine().split(". ")[0]
    with open(_costs.__file__, "w", encoding="utf-8") as file:
        file.write(
            '"""Measured costs. ``python -m bench.calibrate`` writes this file.\n\n'
            f'{machine}.\n"""\n\n'
            "# For each formula: the fixed part, the rate, and the factor by which they miss.\n"
            f"RATES: dict[str, tuple[float, float, float]] = {{\n{''.join(rows)}}}\n"
        )


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.calibrate", description=__doc__)
    parser.add_argument("--check", action="store_true", help="print the fit, and write nothing")
    arguments = parser.parse_args()
    fitted, held_out = defaultdict(list), defaultdict(list)
    for index, recording in enumerate(replay.recordings().values()):
        for key, formula, value in samples_of(recording):
            (held_out if index % 3 == 2 else fitted)[key].append((formula, value))

    rates = {}
    print(f"{'formula':44} {'samples':>7} {'fixed':>9} {'rate':>7} {'spread':>6} {'held out':>8}")
    for key, samples in sorted(fitted.items()):
        line = fit(key, samples)
        rates[key] = *line, spread(line, samples)
        checked = spread(line, held_out[key]) if held_out[key] else math.nan
        flag = " misses" if checked > TOLERATED else ""
        figures = f"{line[0]:9.2e} {line[1]:7.3g} {rates[key][2]:6.2f} {checked:8.2f}"
        print(f"{key:44} {len(samples):7} {figures}{flag}")
    if not arguments.check:
        write(rates)


if __name__ == "__main__":
    main()
