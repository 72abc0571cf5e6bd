"""Rerun the experiments, print where each run ended, and draw the plots."""

import argparse
import io
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from threadpoolctl import threadpool_limits

import randlin
from bench.reproduce import problems
from bench.reproduce.tracing import (
    TARGET,
    energy_error,
    least_squares_error,
    residual_error,
    trace,
)
from randlin import theory

OVERDETERMINED = ["kaczmarz", "coordinate_descent_ls", "gaussian_kaczmarz", "gaussian_ls"]
AXES = {"seconds": "processor seconds", "flops": "flops"}


def panels(rows, columns):
    figure = Figure(figsize=(3.1 * columns, 2.6 * rows + 0.4), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def draw(ax, title, traces, against):
    for k, (label, run) in enumerate(traces.items()):
        ax.loglog(getattr(run, against), run.errors, ["-", "-", "--", "--"][k], label=label)
    ax.axhline(TARGET, color="0.7", linewidth=0.8)
    ax.set(xlabel=AXES[against], ylim=(TARGET / 3, 2))
    ax.set_title(title, fontsize=10)
    ax.tick_params(axis="x", which="minor", labelbottom=False)


def report(title, traces):
    for label, run in traces.items():
        ending = f"{run.seconds[-1]:8.4f} s {run.flops[-1]:8.1e} flops  error {run.errors[-1]:.1e}"
        print(f"{title:28}{label:24}{ending}")
    return traces


def by_time_and_flops(runs, ylabel):
    figure, axes = panels(2, len(runs))
    for column, (title, traces) in zip(axes.T, runs.items(), strict=True):
        for ax, against in zip(column, AXES, strict=True):
            draw(ax, title, report(title, traces) if against == "flops" else traces, against)
    figure.supylabel(ylabel, fontsize=10)
    return figure


def overdetermined(seconds):
    runs = {
        title: {name: trace(name, A, b, residual_error(A, b), seconds) for name in OVERDETERMINED}
        for title, (A, b) in problems.overdetermined().items()
    }
    return by_time_and_flops(runs, "relative residual")


def regression(seconds):
    runs = {}
    for title, (A, b) in problems.regression().items():
        error = least_squares_error(A, b)
        runs[title] = {name: trace(name, A, b, error, seconds) for name in OVERDETERMINED[1::2]}
    return by_time_and_flops(runs, "relative error of A x") if runs else None


def gaussian_bound(seconds):
    cases = {"Gaussian 500 x 50": np.random.default_rng(0).standard_normal((500, 50))}
    cases |= problems.liver()
    figure, axes = panels(1, len(cases))
    for ax, (title, A) in zip(axes[0], cases.items(), strict=True):
        _, b = problems.with_solution(A)
        sweep = max(theory.iteration_bound(A, "gaussian_ls", rtol=TARGET) // 50, 1)
        options = {"rtol": 0, "sweep": sweep, "maxiter": 50}
        runs = [randlin.gaussian_ls(A, b, rng=seed, **options).history for seed in range(100)]
        errors, steps = np.array(runs) / np.linalg.norm(b), sweep * np.arange(51)
        ax.fill_between(steps, *np.quantile(errors, [0.05, 0.95], 0), alpha=0.3, label="5 to 95 %")
        ax.semilogy(steps, np.sqrt(np.mean(errors**2, axis=0)), label="root mean square")
        rho, bound = theory.rate(A, "gaussian_ls"), theory.rate_bounds(A, "gaussian_ls").upper
        ax.semilogy(steps, rho ** (steps / 2), "k--", label="exact rate")
        ax.semilogy(steps, bound ** (steps / 2), "k:", label="bound")
        ax.set(xlabel="steps", ylabel="relative residual")
        ax.set_title(f"{title}, condition {np.linalg.cond(A):.3g}", fontsize=10)
        print(f"{title:28}1 - rho = {1 - rho:.3e}, its bound {1 - bound:.3e}")
    return figure


def definite(seconds):
    cases = problems.definite()
    figure, axes = panels(-(-len(cases) // 4), min(len(cases), 4))
    for ax, (title, (A, b)) in zip(axes.flat, cases.items(), strict=True):
        arguments, q = (A, b, energy_error(A, b), seconds), round(len(b) ** 0.5)
        traces = {
            "coordinate_descent": trace("coordinate_descent", *arguments),
            "gaussian_pd": trace("gaussian_pd", *arguments),
            "randomized_newton": trace("randomized_newton", *arguments, q),
            "gaussian_pd, blocks": trace("gaussian_pd", *arguments, q),
        }
        draw(ax, title, report(title, traces), "seconds")
    figure.supylabel("relative error in the A-norm", fontsize=10)
    return figure


def accelerated(seconds):
    cases = [
        (title, "kaczmarz", residual_error, *pair)
        for title, pair in problems.overdetermined().items()
    ]
    cases = [(*case[:4], case[3] @ np.ones(case[3].shape[1])) for case in cases]
    cases += [
        (t, "coordinate_descent_ls", least_squares_error, *p)
        for t, p in problems.regression().items()
    ]
    definite = problems.definite().items()
    cases += [(t, "coordinate_descent", energy_error, *p) for t, p in definite if len(p[1]) >= 100]
    figure, axes = panels(-(-len(cases) // 4), min(len(cases), 4))
    for ax, (title, method, error, A, b) in zip(axes.flat, cases, strict=False):
        arguments, q = (method, A, b, error(A, b), seconds), round(min(A.shape) ** 0.5)
        traces = {
            "single": trace(*arguments),
            "blocks": trace(*arguments, q),
            "single, accelerated": trace(*arguments, accelerate=True),
            "blocks, accelerated": trace(*arguments, q, accelerate=True),
        }
        draw(ax, f"{title}\n{method}", report(title, traces), "seconds")
    figure.supylabel("relative error", fontsize=10)
    return figure


def probabilities(seconds):
    cases = problems.for_sampling()
    figure, axes = panels(-(-len(cases) // 3), min(len(cases), 3))
    for ax, (title, (method, A, b)) in zip(axes.flat, cases.items(), strict=True):
        theory.optimal_sampling(np.diag([1.0, 2.0]) + 1, method)  # Imports.
        start = time.process_time()
        best = theory.optimal_sampling(A, method)
        print(
            f"{title:28}1 - rho_c = {theory.gap(A, method):.3e}, 1 - rho* in "
            f"[{best.gap:.4e}, {best.upper_bound:.4e}] after {time.process_time() - start:.2f} s"
        )
        error = (residual_error if method == "kaczmarz" else energy_error)(A, b)
        rules = {"convenient": "convenient", "optimal": best.probabilities}
        traces = {k: trace(method, A, b, error, seconds, probabilities=p) for k, p in rules.items()}
        draw(ax, f"{title}\n{method}", report(title, traces), "flops")
    figure.supylabel("relative error", fontsize=10)
    return figure


def save(figure, path):
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
    picture = io.BytesIO()
    figure.savefig(picture, dpi=85)
    Image.open(picture).convert("RGB").quantize(96).save(path, optimize=True)


def main():
    experiments = [overdetermined, regression, gaussian_bound, definite, accelerated, probabilities]
    parser = argparse.ArgumentParser(prog="python -m bench.reproduce", description=__doc__)
    parser.add_argument("words", nargs="*", help="run the experiments whose name holds one")
    parser.add_argument("--seconds", type=float, default=1.0, help="the limit for one run")
    default = Path(__file__).resolve().parents[2] / "docs" / "paper" / "reproduction"
    parser.add_argument("--output", type=Path, default=default, help="the folder for the plots")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    for experiment in experiments:
        name = experiment.__name__
        if any(word in name for word in arguments.words or [""]):
            print(f"\n{name}")
            with threadpool_limits(1):
                figure = experiment(arguments.seconds)
            if figure is not None:
                save(figure, arguments.output / f"{name}.png")


if __name__ == "__main__":
    main()
