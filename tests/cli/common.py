"""A small system, and ways to write and read it."""

import io
from pathlib import Path

import numpy as np
from numpy.testing import assert_array_equal
from scipy.sparse import issparse

from randlin._cli._files import read_system

# Not symmetric, so that a transposed reading shows.
A = np.array([[4.0, -1.5, 0], [-0.5, 5, 0.25], [0, 2, 6]])
B = np.array([1.5, -2, 3000])
BANNER = "%%MatrixMarket matrix coordinate real general\n"
ENTRIES = "1 1 4\n2 1 -0.5\n1 2 -1.5\n2 2 5\n3 2 2\n2 3 2.5e-1\n3 3 6\n"
MATRIX = f"{BANNER}% a comment\n3 3 7\n{ENTRIES}"
VECTOR = "1.5\n-2\n3e+3\n"


def write(name, content):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def saved(save, *arrays, **options):
    stream = io.BytesIO()
    save(stream, *arrays, **options)
    return stream.getvalue()


def read(*files, **options):
    """Return the system in these files, with a dense A."""
    system = read_system(*map(Path, files), **options)
    system.A = system.A.toarray() if issparse(system.A) else system.A
    assert {system.A.dtype.name, system.b.dtype.name} <= {"float64", "complex128"}
    return system


def assert_reads(*files, A=A, b=B, **options):
    """Check A and b. With ``b=None``, check that b was made up."""
    system = read(*files, **options)
    assert_array_equal(system.A, A)
    assert ("random" in system.title) == (b is None)
    if b is not None:
        assert system.b.shape == np.shape(b)
        assert_array_equal(system.b, b)
    return system
