"""What a module in bench/cases/ declares, and how those declarations are found."""

import importlib
import pkgutil
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from bench import cases
from bench.kinds import Kind


@dataclass
class Figure:
    """A measured number that is not a race: products, passes, megabytes, seconds."""

    name: str
    value: float
    unit: str = ""
    _: KW_ONLY
    at_most: float | None = None
    at_least: float | None = None
    shown: bool = False  # Whether it stands on the benchmark page.


@dataclass
class Peer:
    """A contender with options. A bare callable stands for ``Peer(callable)``."""

    run: Callable[[], Any]
    _: KW_ONLY
    # Seconds after which it is stopped, in place of the race's cap.
    cap: float | None = None
    # BLAS threads, where the better count is known: "one" or "all". By default both are tried.
    threads: str | None = None


Peers = Mapping[str, Callable[[], Any] | Peer]


@dataclass
class Race:
    """randlin against its peers on one problem. bench/README.md describes the fields."""

    ours: Callable[[], Any]
    peers: Peers | Callable[[], Peers]
    error: Callable[[Any], float]
    _: KW_ONLY
    direct: Callable[[], Any] | None = None
    tolerance: float = 1e-8
    floors: Mapping[str, float] = field(default_factory=dict)
    best: Mapping[str, Sequence[str]] = field(default_factory=dict)
    within: float | None = None
    cap: float = 5.0
    figures: Callable[[dict[str, Any]], Iterable[Figure]] | None = None
    label: str = ""


@dataclass
class Summary:
    """One row for a group of races: the geometric mean, or the worst, of the ratios to `peer`."""

    group: str
    peer: str
    _: KW_ONLY
    floor: float | None = None
    worst: bool = False
    solved_only: bool = False
    slower_than: float = 0.0
    direct: bool = False


@dataclass
class Benchmark:
    name: str
    topic: str
    groups: tuple[str, ...]
    build: Callable[[], Any]

    @property
    def key(self):
        return f"{self.topic}: {self.name}"


@dataclass
class Topic:
    name: str
    title: str
    benchmarks: list[Benchmark]
    summaries: list[Summary]
    kinds: Mapping[str, Kind]

    def kind(self, case):
        """Return the kind of work that the case counts for on the benchmark page, if any."""
        return next(filter(None, map(self.kinds.get, (*case.groups, ""))), None)


_registered: list[Benchmark] = []


def benchmark(name, *, each=None, groups=()):
    """Register a function that returns or yields `Race` and `Figure` objects.

    With `each`, the function is registered once per item and gets the item as its argument;
    ``name.format(item)`` names the case.
    """
    groups = (groups,) if isinstance(groups, str) else tuple(groups)

    def register(build):
        topic = build.__module__.rpartition(".")[2]
        if each is None:
            _registered.append(Benchmark(name, topic, groups, build))
        else:
            _registered.extend(
                Benchmark(name.format(item), topic, groups, lambda item=item: build(item))
                for item in each
            )
        return build

    return register


def discover():
    """Import the case modules. Return their topics, and the names of those that fail."""
    topics, broken = [], []
    for _, name, _ in pkgutil.iter_modules(cases.__path__):
        if name.startswith("_"):
            continue
        try:
            module = importlib.import_module(f"{cases.__name__}.{name}")
        except Exception as error:
            print(f"bench/cases/{name}.py cannot be imported: {error!r}", file=sys.stderr)
            broken.append(name)
            continue
        title = (module.__doc__ or name).splitlines()[0].rstrip(".")
        benchmarks = [case for case in _registered if case.topic == name]
        summaries, kinds = getattr(module, "SUMMARIES", []), getattr(module, "KINDS", {})
        topics.append(Topic(name, title, benchmarks, summaries, kinds))
    return topics, broken


def relative_residual(A, b):
    """Return an `error` function for a race whose contenders return x, or a tuple led by x."""

    def error(output):
        x = output[0] if isinstance(output, tuple) else output
        return float(np.linalg.norm(b - A @ x) / np.linalg.norm(b))

    return error
