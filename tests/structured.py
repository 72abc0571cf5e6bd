"""Operators that are not sparse, as functions of a vector."""

import numpy as np
import scipy.linalg
import scipy.sparse.linalg as sla
from scipy import fft, sparse


class Counted(sla.LinearOperator):
    """A square operator with products alone, which it counts."""

    def __init__(self, n, product, dtype=float):
        super().__init__(dtype, (n, n))
        self.product, self.count = product, 0

    def _matvec(self, x):
        self.count += 1
        return np.ravel(self.product(x.ravel())).astype(np.result_type(self.dtype, x.dtype))


def smooth(grid, contrast, seed=0):
    """Return a periodic field of a few waves, from 1 to `contrast`."""
    rng, points = (
        np.random.default_rng(seed),
        np.indices(grid) / np.reshape(grid, (-1,) + (1,) * len(grid)),
    )
    waves = sum(
        np.sin(
            2 * np.pi * (np.tensordot(rng.integers(-2, 3, len(grid)) | 1, points, 1) + rng.random())
        )
        for _ in range(3)
    )
    return contrast ** ((waves - waves.min()) / np.ptp(waves))


def wavenumbers(grid):
    return np.meshgrid(*(fft.fftfreq(side, 1 / side) for side in grid), indexing="ij", sparse=True)


def periodic(grid, symbol, potential=0.0, dtype=float):
    """Return the convolution with this function of the wavenumbers, plus a potential."""
    factors = np.broadcast_to(symbol(*wavenumbers(grid)), grid)

    def product(x):
        u = x.reshape(grid)
        if x.dtype.kind == "c" or np.dtype(dtype).kind == "c":
            return fft.ifftn(factors * fft.fftn(u)) + potential * u
        return fft.irfftn(factors[..., : grid[-1] // 2 + 1] * fft.rfftn(u), grid) + potential * u

    return Counted(np.prod(grid), product, dtype)


def squared(*k):
    return sum(each**2 for each in k)


def schroedinger(grid, seed=0):
    return periodic(grid, squared, smooth(grid, 5, seed))


def spectral_diffusion(grid, contrast=10, shift=1.0, seed=0):
    """Return ``shift - div(a grad)``. As is usual, the derivative drops the highest frequency."""
    a, half = smooth(grid, contrast, seed), (..., slice(grid[-1] // 2 + 1))
    slopes = [
        1j * (k * (2 * abs(k) < side))[half]
        for k, side in zip(wavenumbers(grid), grid, strict=True)
    ]

    def product(x):
        u = fft.rfftn(x.reshape(grid))
        flux = sum(d * fft.rfftn(a * fft.irfftn(d * u, grid)) for d in slopes)
        return shift * x.reshape(grid) - fft.irfftn(flux, grid)

    return Counted(a.size, product)


def advection(grid, speed=10.0, shift=1.0, seed=0):
    """Return ``shift - Laplace + d/dx c``, with a speed c that varies."""
    c, side = speed * smooth(grid, 2, seed), grid[0]
    diffusion = periodic(grid, squared, shift).product
    slope = periodic(grid, lambda k, *_: 1j * k * (2 * abs(k) < side)).product
    return Counted(c.size, lambda x: diffusion(x) + slope(c.ravel() * x))


def walled(grid, name, number, seed=0):
    """Return ``-Laplace + V`` in a basis of sines or of cosines."""
    first = name == "dst"
    k2 = squared(*np.meshgrid(*(np.arange(s) + first for s in grid), indexing="ij", sparse=True))
    forward, back, V = getattr(fft, name + "n"), getattr(fft, f"i{name}n"), smooth(grid, 5, seed)

    def product(x):
        u = x.reshape(grid)
        return back(k2 * forward(u, number, norm="ortho"), number, norm="ortho") + V * u

    return Counted(V.size, product)


def toeplitz(column, row=None):
    pair = column if row is None else (column, row)
    return Counted(len(column), lambda x: scipy.linalg.matmul_toeplitz(pair, x))


def plus_low_rank(S, U, V=None):
    V = U if V is None else V
    return Counted(S.shape[0], lambda x: S @ x + U @ (V.conj().T @ x), np.result_type(S.dtype, U))


def bordered(S, columns, rows, corner):
    A = sparse.block_array([[S, columns], [rows, corner]], format="csr")
    return Counted(A.shape[0], A.dot, A.dtype)


def word_counts(documents, words, seed=0, length=30):
    """Return the counts in documents whose words follow Zipf's law."""
    chances = 1 / np.arange(1, words + 1)
    drawn = np.random.default_rng(seed).choice(words, length * documents, p=chances / chances.sum())
    places = np.repeat(np.arange(documents), length), drawn
    return sparse.csr_array((np.ones(drawn.size), places), (documents, words))


def limited_advection(side, viscosity):
    """Return the residual of a steady band in a skew flow, under van Leer's limiter."""

    def outflow(u):
        behind, ahead = np.diff(u[:-1], axis=0), np.diff(u[1:], axis=0)
        agree = behind * ahead > 0
        slopes = agree * behind * ahead / np.where(agree, behind + ahead, 1)
        return (
            np.diff(u[1:-1] + slopes, axis=0)[:-1, 2:-2] - viscosity * (ahead - behind)[1:-1, 2:-2]
        )

    def residual(x):
        u = np.pad(np.pad(x.reshape(side, side), (2, 0)), (0, 2), "edge")
        u[:2, side // 3 : side // 2] = 1
        return (outflow(u) + 0.6 * outflow(u.T).T).ravel()

    return residual
