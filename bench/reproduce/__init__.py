"""The experiments of section 7 of Gower and Richtárik's paper: ``python -m bench.reproduce``."""
