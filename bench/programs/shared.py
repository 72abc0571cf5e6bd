"""One function of the file that is named, with SciPy for its library."""

import runpy
import sys

import scipy.sparse.linalg

print(runpy.run_path(sys.argv[1])[sys.argv[2]](scipy.sparse.linalg).answer.mean())
