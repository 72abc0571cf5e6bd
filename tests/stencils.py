"""Stencil matrices with random coefficients, assembled independently of the probing code."""

import itertools

import numpy as np
import scipy.sparse


def star(dimension, reach=1):
    return [step for step in box(dimension, reach) if np.count_nonzero(step) <= 1]


def box(dimension, reach=1):
    return list(itertools.product(range(-reach, reach + 1), repeat=dimension))


def diamond(dimension, reach):
    return [step for step in box(dimension, reach) if np.abs(step).sum() <= reach]


def stencil_matrix(shape, steps, periodic=False, seed=0):
    """`periodic` is one flag, or one for each axis."""
    nodes = np.indices(shape).reshape(len(shape), -1).T
    rows, columns = [], []
    for step in steps:
        targets = np.where(periodic, (nodes + step) % shape, nodes + step)
        inside = ((targets >= 0) & (targets < shape)).all(axis=1)
        rows.append(np.flatnonzero(inside))
        columns.append(np.ravel_multi_index(targets[inside].T, shape))
    rows, columns = np.concatenate(rows), np.concatenate(columns)
    values = np.random.default_rng(seed).uniform(0.5, 2, rows.size)
    return scipy.sparse.csr_array((values, (rows, columns)), shape=(len(nodes), len(nodes)))


def with_fields(A, fields, *, stacked, full):
    """Couple the fields at each node, or with `full` across the whole stencil."""

    def kron(space, field):
        return scipy.sparse.kron(*((field, space) if stacked else (space, field)), format="csr")

    coupling = np.random.default_rng(1).uniform(1, 2, (fields, fields))
    if full:
        return kron(A, coupling)
    return kron(A, np.eye(fields)) + kron(scipy.sparse.eye_array(A.shape[0]), coupling)


def with_identity_rows(A, shape, axes):
    inner = np.ones(shape)
    for axis in axes:
        np.moveaxis(inner, axis, 0)[[0, -1]] = 0
    keep = scipy.sparse.diags_array(inner.ravel())
    return (keep @ A + scipy.sparse.diags_array(1 - inner.ravel())).tocsr()


def one_sided(shape, reach):
    """A star stencil whose boundary rows reach further inward, as high-order closures do."""
    total = 0
    for axis, size in enumerate(shape):
        line = stencil_matrix((size,), star(1)).toarray()
        line[0, : reach + 1] = line[-1, -reach - 1 :] = 1.5
        before, after = (int(np.prod(part)) for part in (shape[:axis], shape[axis + 1 :]))
        term = scipy.sparse.kron(scipy.sparse.eye_array(before), line, format="csr")
        total = total + scipy.sparse.kron(term, scipy.sparse.eye_array(after), format="csr")
    return total


def gradient(shape):
    """Forward differences along each axis, stacked; an axis of n nodes has n - 1 of them."""
    blocks = []
    for axis, size in enumerate(shape):
        before, after = (int(np.prod(part)) for part in (shape[:axis], shape[axis + 1 :]))
        line = np.diff(np.eye(size), axis=0)
        term = scipy.sparse.kron(scipy.sparse.eye_array(before), line, format="csr")
        blocks.append(scipy.sparse.kron(term, scipy.sparse.eye_array(after), format="csr"))
    return scipy.sparse.vstack(blocks, format="csr")
