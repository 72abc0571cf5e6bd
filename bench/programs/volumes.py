"""Steps of diffusion in a cube, by FiPy's default solver."""

import os
import sys

os.environ["FIPY_SOLVERS"] = "scipy"
import fipy

side = int(sys.argv[1])
mesh = fipy.Grid3D(nx=side, ny=side, nz=side)
u = fipy.CellVariable(mesh, value=0.0)
u.constrain(1.0, mesh.facesLeft)
equation = fipy.TransientTerm() == fipy.DiffusionTerm()
for _ in range(5):
    equation.solve(u, dt=10.0)
print(u.value.mean())
