"""randlin's benchmarks. Run ``python -m bench --help``; bench/README.md says how to add a case."""

from bench.case import Figure, Peer, Race, Summary, benchmark, relative_residual
from bench.kinds import Kind
from bench.measure import peak_megabytes, seconds

__all__ = [
    "Figure",
    "Kind",
    "Peer",
    "Race",
    "Summary",
    "benchmark",
    "peak_megabytes",
    "relative_residual",
    "seconds",
]
