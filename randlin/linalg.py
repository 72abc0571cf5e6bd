"""Every public name of `scipy.sparse.linalg`: randlin's where it has one, and otherwise SciPy's.

Examples
--------
>>> import numpy as np, randlin.linalg as spla
>>> A = spla.aslinearoperator(np.diag([1.0, 2.0]))
>>> spla.cg(A, [1.0, 4.0]).converged
True
"""

from typing import Any

import scipy.sparse.linalg

import randlin

__all__ = list(scipy.sparse.linalg.__all__)


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'randlin.linalg' has no attribute {name!r}")
    return getattr(randlin if name in randlin.__all__ else scipy.sparse.linalg, name)


def __dir__() -> list[str]:
    return __all__
