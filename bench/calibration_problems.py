"""The matrices on which costs are measured: each kind that the candidates are for, in several sizes."""

import numpy as np

from bench import applications
from randlin import gallery
from tests import matrices

# The applications are built smaller than in the benchmarks, and from another seed.
SCALE, SEED = 0.3, 1


def _gallery():
    rng = np.random.default_rng(0)
    for side in (30, 100, 300):
        yield f"weighted grid {side}", gallery.weighted_grid((side, side), rng=1)
        yield f"diffusion {side}", gallery.diffusion((side, side), rng=1)
        yield f"convection {side}", gallery.convection_diffusion((side, side), peclet=0.2)
    for side in (12, 32):
        yield f"Poisson {side}^3", gallery.poisson((side,) * 3)
        yield f"convection {side}^3", gallery.convection_diffusion((side,) * 3, peclet=0.2)
    for n in (100, 400, 1200):
        points = rng.standard_normal((n, 4))
        distances = ((points[:, None] - points) ** 2).sum(axis=-1)
        yield f"kernel {n}", np.exp(-distances / 8) + 1e-3 * np.eye(n)
        units = 10 ** rng.uniform(-2, 2, n)
        yield f"dense {n}", units * (rng.standard_normal((n, n)) + 1.5 * n**0.5 * np.eye(n))
    for m, n in ((500, 20), (3000, 100), (20_000, 60), (10_000, 400)):
        yield f"tall dense {m} x {n}", gallery.tall_dense(m, n, condition=300)
        yield f"tall sparse {5 * m} x {2 * n}", gallery.tall_sparse(5 * m, 2 * n, condition=300)


def problems():
    """Yield a name, A and b."""
    for name, A in _gallery():
        yield name, A, A @ np.random.default_rng(1).standard_normal(A.shape[1])
    kinds = "spd", "graph", "nonsymmetric", "indefinite", "least-squares", "regression"
    for name in matrices.names(*kinds):
        yield name, *matrices.load(name)
    for name in applications.names():
        system = applications.build(name, SCALE, SEED)
        yield name, system.A, system.b
