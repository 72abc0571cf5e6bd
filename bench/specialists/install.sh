#!/usr/bin/env bash
# Install the specialists into the folder given, each in an environment of its own: their builds of
# BLAS and METIS exclude each other. It needs micromamba.
set -euo pipefail
folder=${1:?usage: install.sh FOLDER}
create() { micromamba create --quiet --yes --prefix "$folder/$1" --channel conda-forge "${@:2}"; }

create petsc petsc4py 'petsc=*=real*' mpich mpi4py scipy
create cholmod 'scikit-sparse>=0.5'
create mumps python-mumps
create pardiso python=3.12 pip
"$folder/pardiso/bin/pip" install --quiet pypardiso
