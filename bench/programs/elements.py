"""Poisson's equation on tetrahedra, by scikit-fem."""

import sys

import numpy as np
import skfem
from skfem.models.poisson import laplace, unit_load

mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, int(sys.argv[1]))] * 3)
basis = skfem.Basis(mesh, skfem.ElementTetP1())
system = skfem.condense(laplace.assemble(basis), unit_load.assemble(basis), D=mesh.boundary_nodes())
print(skfem.solve(*system).max())
