"""Seeded test problems.

Grids, numbered in C order
    `poisson`, `diffusion`, `convection_diffusion`
Graph Laplacians
    `weighted_grid`, `random_graph`, `star_graph`
Kernels
    `kernel_matrix`
Least squares
    `tall_dense`, `tall_sparse`
Imaging
    `tomography`, `phantom`

Sparse problems come as ``csr_array``, and all come in double precision.
"""

from randlin.gallery._graphs import random_graph, star_graph, weighted_grid
from randlin.gallery._grids import convection_diffusion, diffusion, poisson
from randlin.gallery._kernel import kernel_matrix
from randlin.gallery._tall import tall_dense, tall_sparse
from randlin.gallery._tomography import phantom, tomography

__all__ = [
    "convection_diffusion",
    "diffusion",
    "kernel_matrix",
    "phantom",
    "poisson",
    "random_graph",
    "star_graph",
    "tall_dense",
    "tall_sparse",
    "tomography",
    "weighted_grid",
]
