"""Probing."""

import numpy as np
import scipy.sparse.linalg as sla

import randlin
from bench import Figure, benchmark, seconds
from randlin import gallery

SHAPES = {"5 points on 500^2": (500, 500), "7 points on 80^3": (80, 80, 80)}


@benchmark("probe {}", each=SHAPES)
def stencil(name):
    A = gallery.diffusion(SHAPES[name])
    products = []

    def matvec(x):
        products.append(None)
        return A @ x

    operator = sla.LinearOperator(A.shape, matvec, dtype=A.dtype)
    error = abs(randlin.probe(operator) - A).max()
    yield Figure("products", len(products))
    yield Figure("largest error in an entry", error, at_most=0)
    x = np.ones(A.shape[1])
    yield Figure("time, products included", 1e3 * seconds(lambda: randlin.probe(operator)), "ms")
    yield Figure("time of one product", 1e3 * seconds(lambda: A @ x), "ms")
