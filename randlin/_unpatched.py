"""SciPy's own solvers, for code here that calls them while `randlin.patch_scipy` is in force."""

from collections.abc import Callable
from typing import Any

# For each function that has ever been patched, a copy of it as it was.
ORIGINALS: dict[Callable[..., Any], Callable[..., Any]] = {}


def unpatched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return what does as SciPy's `function`, and never calls randlin in its place."""
    return ORIGINALS.get(function, function)
