# An environment for randlin.distributed. In a clone: micromamba create -f environment.yml
name: randlin
channels:
  - conda-forge
dependencies:
  - python=3.12
  - mpich  # Otherwise Open MPI is picked.
  - mpi4py
  - petsc=*=real*  # With hypre and MUMPS.
  - petsc4py
  - numba
  - scipy
  - pip
  - pip:
      - .
