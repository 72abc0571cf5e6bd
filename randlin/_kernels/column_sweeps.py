"""Gauss-Seidel sweeps on normal equations that are never formed."""

from randlin._kernels._compile import kernel
from randlin._kernels._rows import row_add, row_dot
from randlin._typing import Array


@kernel
def solve(
    C: tuple[Array, Array, Array], weights: Array, backward: bool, y: Array, image: Array
) -> None:
    """Solve in place with a triangle of ``C C^H``, whose diagonal is ``1 / weights``.

    It is the lower triangle unless `backward`. C is CSR, and `image` must come as zeros.
    """
    for k in range(y.size):
        j = y.size - 1 - k if backward else k
        y[j] = weights[j] * (y[j] - row_dot(C, j, image))
        row_add(C, j, y[j], image)
