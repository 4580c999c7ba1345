"""Inverses in NumPy, by LAPACK. Only the columns near a collinear one are looked at alone."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs

_ASYMMETRY = 1e-9
"""A matrix with a unit diagonal is symmetric but for rounding if it is within this of that."""


def cholesky(matrix: Any) -> np.ndarray | None:
    """Returns the Cholesky factor of a symmetric matrix, or None unless it is positive definite."""
    factor, failed = dpotrf(matrix.T)
    return None if failed or not np.isfinite(factor[-1, -1]) else factor


def divide(factor: np.ndarray, vector: Any = None) -> Any:
    """Returns the inverse of the matrix that has this Cholesky factor, times the vector if any."""
    if vector is not None:
        return dpotrs(factor, vector)[0]
    half = dpotri(factor)[0]
    whole = half + half.T
    whole.flat[:: len(whole) + 1] /= 2
    return whole


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Returns the inverse of any square matrix, which as in JAX is NaN if there is none."""
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def invert_independent(matrix: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Inverts a matrix without the columns whose pivots are at most `least`, which earlier columns
    explain. Returns that inverse, with zeros for those columns, and marks the others."""
    scale = 1 / np.sqrt(np.where(least > 0, np.maximum(np.abs(matrix.diagonal()), least), 1))
    scales = np.multiply.outer(scale, scale)
    scaled, least = matrix * scales, least * scale**2
    symmetric = np.abs(scaled - scaled.T).max() < _ASYMMETRY
    if symmetric and (factor := _regular_factor(scaled, least)) is not None:
        return divide(factor) * scales, np.ones(len(matrix), bool)
    kept, found = _independent(scaled, least, symmetric), np.zeros_like(scaled)
    found[np.ix_(kept, kept)] = inverse(scaled[np.ix_(kept, kept)])
    return found * scales, kept


def _regular_factor(matrix: np.ndarray, least: np.ndarray) -> np.ndarray | None:
    """Returns the Cholesky factor, whose squared diagonal holds the pivots, if none is small."""
    factor = cholesky(matrix)
    return factor if factor is not None and (factor.diagonal() ** 2 > least).all() else None


def _independent(matrix: np.ndarray, least: np.ndarray, symmetric: bool) -> np.ndarray:
    """Marks the columns that earlier ones do not explain: those of the first half, and then those
    of the second half's Schur complement."""
    if len(matrix) == 1:
        return np.abs(matrix[0]) > least
    if symmetric and _regular_factor(matrix, least) is not None:
        return np.ones(len(matrix), bool)
    half = len(matrix) // 2
    first = _independent(matrix[:half, :half], least[:half], symmetric)
    own = np.flatnonzero(first)
    explained = matrix[half:, own] @ np.linalg.solve(matrix[np.ix_(own, own)], matrix[own, half:])
    return np.append(first, _independent(matrix[half:, half:] - explained, least[half:], symmetric))
