"""A `LinearOperator` that pickles as a versioned state."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from randlin._stored import State, Stored


class StoredOperator(Stored, LinearOperator):
    """It stores the shape and the type, and leaves SciPy's own attributes to SciPy."""

    _other_names: tuple[str, ...] = ("shape", "dtype", "ndim", "_xp")

    def _to_stored(self) -> State:
        return {
            "shape": tuple(map(int, self.shape)),
            "dtype": self.dtype.name,
            **super()._to_stored(),
        }

    def _from_stored(self, state: State) -> None:
        LinearOperator.__init__(self, np.dtype(state["dtype"]), state["shape"])
        super()._from_stored(state)
